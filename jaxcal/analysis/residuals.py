"""How the fitted model meets its own calibration rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.summary import ResidualSummary
from jaxcal.calibration.whole_runs import WholeEmulation
from jaxcal.data import Data, devices, epoch_seconds, has_time
from jaxcal.model.ceilings import held_share
from jaxcal.model.codes import rho
from jaxcal.model.mixture import Mixture
from jaxcal.model.predictor import Predictor
from jaxcal.model.terms.base import DiagonalTerm, NoiseTerm
from jaxcal.runtime.workspace import Workspace

_MOST_ROWS = 5000
_STRETCHES = 25
_ABSORBED = 0.01  # of the mean square: an emulator's error that takes less leaves the RMSE as it is
_DRAWS = 8  # chosen to match the posterior's moments; each costs several factorisations


def shown_rows(count: int) -> Indices:
    """All rows, or for a long record a few stretches, so that neighbours stay neighbours."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    length = _MOST_ROWS // _STRETCHES
    return (np.linspace(0, count - length, _STRETCHES).astype(int)[:, None] + range(length)).ravel()


class Fitted(NamedTuple):
    """Of one output, at the rows that are shown."""

    table: pd.DataFrame  # `code` is ρ f alone, `smooth` adds δ, and the band is for a measurement
    measured: Mixture
    # Draw × row: residuals that are standard normal if the noise follows its model. There are
    # none under a known covariance.
    scores: Floats | None
    is_best_run: bool = False  # `code` is that, since the emulator cannot tell the posterior's fit


def _scores(fit: Fit, predictor: Predictor, index: Indices, smooth: Mixture) -> Floats | None:
    """With W the white variance, and V what is left of the other terms' once the observations are
    known, a residual about their mean has the variance W − V."""
    model, rows = fit.model, fit.model.rows.take(index)
    white = predictor.white_variance(rows, smooth.means)
    if model.is_diagonal:
        mixture, rng = predictor.mixture(smooth.means, white), fit.problem.random("scores")
        below = mixture.each_probability(fit.data.observed[index], rng)
        exact = (model.observed[index] - smooth.means) / np.sqrt(white + 1e-300)
        return exact if model.family.is_gaussian else ndtri(below.clip(1e-15, 1 - 1e-15))
    if fit.problem.noise.covariance is not None:
        return None
    means, left = smooth.means, smooth.variances
    if model.markov:
        means, total = next(predictor.of_rows(rows))
        left = total - white
    return (model.observed[index] - means) / np.sqrt(np.maximum(white - left, 1e-6 * white))


def _as_the_code_gives(
    fit: Fit, predictor: Predictor, index: Indices, drawn: Floats
) -> tuple[Floats, bool]:
    """ρ f on the family's scale, and whether that is of the best run and not of the posterior.

    `drawn` holds its values at the draws. Under whole runs those include the emulator's errors
    given the measurements, which can bend it towards them in ways that the code cannot.
    """
    if not isinstance(emulation := fit.emulation, WholeEmulation):
        return drawn.mean(axis=0), False
    observed, factors = fit.model.observed[index], np.reshape(rho(predictor.hyper), (-1, 1))
    means = factors * emulation.moments(fit.problem, predictor.theta)[0][:, index]
    misfit = np.mean((observed - means) ** 2)
    if abs(misfit - np.mean((observed - drawn) ** 2)) <= _ABSORBED * misfit:
        return means.mean(axis=0), False
    runs = factors.mean() * emulation.runs.linked(fit.problem)[:, index]
    runs = np.where(np.isnan(runs), means.mean(axis=0), runs)
    return runs[((observed - runs) ** 2).sum(axis=1).argmin()], True


def fitted_rows(fit: Fit, workspace: Workspace) -> Fitted:
    index, inverse = shown_rows(len(fit.data.observed)), fit.model.family.inverse
    predictor, rows = fit.predictor(_DRAWS, workspace), fit.model.rows.take(index)
    smooth = Mixture.even(*next(predictor.of_rows(rows, noise=False)))
    code = smooth.means if fit.model.is_diagonal else next(predictor.code(rows))
    hyper = {name: values[:, None] for name, values in predictor.hyper.items()}
    terms = [own for own in fit.model.having(NoiseTerm) if not isinstance(own, DiagonalTerm)]
    noise = sum(np.asarray(own.variance(hyper, rows.sites[own.name])) for own in terms)
    noise = noise + predictor.white_variance(rows, code)
    measured = predictor.mixture(smooth.means, smooth.variances + noise)
    own, is_best_run = _as_the_code_gives(fit, predictor, index, code)
    columns = {
        "observed": fit.data.observed[index],
        "code": inverse(own),
        "smooth": inverse(smooth.mean() if fit.problem.discrepancy else own),
        "q05": measured.quantile(0.05),
        "q95": measured.quantile(0.95),
    }
    table = pd.DataFrame(columns, index=fit.data.table.index[index])
    scores, is_held = (
        _scores(fit, predictor, index, smooth),
        held_share(fit.problem.prepared)[index],
    )
    if scores is not None:  # a row at a ceiling is no evidence against the noise of the others
        scores = np.where(is_held, fit.problem.random("held").standard_normal(scores.shape), scores)
    return Fitted(table, measured, scores, is_best_run)


def neighbours_in_time(data: Data) -> tuple[Indices, Indices]:
    """Among the rows that are shown, the pairs that are one step apart in the same series."""
    inputs = data.inputs.iloc[data.rows[shown_rows(len(data.rows))]]
    if not (has_time(inputs) and data.step_seconds):
        return np.zeros(0, int), np.zeros(0, int)
    seconds, series = epoch_seconds(inputs.index), devices(inputs)
    earlier = np.concatenate([rows[:-1] for rows in series])
    later = np.concatenate([rows[1:] for rows in series])
    is_next = seconds[later] - seconds[earlier] < 1.5 * data.step_seconds
    return earlier[is_next], later[is_next]


def describe_residuals(fitted: pd.DataFrame, data: Data) -> ResidualSummary:
    residuals = (fitted["observed"] - fitted["smooth"]).to_numpy()
    autocorrelation, correlated = None, False
    earlier, later = neighbours_in_time(data)
    if len(earlier) >= 10 and residuals.std() > 0:
        autocorrelation = float(np.corrcoef(residuals[earlier], residuals[later])[0, 1])
        correlated = bool(autocorrelation > max(0.1, 3 / np.sqrt(len(earlier))))
    return {
        "rmse": float(np.sqrt(np.mean(residuals**2))),
        "code_rmse": float(np.sqrt(np.mean((fitted["observed"] - fitted["code"]) ** 2))),
        "autocorrelation": autocorrelation,
        "correlated": correlated,
        "rows": len(residuals),
    }
