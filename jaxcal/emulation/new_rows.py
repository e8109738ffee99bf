"""Under an emulator of whole runs, predict what was not measured.

If the runs gave it too, it is emulated from them. Otherwise the code is run at a few θ from the
posterior, and is emulated from those.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, UnitBox
from jaxcal.data import place_in_words
from jaxcal.emulation.base import NewRows
from jaxcal.emulation.design import Design
from jaxcal.emulation.whole_runs import LEAST_RUNS, FitOptions, FittedRuns, emulator_of, taken
from jaxcal.errors import InputError, suggestion
from jaxcal.gp.components import Components
from jaxcal.gp.surface import Surface
from jaxcal.model.codes.run_emulator import RunEmulator, Truncation
from jaxcal.model.known_run import KnownRun
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import Problem
from jaxcal.model.representative import representative
from jaxcal.model.rows import Axes
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.run_tables import RunTable, outputs_of, read_each
from jaxcal.simulators.snapshot import unusable


class _Runs(NamedTuple):
    axes: Axes
    theta: Floats
    values: Floats  # run × row
    focus: int  # the run to centre on

    def emulator(self, problem: Problem) -> tuple[Components, Surface]:
        outputs = np.zeros(self.values.shape[1], int)
        reduced, fit = emulator_of(
            problem, self.axes, self.theta, self.values, outputs, self.focus, FitOptions()
        )
        return reduced, fit.surface


def require_proven(known: KnownRun, problem: Problem, workspace: Workspace) -> None:
    """Before stored source makes whole runs, it must give one of the calibration's again."""
    if not problem.simulator.is_unproven:
        return

    def proof() -> list[Floats]:
        if fault := known.fault_of(problem):
            raise InputError(unusable("The stored result", fault))
        return []

    key = digest("proven", problem.simulator.identity(), known.values)
    workspace.runs.remember(key, proof)


def _new_runs(new: NewRows) -> tuple[Axes, Floats, list[RunTable]]:
    """Twice what a plane through them needs. They are the same for every prediction."""
    problem = new.problem.whole
    workspace = new.predictor.workspace
    names = problem.theta_space.names
    draws = np.column_stack([new.draws[name].ravel() for name in names])
    theta = draws[representative(draws, 2 * len(names) + LEAST_RUNS)]
    thetas = problem.layout.packed(Design(new.inputs, theta).thetas(problem))
    replayed = workspace.runs.replayed
    tables = new.predictor.simulator.run_whole(new.inputs, thetas, workspace)
    if made := len(theta) - (workspace.runs.replayed - replayed):
        workspace.notes.append(
            f"The code was run at {made} values of θ from the posterior, for these inputs."
        )
    is_done = [table is not None for table in tables]
    return Axes(names, UnitBox.around(draws)), theta[is_done], [t for t in tables if t is not None]


def _rare(values: Floats) -> Indices:
    """The rows that too few runs give."""
    return np.flatnonzero(np.isfinite(values).sum(axis=0) < LEAST_RUNS)


def _runs_giving(fitted: FittedRuns, new: NewRows, name: str) -> _Runs:
    """Runs that give the output `name` at the `new` rows."""
    simulator = new.predictor.simulator
    axes = fitted.parameters
    theta = fitted.runs.theta
    tables = fitted.runs.tables
    if name not in (given := [*new.problem.whole.data.names, *outputs_of(tables)]):
        raise InputError(f"The runs gave no output '{name}'. {suggestion(name, given)}")
    places = taken(simulator.places(new.inputs), new.rows)
    values = read_each(tables, places, name)
    if len(_rare(values)) and not simulator.gives_tables:
        problem, predictor = new.problem.whole, new.predictor
        require_proven(fitted.known_run(problem, predictor.reference), problem, predictor.workspace)
        axes, theta, tables = _new_runs(new)
        values = read_each(tables, places, name)
    if len(absent := _rare(values)):
        if not simulator.gives_tables:
            why = "The simulator fails there. Check those inputs."
        elif simulator.has_code:
            why = (
                "The program takes no inputs, so new runs would not give it either. Make it write "
                "those lines, and calibrate again."
            )
        else:
            why = "There is no code to run. Add that column to the runs, and calibrate again."
        place = place_in_words(new.inputs.index[new.rows[absent[0]]])
        raise InputError(
            f"The runs do not give {name} {place} of the new data, one of {len(absent)} such "
            f"rows. {why}"
        )
    gave = np.isfinite(values).any(axis=1)
    middle = [np.median(new.draws[parameter]) for parameter in axes.names]
    distances = (((theta[gave] - middle) / axes.box.width) ** 2).sum(axis=1)
    return _Runs(axes, theta[gave], values[gave], int(distances.argmin()))


