"""Calibrate on three months, forecast the next two, and roll on by two."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxcal
from benchmarks.plants import frame_of, is_available, problem_of
from jaxcal.model.problem import Problem
from jaxcal.runtime.executors import LocalProcesses, each_finished

MODELS: dict[str, dict[str, Any]] = {
    "M1, correlated": {"noise": {"kind": "correlated"}},
    "M1, white": {},
    "M3, white": {"discrepancy": {}},
}
# The default priors of the correlated noise were chosen on the first part alone.
PARTS = {
    "tuning": [("nicosia_decade", {"data__end": "2010-12-31", "data__time__shift_minutes": 20})],
    "reported": [("nicosia_decade", {"data__start": "2011-01-01"}), ("golden", {}), ("nist", {})],
    "quick": [("nicosia", {"data__end": "2015-12-31"})],
}
_LEAST_CALIBRATION_ROWS = 200
_LEAST_MONTH_ROWS = 40


def windows(problem: Problem) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    frame = frame_of(problem)
    month = frame.index.year * 12 + frame.index.month
    full = frame.groupby(month)["power"].transform("size") >= _LEAST_MONTH_ROWS
    for first in range(month.min() + 3, month.max() + 1, 2):
        past = frame[(month >= first - 3) & (month < first)]
        future = frame[(month >= first) & (month < first + 2) & full]
        if len(past) >= _LEAST_CALIBRATION_ROWS and len(future):
            yield past, future


def forecast(
    problem: Problem,
    past: pd.DataFrame,
    future: pd.DataFrame,
    settings: Mapping[str, Any],
    device: str,
) -> pd.DataFrame:
    jax.clear_caches()  # every window has its own shapes
    with warnings.catch_warnings(action="ignore", category=jaxcal.JaxcalWarning):
        fit = jaxcal.calibrate(
            problem.simulator,
            past,
            "power",
            problem.parameters,
            inference={"min_ess": 100},
            device=device,
            **settings,
        )
        parts = {period: fit.totals(future, period) for period in ("month", "day")}
        parts["hour"] = fit.predict(future).reset_index(drop=True)
    kept = ["period", "mean", "sd", "q05", "q95", "observed"]
    table = pd.concat([part.filter(kept).assign(span=span) for span, part in parts.items()])
    return table.assign(converged=fit.converged, start=str(future.index[0].date()))


def collect(part: str, models: Mapping[str, Mapping[str, Any]], device: str) -> pd.DataFrame:
    labels, tasks = [], []
    for plant, overrides in PARTS[part]:
        if is_available(plant):
            problem = problem_of("m1", plant, **overrides)
            for name, settings in models.items():
                for past, future in windows(problem):
                    labels.append({"plant": plant, "model": name})
                    tasks.append((problem, past, future, settings, device))
    with LocalProcesses() as pool:
        finished = dict(each_finished(pool if len(tasks) > 2 else None, forecast, tasks))
    return pd.concat(
        [finished[i].assign(**label) for i, label in enumerate(labels)], ignore_index=True
    )


def summarise(rows: pd.DataFrame) -> dict[str, float]:
    """The interval score (Gneiting and Raftery 2007) is in % of each observed total."""
    outside = np.maximum(rows["q05"] - rows["observed"], rows["observed"] - rows["q95"]).clip(
        lower=0
    )
    rows = rows.assign(inside=outside == 0, score=(rows["q95"] - rows["q05"] + 20 * outside))
    months, days, hours = (rows[rows["span"] == span] for span in ("month", "day", "hour"))
    rank = hours.groupby("plant")["mean"].rank(pct=True)
    return {
        "months": len(months),
        "months inside %": 100 * months["inside"].mean(),
        "interval score %": 100 * (months["score"] / months["observed"]).mean(),
        "claimed sd %": 100 * (months["sd"] / months["observed"]).mean(),
        "rms error %": 100 * np.sqrt(((months["mean"] / months["observed"] - 1) ** 2).mean()),
        "days inside %": 100 * days["inside"].mean(),
        "low hours inside %": 100 * hours["inside"][rank <= 1 / 3].mean(),
        "high hours inside %": 100 * hours["inside"][rank > 2 / 3].mean(),
        "months from unconverged fits": int((~months["converged"]).sum()),
    }


def measure(
    quick: bool, device: str, part: str = "reported", white: bool = True
) -> dict[str, pd.DataFrame]:
    models = MODELS if white and not quick else dict(list(MODELS.items())[:1])
    rows = collect("quick" if quick else part, models, device)
    first = rows[rows["model"] == next(iter(models))]
    return {
        title: pd.DataFrame({name: summarise(group) for name, group in groups}).T
        for title, groups in (
            (f"backtest, {part} part", rows.groupby("model", sort=False)),
            ("correlated noise, by plant", first.groupby("plant", sort=False)),
        )
    }
