"""What the priors alone say about the output, before any measurement is used."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, length, spread_indices
from jaxcal.data import Data
from jaxcal.fit import Fit, OutputFit
from jaxcal.model.output import Output
from jaxcal.model.problem import OutputProblem
from jaxcal.runtime.workspace import Workspace

PRIOR_DRAWS = 100
_BATCH_ROWS = 65_536


def _prior_thetas(fit: Fit) -> Columns:
    drawn = {name: values.ravel()[:PRIOR_DRAWS] for name, values in fit.prior_draws.items()}
    fixed = {name: np.full(PRIOR_DRAWS, value) for name, value in fit.fixed.items()}
    return {name: (drawn | fixed)[name] for name in fit.problem.layout.names}


def band(outputs: Floats, data: Data, rows: Indices | None = None) -> pd.DataFrame:
    """The central 90 % of the outputs (draw × row), on evenly spread rows unless they are given."""
    rows = spread_indices(len(data.observed), outputs.shape[1]) if rows is None else rows
    defined = outputs[np.isfinite(outputs).all(axis=1)]
    q05, q50, q95 = np.quantile(defined if len(defined) else outputs, [0.05, 0.5, 0.95], axis=0)
    columns = {"q05": q05, "q50": q50, "q95": q95, "observed": data.observed[rows]}
    if data.sides is not None:
        columns["censored"] = data.sides[rows]
    return pd.DataFrame(columns, index=data.table.index[rows])


def _known_under_priors(fit: OutputFit) -> Floats | None:
    """Draw × row, from runs that were already made, if the fit's code cannot give them."""
    emulation = fit.whole.emulation
    if emulation is None or (known := emulation.under_priors(fit.problem)) is None:
        return None
    thetas, latent = known
    fixed = {name: np.full(len(latent), value) for name, value in fit.whole.fixed.items()}
    return fit.output.observation.expected(latent, thetas | fixed)


def prior_band(fit: OutputFit, rows: Indices, workspace: Workspace) -> pd.DataFrame:
    if (known := _known_under_priors(fit)) is not None:
        return band(known[:, rows], fit.data, rows)
    output = fit.output
    thetas = _prior_thetas(fit.whole)
    latent = output.code.means(fit.simulator, output.rows.take(rows), thetas, workspace)
    return band(output.observation.take(rows).expected(latent, thetas), fit.data, rows)


def prior_total_of(fit: OutputFit, workspace: Workspace) -> dict[str, Any]:
    if (known := _known_under_priors(fit)) is not None:
        return _range_of_total(fit.problem, known.sum(axis=1))
    return prior_total(fit.problem, fit.output, _prior_thetas(fit.whole), workspace)


def prior_total(
    problem: OutputProblem, output: Output, thetas: Columns, workspace: Workspace
) -> dict[str, Any]:
    """The range of the total over the calibration rows."""
    simulator = problem.whole.simulator
    batches = output.code.means_in_batches(simulator, output.rows, thetas, workspace, _BATCH_ROWS)
    sums = np.zeros(length(thetas))
    for start, latent in zip(range(0, len(output.rows), _BATCH_ROWS), batches, strict=True):
        observation = output.observation.take(slice(start, start + _BATCH_ROWS))
        sums += observation.expected(latent, thetas).sum(axis=1)
    return _range_of_total(problem, sums)


def _range_of_total(problem: OutputProblem, sums: Floats) -> dict[str, Any]:
    data = problem.data
    factor, unit = problem.whole.simulator.domain.total_factor(data.step_seconds or 0.0)
    totals = factor * sums[np.isfinite(sums)]
    quantiles = {"min": 0.0, "q05": 0.05, "q50": 0.5, "q95": 0.95, "max": 1.0}
    return {
        **{
            key: float(np.quantile(totals, q)) if len(totals) else None
            for key, q in quantiles.items()
        },
        "observed": float(factor * data.observed.sum()),
        "unit": unit or data.unit,
        "draws": len(totals),
    }
