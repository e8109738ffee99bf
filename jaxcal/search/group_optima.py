"""Find the other values that fit one group's observations, with all else held.

A global search cannot find these, since it would have to get every other group right as well. But
an observation depends on one group alone, so one call of the code tries a value in all groups.
Values are given by their scores: the standard normals that their priors map them to.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.errors import Topic, shortlist
from jaxcal.inference.mode import (
    APART,
    NEGLIGIBLE_MASS,
    TOLERANCE,
    Mode,
    Objective,
    Quadratic,
    climb,
)
from jaxcal.model.problem import Problem
from jaxcal.plan import SEARCH_ROWS
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import ABSORBED_A_ROW, Assembly
from jaxcal.search.groups import Values
from jaxcal.search.misfit import Misfit

_TRIAL_WIDTH = 1.5  # times the prior's, so that its tails are tried too
_FARTHEST_SCORE = 6.0  # beyond it a prior's quantiles lose their digits


class Trials(NamedTuple):
    """How values are tried."""

    misfit: Misfit  # on the searched rows
    step: float  # of differences
    points: int  # for each parameter
    starts: int  # of those points are climbed from

    @classmethod
    def as_planned(cls, assembly: Assembly) -> "Trials":
        breadth = assembly.plan.search
        step = max(assembly.precision.step, 1e-6)
        return cls(assembly.misfit, step, breadth.group_points, breadth.group_starts)


class _Groups(Objective):
    """Those of one `column`. Arrays of scores have the axes trial × group × parameter, and there is
    a climb for each start in each group."""

    def __init__(self, problem: Problem, trials: Trials, column: str, theta: Values) -> None:
        misfit = trials.misfit
        self._misfit = misfit
        self._theta = theta
        self._step = trials.step
        self._priors = problem.theta_space.priors
        self.blocks = [block for block in problem.layout.grouped if block.by == column]
        inputs = problem.data.inputs.iloc[problem.data.rows[problem.data.spread_out(SEARCH_ROWS)]]
        owners = problem.layout.groups(inputs)[self.blocks[0].name]
        rows = len(inputs)
        groups = len(self.blocks[0].labels)
        self._members = sparse.csr_array((np.ones(rows), (np.arange(rows), owners)), (rows, groups))
        self.sizes = np.bincount(owners, minlength=groups)
        self.present = self._present_scores()
        at_theta = misfit.outputs({name: np.array([value]) for name, value in theta.items()})
        # A fit of many groups leaves residuals that are smaller than the noise.
        freedom = max(rows - len(problem.theta_space.names), 1) / rows
        variances = misfit.variances(misfit.misses(at_theta)[0] / freedom**0.5)
        self._noise_sds = np.repeat(variances**0.5, misfit.counts)

    def _present_scores(self) -> Floats:
        columns = []
        for block in self.blocks:
            values = np.array([self._theta[name] for name in block.elements])
            if block.population:
                mean, sd = (self._theta[name] for name in block.population)
                columns.append(((np.log(values) if block.is_log else values) - mean) / sd)
            else:
                scores = ndtri(self._priors[block.elements[0]].cdf(values))
                columns.append(scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
        return np.stack(columns, axis=-1)

    def values(self, scores: Floats) -> Columns:
        values = {name: np.full(len(scores), value) for name, value in self._theta.items()}
        for block, its_scores in zip(self.blocks, np.moveaxis(scores, -1, 0), strict=True):
            if block.population:
                mean, sd = (self._theta[name] for name in block.population)
                on_scale = mean + sd * its_scores
                its_values = np.exp(on_scale) if block.is_log else on_scale
            else:
                probabilities = ndtr(its_scores.clip(-_FARTHEST_SCORE, _FARTHEST_SCORE))
                its_values = self._priors[block.elements[0]].quantile(probabilities)
            values |= dict(zip(block.elements, its_values.T, strict=True))
        return values

    def _residuals(self, scores: Floats) -> Floats:
        return self._misfit.misses(self._misfit.outputs(self.values(scores))) / self._noise_sds

    def _log_densities(self, scores: Floats) -> Floats:
        squares = np.nan_to_num(self._residuals(scores) ** 2, nan=1e100).clip(max=1e100)
        return -(squares @ self._members + (scores**2).sum(axis=-1)) / 2

    def _together(self, points: Floats, live: Indices) -> tuple[Floats, tuple[Indices, Indices]]:
        """Scores that try the points of one start in all groups at once, and each point's place."""
        starts, groups = np.divmod(live, len(self.sizes))
        used, trials = np.unique(starts, return_inverse=True)
        scores = np.tile(self.present, (len(used), 1, 1))
        scores[trials, groups] = points
        return scores, (trials, groups)

    def heights(self, points: Floats, live: Indices) -> Floats:
        columns = []
        for trial in np.moveaxis(points, 1, 0):
            scores, places = self._together(trial, live)
            columns.append(self._log_densities(scores)[places])
        return np.column_stack(columns)

    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        scores, places = self._together(points, live)
        identity = np.eye(len(self.blocks))
        residuals = self._residuals(scores)
        moved = np.array([self._residuals(scores + self._step * axis) for axis in identity])
        slopes = np.nan_to_num((moved - residuals) / self._step).clip(-1e50, 1e50)
        pulls = [(slope * np.nan_to_num(residuals) @ self._members)[places] for slope in slopes]
        products = np.array([[(a * b @ self._members)[places] for b in slopes] for a in slopes])
        return Quadratic(-np.column_stack(pulls) - points, np.moveaxis(products, -1, 0) + identity)

    def starts(self, points: int, most: int, rng: np.random.Generator) -> Floats:
        """The present values, then the trials that fit better than their nearest neighbours."""
        size = len(self.blocks)
        unit = qmc.Halton(size, rng=rng).random(points * size)
        trials = _TRIAL_WIDTH * ndtri(unit.clip(1e-6, 1 - 1e-6))
        heights = self._log_densities(np.repeat(trials[:, None], len(self.sizes), axis=1))
        neighbours = np.argsort(cdist(trials, trials), axis=1)[:, 1 : 2 * size + 2]
        is_peak = heights >= heights[neighbours].max(axis=1)
        count = min(is_peak.sum(axis=0).max(), most)
        best = np.argsort(np.where(is_peak, -heights, np.inf), axis=0)[:count]
        is_start = np.take_along_axis(is_peak, best, axis=0)[..., None]
        return np.vstack([self.present[None], np.where(is_start, trials[best], self.present)])


