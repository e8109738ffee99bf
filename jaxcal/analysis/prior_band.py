"""What the priors alone say about the output, before any measurement is used."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, spread_indices
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.problem import FieldData
from jaxcal.model.model import Model
from jaxcal.model.predictor import code_means
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator

PRIOR_DRAWS = 100
_BATCH_ROWS = 65_536


def prior_thetas(fit: Fit) -> Columns:
    drawn = {name: values.ravel()[:PRIOR_DRAWS] for name, values in fit.prior_draws.items()}
    fixed = {name: np.full(PRIOR_DRAWS, value) for name, value in fit.fixed.items()}
    return {name: (drawn | fixed)[name] for name in fit.theta_names}


def band(outputs: Array, data: FieldData, rows: Array | None = None) -> pd.DataFrame:
    """The central 90 % of the outputs (draw × row), on evenly spread rows unless they are given."""
    rows = spread_indices(len(data.observed), outputs.shape[1]) if rows is None else rows
    defined = outputs[np.isfinite(outputs).all(axis=1)]
    q05, q50, q95 = np.quantile(defined if len(defined) else outputs, [0.05, 0.5, 0.95], axis=0)
    columns = {"q05": q05, "q50": q50, "q95": q95, "observed": data.observed[rows]}
    return pd.DataFrame(columns, index=data.table.index[rows])


def prior_band(fit: Fit, rows: Array, workspace: Workspace) -> pd.DataFrame:
    some, simulator = fit.model.rows.take(rows), fit.encoder.simulator
    outputs = code_means(fit.model, simulator, some, prior_thetas(fit), workspace)
    return band(outputs, fit.data, rows)


def prior_total(
    model: Model, simulator: Simulator, data: FieldData, thetas: Columns, workspace: Workspace
) -> dict[str, Any]:
    """The range of the total over the calibration rows: for PV, the energy."""
    factor, unit = simulator.total_factor(data.step_seconds or 0.0)
    batches = (
        model.rows.take(slice(start, start + _BATCH_ROWS))
        for start in range(0, len(data.observed), _BATCH_ROWS)
    )
    sums = np.sum([code_means(model, simulator, b, thetas, workspace).sum(1) for b in batches], 0)
    totals = factor * sums[np.isfinite(sums)]
    levels = {"min": 0.0, "q05": 0.05, "q50": 0.5, "q95": 0.95, "max": 1.0}
    return {
        **{
            key: float(np.quantile(totals, q)) if len(totals) else None for key, q in levels.items()
        },
        "observed": float(factor * data.observed.sum()),
        "unit": unit or data.unit,
        "draws": len(totals),
    }
