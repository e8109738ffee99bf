"""Scores of held-out predictions, with standard errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.analysis.folds import Folds
from jaxcal.arrays import Floats, Indices
from jaxcal.data import Data
from jaxcal.model.mixture import Mixture
from jaxcal.model.predictor import owners_of
from jaxcal.model.problem import Problem

_COLUMNS = ("mean", "sd", "probability", "crps", "error")


def row_scores(problem: Problem, fold: Indices, predictions: Sequence[Mixture]) -> Floats:
    """Observation × `_COLUMNS`, from a prediction for each output that the `fold` holds."""
    rng = problem.random(f"scores from {fold[0]}")
    each = []
    for mixture, output in zip(predictions, problem.on_rows(fold).outputs, strict=True):
        observation = output.observation
        mean = mixture.mean()
        probability = observation.probabilities(mixture, rng).mean(axis=0)
        error = observation.one_sided(observation.measured - mean)
        each.append([mean, mixture.sd(), probability, observation.crps(mixture), error])
    return np.hstack(each).T


def held_out_table(data: Data, folds: Folds, scores: Sequence[Floats]) -> pd.DataFrame:
    """From the `row_scores` of each fold."""
    rows = np.concatenate(folds.held_out)
    columns = {
        "fold": owners_of(folds.held_out),
        "output": np.array(data.names)[data.outputs[rows]],
        "row": rows,
        "unit": folds.unit[rows],
        "observed": data.observed[rows],
    }
    return pd.DataFrame(columns | dict(zip(_COLUMNS, np.vstack(scores).T, strict=True)))


def _mean_and_error(values: pd.Series, unit: pd.Series) -> tuple[float, float]:
    """What folds keep together is taken as independent. Repeats share such units, so are not."""
    sums = (values - values.mean()).groupby(unit).sum()
    error = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(values)
    return float(values.mean()), float(error)


def score(table: pd.DataFrame) -> dict[str, float]:
    inside, unit = table["probability"].between(0.05, 0.95).astype(float), table["unit"]
    square, square_error = _mean_and_error(table["error"] ** 2, unit)
    scores = {"rmse": square**0.5, "rmse_se": square_error / (2 * square**0.5 or 1.0)}
    for name, values in (("crps", table["crps"]), ("coverage_90", inside)):
        scores[name], scores[f"{name}_se"] = _mean_and_error(values, unit)
    low, high = table["mean"].quantile([1 / 3, 2 / 3])
    scores["coverage_90_lowest_third"] = float(inside[table["mean"] <= low].mean())
    scores["coverage_90_highest_third"] = float(inside[table["mean"] >= high].mean())
    return scores


def scores_of(table: pd.DataFrame, data: Data) -> dict[str, Any]:
    """Over all outputs, and if there are several, for each. Errors in unlike units do not add."""
    scores: dict[str, Any] = score(table)
    if len(data.names) > 1:
        scores["outputs"] = [
            {"output": name, "unit": unit, **score(own), "predictions": len(own)}
            for name, unit in zip(data.names, data.units, strict=True)
            if len(own := table[table["output"] == name])
        ]
    if len(set(data.units)) > 1:
        scores |= dict.fromkeys(["rmse", "rmse_se", "crps", "crps_se"])
    return scores
