"""M3 with correlated noise on two months of hours, in twelve windows of three plants."""

import warnings
from typing import Any

import pandas as pd

import jaxcal
from benchmarks.plants import CONFIGS, PLANTS, is_available

_FIRST_MONTHS = {
    "nicosia_decade": ("2009-01", "2012-04", "2014-06", "2015-10"),
    "golden": ("2012-08", "2012-09", "2013-04", "2013-05"),  # those with over 250 rows
    "nist": ("2017-01", "2017-03", "2017-07", "2017-10"),
}
# Draws by exact likelihoods alone, with another seed.
_LONG_RUN = {"inference.method": "independence", "inference.min_ess": 1500, "seed": 1}
_THETA = ["eta", "mu_t", "a_r"]


def calibrated(plant: str, month: str, device: str = "auto", **overrides: Any) -> jaxcal.Result:
    start = pd.Timestamp(month)
    end = start + pd.DateOffset(months=2, days=-1)
    window = {"data.start": str(start.date()), "data.end": str(end.date())}
    changes = PLANTS[plant] | window | {"noise.kind": "correlated"} | overrides
    with warnings.catch_warnings(action="ignore"):
        return jaxcal.run(CONFIGS / "m3.yaml", overrides=changes, device=device)


def _window(plant: str, month: str, device: str) -> dict[str, float]:
    fit, long_run = (calibrated(plant, month, device, **own) for own in ({}, _LONG_RUN))
    found, expected = (own.summary().loc[_THETA] for own in (fit, long_run))
    row = {
        "factorisations": fit.info["factorisations"],
        "converged": float(fit.converged),
        "gap in θ, sd": (abs(found["mean"] - expected["mean"]) / expected["sd"]).max(),
        "the long run converged": float(long_run.converged),
    }
    print(plant, month, row, flush=True)
    return row


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    windows = [
        (plant, month)
        for plant, months in _FIRST_MONTHS.items()
        if is_available(plant)
        for month in months
    ]
    rows = {" ".join(own): _window(*own, device) for own in windows[: 1 if quick else None]}
    return {"M3 with correlated noise": pd.DataFrame(rows).T} if rows else {}
