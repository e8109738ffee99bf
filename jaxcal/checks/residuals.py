"""How the fitted model meets its own calibration rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.data import Data, devices, epoch_seconds, has_time
from jaxcal.fit import OutputFit
from jaxcal.model.mixture import Mixture
from jaxcal.model.observation import one_sided
from jaxcal.model.predictor import Predictor
from jaxcal.model.terms.base import DiagonalTerm, NoiseTerm
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import ResidualSummary

_MOST_ROWS = 5000
_STRETCHES = 25
_DRAWS = 8  # chosen to match the posterior's moments; each costs several factorisations


def shown_rows(count: int) -> Indices:
    """All rows, or for a long record a few stretches, so that neighbours stay neighbours."""
    if count <= _MOST_ROWS:
        return np.arange(count)
    length = _MOST_ROWS // _STRETCHES
    return (np.linspace(0, count - length, _STRETCHES).astype(int)[:, None] + range(length)).ravel()


class Fitted(NamedTuple):
    """Of one output, at the rows that are shown."""

    table: pd.DataFrame  # `code` is ρ f alone, `smooth` adds δ, and the band is for a measurement.
    record: pd.DataFrame  # `observed`, `censored` and `code`, at every row
    measured: Mixture
    # Draw × row: residuals that are standard normal if the noise follows its model. There are
    # none under a known covariance.
    scores: Floats | None
    is_best_run: bool = False  # `code` is that, since the emulator cannot tell the posterior's fit


def _scores(
    fit: OutputFit, predictor: Predictor, index: Indices, means: Floats, left: Floats
) -> Floats | None:
    """With W the white variance, and V what is `left` of the other terms' once the observations
    are known, a normal residual about their mean has the variance W − V. Any other is taken about
    a draw of the latent value."""
    if fit.problem.noise.covariance is not None:
        return None
    rows = fit.output.rows.take(index)
    observation = fit.output.observation.take(index)
    white = predictor.white_variance(rows, means)
    if fit.output.markov:
        means, total = next(predictor.latent(rows))
        left = total - white
    random = fit.whole.problem.random
    if fit.output.is_iterated:
        means = random("latent").normal(means, np.sqrt(np.maximum(left, 0)))
        mixture = predictor.predictive(rows, means, white)
    else:
        mixture = predictor.predictive(rows, means, np.maximum(white - left, 1e-6 * white))
    scores = observation.normal_scores(mixture, random("scores"))
    # A row that the noise does not act on is no evidence against the noise of the others.
    is_spared = fit.whole.reference.of_output(fit.problem).level(fit.problem).white[index] < 1
    return np.where(is_spared, random("held").standard_normal(scores.shape), scores)


def _attained(
    fit: OutputFit, predictor: Predictor, index: Indices, drawn: Floats
) -> tuple[Floats, bool]:
    """The calibrated code, from its `drawn` values; and whether that had to be its best run."""
    if emulation := fit.whole.emulation:
        return emulation.attainable_fit(fit.problem, predictor, index, drawn)
    return drawn.mean(axis=0), False


def _typical(predictor: Predictor) -> Columns:
    return {name: np.median(values, keepdims=True) for name, values in predictor.hyper.items()}


def _whole_record(fit: OutputFit, predictor: Predictor) -> pd.DataFrame:
    observation = fit.output.observation
    drawn = np.hstack(list(predictor.code(fit.output.rows)))
    code = _attained(fit, predictor, np.arange(len(observation)), drawn)[0]
    columns = {
        "observed": observation.measured,
        "censored": observation.sides,
        "code": observation.expected(code[None], _typical(predictor))[0],
    }
    return pd.DataFrame(columns, index=fit.data.table.index)


def fitted_rows(fit: OutputFit, workspace: Workspace) -> Fitted:
    output = fit.output
    index = shown_rows(len(fit.data.observed))
    predictor = fit.predictor(_DRAWS, workspace)
    rows = output.rows.take(index)
    means, variances = next(predictor.latent(rows, noise=False))
    drawn_code = means if output.is_diagonal else next(predictor.code(rows))
    noise = predictor.white_variance(rows, drawn_code)
    for term in output.having(NoiseTerm):
        if not isinstance(term, DiagonalTerm):
            noise = noise + np.asarray(
                term.variance(predictor.hyper_by_draw, rows.sites[term.name])
            )
    measured = predictor.predictive(rows, means, variances + noise)

    code, is_best_run = _attained(fit, predictor, index, drawn_code)
    observation = output.observation.take(index)
    smooth = means.mean(axis=0) if fit.problem.discrepancy else code
    typical = _typical(predictor)
    columns = {
        "observed": observation.measured,
        "censored": observation.sides,
        "code": observation.expected(code[None], typical)[0],
        "smooth": observation.expected(smooth[None], typical)[0],
        "residual": observation.residuals(smooth, typical),
        "discrepancy": smooth - code,
        "q05": measured.quantile(0.05),
        "q95": measured.quantile(0.95),
    }
    table = pd.DataFrame(columns, index=fit.data.table.index[index])
    record = table if len(index) == len(fit.data.observed) else _whole_record(fit, predictor)
    scores = _scores(fit, predictor, index, means, variances)
    return Fitted(table, record, measured, scores, is_best_run)


def neighbours_in_time(data: Data) -> tuple[Indices, Indices]:
    """Among the rows that are shown, the pairs that are one step apart in the same series."""
    inputs = data.inputs.iloc[data.rows[shown_rows(len(data.rows))]]
    if not (has_time(inputs) and data.step_seconds):
        return np.zeros(0, int), np.zeros(0, int)
    seconds = epoch_seconds(inputs.index)
    series = devices(inputs)
    earlier = np.concatenate([rows[:-1] for rows in series])
    later = np.concatenate([rows[1:] for rows in series])
    is_next = seconds[later] - seconds[earlier] < 1.5 * data.step_seconds
    return earlier[is_next], later[is_next]


def misses_of(fitted: pd.DataFrame, column: str) -> Floats:
    """The observations less this `column`. One beyond the limit of a censored row is no miss."""
    misses = (fitted["observed"] - fitted[column]).to_numpy()
    return one_sided(misses, fitted["censored"].to_numpy())


def nash_sutcliffe(record: pd.DataFrame) -> float | None:
    """The share of the measurements' variance that the code explains, if they have any."""
    variance = record["observed"].to_numpy().var()
    return float(1 - np.mean(misses_of(record, "code") ** 2) / variance) if variance else None


def describe_residuals(fitted: pd.DataFrame, data: Data) -> ResidualSummary:
    residuals = misses_of(fitted, "smooth")
    autocorrelation = None
    correlated = False
    earlier, later = neighbours_in_time(data)
    if len(earlier) >= 10 and residuals.std() > 0:
        autocorrelation = float(np.corrcoef(residuals[earlier], residuals[later])[0, 1])
        correlated = bool(autocorrelation > max(0.1, 3 / np.sqrt(len(earlier))))
    return {
        "rmse": float(np.sqrt(np.mean(residuals**2))),
        "code_rmse": float(np.sqrt(np.mean(misses_of(fitted, "code") ** 2))),
        "autocorrelation": autocorrelation,
        "correlated": correlated,
        "rows": len(residuals),
    }