def twins_among(rows: Indices, places: Columns, new_places: Columns) -> Indices:
    """For each of the `new_places`, that of the `rows` of the calibration's inputs which is in the
    same place, or −1. `places` are those of all its inputs."""
    old = pd.MultiIndex.from_arrays(list(taken(places, rows).values()))
    wanted = pd.MultiIndex.from_arrays(list(new_places.values()))
    is_first = ~old.duplicated()
    found = old[is_first].get_indexer(wanted)
    return np.where(found >= 0, rows[is_first][found], -1)


def _calibrated_loadings(fitted: FittedRuns, new: NewRows) -> Floats:
    """For each row of the inputs that was observed, its loadings; NaN for the others."""
    places = new.predictor.simulator.places(new.inputs)
    twins = twins_among(new.problem.data.rows, fitted.runs.places, places)
    return np.where(twins[:, None] >= 0, fitted.loadings[new.problem.number][twins], np.nan)


def covering(fitted: FittedRuns, new: NewRows) -> Predictor:
    """A predictor whose code also gives the `new` rows."""
    predictor = new.predictor
    output = new.problem
    code = predictor.output.code
    assert isinstance(code, RunEmulator) and code.errors is not None
    loadings = _calibrated_loadings(fitted, new)
    unknown = new.rows[np.isnan(loadings[new.rows, 0])]
    if not len(unknown):
        return predictor.with_code(replace(code, truncation=Truncation({output.number: loadings})))
    runs = _runs_giving(fitted, new._replace(rows=unknown), output.name)
    reduced, surface = runs._replace(values=output.latent_runs(runs.values)).emulator(output.whole)
    both = np.pad(np.nan_to_num(loadings), ((0, 0), (0, len(reduced.basis))))
    both[unknown, :2] = reduced.loadings[:, :2]
    both[unknown, loadings.shape[1] :] = reduced.basis.T
    extended = RunEmulator(
        (code.surfaces[0], surface),
        (code.parameters[0], runs.axes),
        Truncation({output.number: both}),
    )
    sds = np.asarray(extended.moments(predictor.theta, 1).sds)
    normals = output.whole.random("new rows").standard_normal(sds.shape)
    errors = sds * (normals @ np.linalg.cholesky(surface.correlation).T)
    return predictor.with_code(replace(extended, errors=np.hstack([code.errors, errors])))


def unmeasured(fitted: FittedRuns, new: NewRows, name: str) -> tuple[Floats, Floats]:
    """Draw × row: the mean and variance of the output `name`, which was never measured."""
    runs = _runs_giving(fitted, new, name)
    reduced, surface = runs.emulator(new.problem.whole)
    code = RunEmulator((surface,), (runs.axes,), Truncation({}))
    means, sds, _ = map(np.asarray, code.moments(new.predictor.theta))
    root = np.linalg.cholesky(surface.correlation)
    variances = [((reduced.basis.T @ (sd[:, None] * root)) ** 2).sum(axis=1) for sd in sds]
    return reduced.centre + means @ reduced.basis, np.array(variances) + reduced.truncation**2
