"""Paths, quantities, scenarios and worth, against closed forms, refits and known truths."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

from tests import questions


def _times(configs: tuple[str, ...]) -> pd.DataFrame:
    """Each in a fresh process, so that both parts compile for themselves."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        table = pd.DataFrame(pool.map(questions.a_year_of_paths, configs), configs)
    return table.assign(ratio=table["paths, s"] / table["calibration, s"])


def _scenarios(seeds: range) -> pd.DataFrame:
    rows = {}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as name:
            fit = questions.sewer(Path(name), seed=seed, **{"inference.min_ess": 2000})
            rows[f"seed {seed}"] = questions.design_storm(fit, Path(name))
    return pd.DataFrame(rows).T


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    problems, refits = (10, 4) if quick else (200, 30)
    kernels = (None, "gaussian", "matern32", "matern52")
    closed = {kernel or "no discrepancy": questions.Linear(kernel).errors() for kernel in kernels}
    covered = {model: questions.peaks_covered(model, problems).mean() for model in ("m1", "m3")}
    worth = {q: questions.worth_against_refits(q, refits) for q in ("max(y)", "max(y) > 1")}
    shares = pd.concat(worth).droplevel(1)
    shares.index += ", at " + shares["u"].astype(str)
    return {
        "1,000 paths of 8,760 rows": _times(("m1",) if quick else ("m1", "m3", "m4", "yield")),
        "worst errors against closed forms": pd.DataFrame(closed).T,
        "a peak inside its 90 % interval": pd.Series(covered).to_frame("share"),
        "worth against refits": shares.drop(columns="u"),
        "a program's scenario": _scenarios(range(1 if quick else 3)),
    }
