"""Scores of held-out predictions, with standard errors."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcal.analysis.folds import Folds
from jaxcal.arrays import Floats
from jaxcal.model.mixture import Mixture


def held_out_table(folds: Folds, mixtures: Sequence[Mixture], observed: Floats) -> pd.DataFrame:
    parts = [
        pd.DataFrame(
            {
                "fold": number,
                "row": rows,
                "unit": folds.unit[rows],
                "observed": observed[rows],
                "mean": mixture.mean(),
                "sd": mixture.sd(),
                "probability": mixture.cdf(observed[rows]),
                "crps": mixture.crps(observed[rows]),
            }
        )
        for number, (rows, mixture) in enumerate(zip(folds.held_out, mixtures, strict=True))
    ]
    return pd.concat(parts, ignore_index=True)


def _mean_and_error(values: pd.Series, unit: pd.Series) -> tuple[float, float]:
    """What folds keep together is taken as independent. Repeats share such units, so are not."""
    sums = (values - values.mean()).groupby(unit).sum()
    error = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(values)
    return float(values.mean()), float(error)


def score(table: pd.DataFrame) -> dict[str, float]:
    inside, unit = table["probability"].between(0.05, 0.95).astype(float), table["unit"]
    square, square_error = _mean_and_error((table["observed"] - table["mean"]) ** 2, unit)
    scores = {"rmse": square**0.5, "rmse_se": square_error / (2 * square**0.5 or 1.0)}
    for name, values in (("crps", table["crps"]), ("coverage_90", inside)):
        scores[name], scores[f"{name}_se"] = _mean_and_error(values, unit)
    low, high = table["mean"].quantile([1 / 3, 2 / 3])
    scores["coverage_90_lowest_third"] = float(inside[table["mean"] <= low].mean())
    scores["coverage_90_highest_third"] = float(inside[table["mean"] >= high].mean())
    return scores
