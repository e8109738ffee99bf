"""How the fitted model meets its own calibration rows."""

import numpy as np
import pandas as pd

from jaxcal.arrays import Indices
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.summary import ResidualSummary
from jaxcal.data import epoch_seconds, has_time
from jaxcal.model.mixture import Mixture
from jaxcal.model.terms.base import NoiseTerm
from jaxcal.runtime.workspace import Workspace

_MOST_ROWS = 5000
_STRETCHES = 25
_DRAWS = 8  # chosen to match the posterior's moments; each costs several factorisations


def shown_rows(count: int) -> Indices:
    """All rows, or for a long record a few stretches, so that neighbours stay neighbours."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    length = _MOST_ROWS // _STRETCHES
    return (np.linspace(0, count - length, _STRETCHES).astype(int)[:, None] + range(length)).ravel()


def fitted_rows(fit: Fit, workspace: Workspace) -> pd.DataFrame:
    """`code` is ρ f alone and `smooth` adds the discrepancy; the band is for a new measurement."""
    index = shown_rows(len(fit.data.observed))
    predictor, rows = fit.predictor(_DRAWS, workspace), fit.model.rows.take(index)
    smooth = Mixture.even(*next(predictor.of_rows(rows, noise=False)))
    hyper = {name: values[:, None] for name, values in predictor.hyper.items()}
    terms = fit.model.having(NoiseTerm)
    noise = np.sum(np.broadcast_arrays(*(t.variance(hyper, rows.sites[t.name]) for t in terms)), 0)
    measured = Mixture.even(smooth.means, smooth.variances + noise)
    columns = {
        "observed": fit.data.observed[index],
        "code": next(predictor.code(rows)).mean(axis=0),
        "smooth": smooth.mean(),
        "q05": measured.quantile(0.05),
        "q95": measured.quantile(0.95),
    }
    return pd.DataFrame(columns, index=fit.data.table.index[index])


def describe_residuals(fitted: pd.DataFrame, step_seconds: float | None) -> ResidualSummary:
    residuals = (fitted["observed"] - fitted["smooth"]).to_numpy()
    autocorrelation, correlated = None, False
    if has_time(fitted) and step_seconds:
        next_to = np.diff(epoch_seconds(fitted.index)) < 1.5 * step_seconds
        if next_to.sum() >= 10 and residuals.std() > 0:
            pairs = residuals[:-1][next_to], residuals[1:][next_to]
            autocorrelation = float(np.corrcoef(*pairs)[0, 1])
            correlated = bool(autocorrelation > max(0.1, 3 / np.sqrt(next_to.sum())))
    return {
        "rmse": float(np.sqrt(np.mean(residuals**2))),
        "code_rmse": float(np.sqrt(np.mean((fitted["observed"] - fitted["code"]) ** 2))),
        "autocorrelation": autocorrelation,
        "correlated": correlated,
        "rows": len(residuals),
    }
