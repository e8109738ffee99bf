"""Under an emulator of whole runs, predict what was not measured.

If the runs gave it too, it is emulated from them. Otherwise the code is run at a few θ from the
posterior, and is emulated from those.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcal.analysis.recognition import require_proven
from jaxcal.arrays import Floats, Indices, UnitBox, length
from jaxcal.calibration.design import Design
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.whole_runs import LEAST_RUNS, Effort, WholeEmulation, emulator_of, taken
from jaxcal.errors import InputError, suggestion
from jaxcal.model.posedness import linked_runs, place_in_words
from jaxcal.model.predictor import Predictor, representative
from jaxcal.model.rows import Axes
from jaxcal.model.terms.whole_runs import ERRORS, WholeRunCode
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.run_tables import outputs_of, read_each


def _new_runs(
    fit: Fit, simulator: Simulator, inputs: pd.DataFrame, workspace: Workspace
) -> tuple[Axes, Floats, list]:
    """Twice what a plane through them needs. They are the same for every prediction."""
    require_proven(fit, workspace)
    problem, names = fit.problem, fit.problem.theta_space.names
    draws = np.column_stack([fit.draws[name].ravel() for name in names])
    theta = draws[representative(draws, 2 * len(names) + LEAST_RUNS)]
    thetas, before = (
        problem.layout.packed(Design(inputs, theta).thetas(problem)),
        workspace.runs.replayed,
    )
    tables = simulator.run_whole(inputs, thetas, workspace)
    if made := len(theta) - (workspace.runs.replayed - before):
        workspace.effort.new_runs += made
        workspace.notes.append(
            f"The code was run at {made} values of θ from the posterior, for these inputs."
        )
    is_done = [table is not None for table in tables]
    return Axes(names, UnitBox.around(draws)), theta[is_done], [t for t in tables if t is not None]


def _runs_at(
    fit: Fit,
    simulator: Simulator,
    inputs: pd.DataFrame,
    rows: Indices,
    output: str,
    work: Workspace,
) -> tuple[Axes, Floats, Floats, int]:
    """θ's axes, the runs' θ and their `output` at these `rows`, and the run to centre on."""
    emulation = fit.emulation
    assert isinstance(emulation, WholeEmulation)
    axes, theta, tables = emulation.parameters, emulation.runs.theta, emulation.runs.tables
    if output not in (given := [*fit.data.names, *outputs_of(tables)]):
        raise InputError(f"The runs gave no output '{output}'. {suggestion(output, given)}")
    places = taken(simulator.places(inputs), rows)

    def rare(values: Floats) -> Indices:
        return np.flatnonzero(np.isfinite(values).sum(axis=0) < LEAST_RUNS)

    values = read_each(tables, places, output)
    if len(rare(values)) and not simulator.gives_tables:
        axes, theta, tables = _new_runs(fit, simulator, inputs, work)
        values = read_each(tables, places, output)
    if len(absent := rare(values)):
        why = (
            "The simulator fails there. Check those inputs."
            if not simulator.gives_tables
            else "The program takes no inputs, so new runs would not give it either. Make it "
            "write those lines, and calibrate again."
            if simulator.has_code
            else "There is no code to run. Add that column to the runs, and calibrate again."
        )
        raise InputError(
            f"The runs do not give {output} {place_in_words(inputs.index[rows[absent[0]]])} of the "
            f"new data, one of {len(absent)} such rows. {why}"
        )
    middle = [np.median(fit.draws[name]) for name in axes.names]
    gave = np.isfinite(values).any(axis=1)
    return (
        axes,
        theta[gave],
        values[gave],
        int((((theta[gave] - middle) / axes.box.width) ** 2).sum(axis=1).argmin()),
    )


def _calibrated_loadings(fit: Fit, simulator: Simulator, inputs: pd.DataFrame) -> Floats:
    """For each row of `inputs` that was observed, its loadings; NaN for the others."""
    emulation = fit.emulation
    assert isinstance(emulation, WholeEmulation)
    old = pd.MultiIndex.from_arrays(list(taken(emulation.runs.places, fit.data.rows).values()))
    new = pd.MultiIndex.from_arrays(list(simulator.places(inputs).values()))
    is_first = ~old.duplicated()
    found = old[is_first].get_indexer(new)
    loadings = emulation.loadings[fit.data.outputs[0]][fit.data.rows[is_first][found]]
    return np.where(found[:, None] >= 0, loadings, np.nan)


def extended(fit: Fit, predictor: Predictor, inputs: pd.DataFrame, rows: Indices) -> Predictor:
    """A `predictor` of one output, whose code also gives these `rows` of `inputs`."""
    code = predictor.model.code
    assert isinstance(code, WholeRunCode)
    simulator, theta, number = predictor.simulator, predictor.theta, int(fit.data.outputs[0])
    loadings = _calibrated_loadings(fit, simulator, inputs)
    if not len(new := rows[np.isnan(loadings[rows, 0])]):
        code = replace(code, truncation=replace(code.truncation, loadings={number: loadings}))
        return replace(predictor, model=replace(predictor.model, code=code))
    axes, points, values, focus = _runs_at(
        fit, simulator, inputs, new, fit.data.name, predictor.workspace
    )
    values, outputs = linked_runs(fit.problem, values), np.zeros(len(new), int)
    reduced, surface = emulator_of(fit.problem, axes, points, values, outputs, focus, Effort())
    both = np.pad(np.nan_to_num(loadings), ((0, 0), (0, len(reduced.basis))))
    both[new, :2], both[new, loadings.shape[1] :] = reduced.loadings[:, :2], reduced.basis.T
    code = code.extended(surface.surface, axes, {number: both})
    errors = code.drawn_errors(theta, 1, fit.problem.random("new rows"))
    theta = theta | {ERRORS: np.hstack([theta[ERRORS], errors])}
    return replace(predictor, model=replace(predictor.model, code=code), theta=theta)


def other_output(
    fit: Fit, predictor: Predictor, inputs: pd.DataFrame, rows: Indices, output: str
) -> tuple[Floats, Floats]:
    """Draw × row: the mean and variance of an `output` that was never measured."""
    code = predictor.model.code
    assert isinstance(code, WholeRunCode)
    axes, points, values, focus = _runs_at(
        fit, predictor.simulator, inputs, rows, output, predictor.workspace
    )
    outputs = np.zeros(len(rows), int)
    reduced, surface = emulator_of(fit.problem, axes, points, values, outputs, focus, Effort())
    means, sds, _ = map(
        np.asarray, code.extended(surface.surface, axes, {}).moments(predictor.theta, 1)
    )
    root = np.linalg.cholesky(surface.surface.correlation)
    variances = [
        ((reduced.basis.T @ (sds[n, :, None] * root)) ** 2).sum(axis=1)
        for n in range(length(predictor.theta))
    ]
    return reduced.centre + means @ reduced.basis, np.array(variances) + reduced.truncation**2
