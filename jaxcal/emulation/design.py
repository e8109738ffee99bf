"""Where to run the code: the first design, before any output is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from jaxcal.arrays import Columns, Floats, Mask, UnitBox, spread_indices
from jaxcal.gp import designs
from jaxcal.model.problem import Problem
from jaxcal.model.space import Space

CANDIDATES_A_RUN = 8  # more would push a design out to the very tips of the tails
_TAIL = 0.005  # of each prior, at either end, which a design leaves out


class Design(NamedTuple):
    table: pd.DataFrame
    theta: Floats  # run × calibrated parameter

    def take(self, index: Mask | slice) -> "Design":
        return Design(self.table.iloc[index], self.theta[index])

    def joined(self, other: "Design") -> "Design":
        return Design(pd.concat([self.table, other.table]), np.vstack([self.theta, other.theta]))

    def thetas(self, problem: Problem) -> Columns:
        space = problem.theta_space
        fixed = {name: np.full(len(self.theta), value) for name, value in space.fixed.items()}
        return dict(zip(space.names, self.theta.T, strict=True)) | fixed


def across_priors(space: Space, unit: Floats) -> Floats:
    """The points of a design in the `unit` cube, which stands for the priors' probabilities."""
    return space.at_probabilities(_TAIL + (1 - 2 * _TAIL) * unit)


def theta_box(problem: Problem) -> UnitBox:
    """The priors' central 99 %, or their bounds where those are hardly wider."""
    ranges = []
    for name, (low, high) in problem.theta_space.quantiles([_TAIL, 1 - _TAIL]).items():
        prior = problem.theta_space.priors[name]
        reach = 0.006 * (high - low)
        ranges.append(
            (prior.low if low - prior.low < reach and prior.high < np.inf else low,
             prior.high if prior.high - high < reach else high)
        )  # fmt: skip
    return UnitBox.around(np.array(ranges).T)


def within_constraints(problem: Problem, theta: Floats) -> Floats:
    """A design, in which each run that breaks a constraint gives way to the draw from the prior
    that lies farthest from the other runs."""
    space = problem.theta_space
    if space.region is None:
        return theta
    box = theta_box(problem)
    draws = np.column_stack([space.region.draws[name] for name in space.names])
    draws = draws[spread_indices(len(draws), CANDIDATES_A_RUN * len(theta))]
    candidates = box.to_unit(draws)
    is_inside = problem.constraints.hold(Design(pd.DataFrame(), theta).thetas(problem))
    gaps = cdist(candidates, box.to_unit(theta[is_inside])).min(axis=1, initial=np.inf)
    theta = theta.copy()
    for number in np.flatnonzero(~is_inside):
        chosen = gaps.argmax()
        theta[number] = draws[chosen]
        gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[chosen], axis=1))
    return theta


def emulator_inputs(problem: Problem) -> tuple[str, ...]:
    assert problem.emulator is not None
    return problem.emulator.inputs or tuple(problem.prepared.coordinates)


def first_design(problem: Problem) -> Design:
    settings = problem.emulator
    table = problem.data.table
    simulator = problem.simulator
    assert settings is not None
    rng = problem.random("design")
    box = theta_box(problem)
    count = settings.runs
    parameters = len(box.low)
    if settings.design == "field":
        rows = spread_indices(len(table), 20_000)
        x = problem.prepared.variables(emulator_inputs(problem))[rows]
        chosen = designs.farthest_points(
            UnitBox.around(x).to_unit(x), count, int(rng.integers(len(x)))
        )
        theta = designs.maximin_hypercube(count, parameters, rng)
        return Design(table.iloc[rows[chosen]], within_constraints(problem, box.from_unit(theta)))
    variables = simulator.design_variables(table)
    known = variables.to_numpy(float)
    unit = designs.maximin_hypercube(count, parameters + known.shape[1], rng)
    if settings.design == "pca":
        points = designs.along_principal_axes(known, unit[:, parameters:])
    else:
        points = known.min(axis=0) + np.ptp(known, axis=0) * unit[:, parameters:]
    inputs = simulator.from_design(pd.DataFrame(points, columns=variables.columns), table)
    return Design(inputs, within_constraints(problem, box.from_unit(unit[:, :parameters])))