def _distinct_starts(optima: list[Mode], margin: float) -> list[int]:
    """Those that led elsewhere than the first, to optima within `margin` of its log mass."""
    kept = [0]
    for start in np.argsort([-optimum.log_density for optimum in optima]):
        optimum = optima[start]
        gaps = ((optimum.point - optima[other].point, optima[other].covariance) for other in kept)
        is_new = all(gap @ np.linalg.solve(spread, gap) > APART**2 for gap, spread in gaps)
        if is_new and optimum.log_mass > optima[0].log_mass - margin:
            kept.append(int(start))
    return kept[1:]


def other_optima(
    assembly: Assembly, trials: Trials, theta: Values, workspace: Workspace
) -> list[Values]:
    """For each further optimum of a group, the values in which it differs from `theta`."""
    problem = assembly.problem
    found = []
    for column in dict.fromkeys(str(block.by) for block in problem.layout.grouped):
        with np.errstate(all="ignore"):
            groups = _Groups(problem, trials, column, theta)
            starts = groups.starts(trials.points, trials.starts, problem.random("group optima"))
            climbs = climb(groups, starts.reshape(-1, starts.shape[-1]), TOLERANCE)
        values = groups.values(climbs.points.reshape(starts.shape))
        optima = climbs.modes()
        for group, size in enumerate(groups.sizes):
            absorbed = 0.0 if assembly.model.is_diagonal else ABSORBED_A_ROW * size
            its_optima = optima[group :: len(groups.sizes)]
            others = _distinct_starts(its_optima, absorbed - np.log(NEGLIGIBLE_MASS))
            names = [block.elements[group] for block in groups.blocks]
            found += [{name: float(values[name][start]) for name in names} for start in others]
            if len(others) >= trials.starts - 1:
                workspace.warn(
                    Topic.CONVERGENCE,
                    f"Not converged: {shortlist(names)} has more modes than could be counted. "
                    "Narrow its prior.",
                )
    return found
