"""The paper's Table 1, with its own choices and with jaxcal's defaults."""

import json
from typing import Any

import pandas as pd

from benchmarks.plants import is_available, problem_of
from jaxcal.analysis.folds import make_folds
from jaxcal.analysis.validation import cross_validate
from jaxcal.calibration.calibrate import calibrate
from jaxcal.runtime.executors import LocalProcesses, each_finished
from jaxcal.runtime.workspace import working
from jaxcal.settings.model import Validation

DEFAULTS = ("m1", "m2", "m3", "m4")
PAPER = tuple(f"paper/{name}" for name in (*DEFAULTS, "m2_sequential", "m4_sequential"))
THETA = ("eta", "mu_t", "a_r")
# Golden is cut to about the paper's 1,019 rows.
WINDOWS: dict[str, dict[str, Any]] = {"nicosia": {}, "golden": {"data__end": "2013-05-16"}}


def assess(plant: str, config: str, seed: int, quick: bool, device: str) -> dict[str, Any]:
    changes = {"data__end": "2015-08-25"} if quick else WINDOWS[plant]
    problem = problem_of(config, plant, seed=seed, **changes)
    with working(device) as workspace:
        workspace.executor = None  # the benchmark's own processes already fill the cores
        fit = calibrate(problem, workspace)
        folds = make_folds(problem, Validation(repeats=4, days=1) if quick else Validation())
        scores = cross_validate(fit, folds, workspace)[0]
        workspace.topics.clear()
    seconds = scores["seconds"]
    row = {"plant": plant, "config": config, "seed": seed}
    row |= {key: scores[key] for key in ("rmse", "crps", "coverage_90", "refits", "converged")}
    row["cost"] = seconds["validation"] / (sum(seconds.values()) - seconds["validation"])
    row |= {
        f"{name} {key}": fit.summary["parameters"][name][key]
        for name in THETA
        for key in ("mean", "sd")
    }
    print(json.dumps(row), flush=True)
    return row


def _table(rows: pd.DataFrame) -> pd.DataFrame:
    """The RMSE of an emulated model is also given over that of the code's, seed by seed."""
    rmse = rows.set_index(["plant", "config", "seed"])["rmse"]
    direct = (
        rows["config"]
        .str.replace("m2", "m1")
        .str.replace("m4", "m3")
        .str.removesuffix("_sequential")
    )
    ratio = (
        rows["rmse"]
        / rmse.reindex(zip(rows["plant"], direct, rows["seed"], strict=True)).to_numpy()
    )
    rows = rows.assign(
        ratio=ratio, coverage=100 * rows["coverage_90"], model=rows["plant"] + " " + rows["config"]
    )
    columns = {
        "RMSE": ("rmse", "mean"),
        "CRPS": ("crps", "mean"),
        "lowest coverage %": ("coverage", "min"),
        "highest coverage %": ("coverage", "max"),
        "highest RMSE ratio": ("ratio", "max"),
        "most refits": ("refits", "max"),
        "validation / calibration": ("cost", "median"),
        "share converged": ("converged", "mean"),
    }
    return rows.groupby("model", sort=False).agg(**columns)


def _honesty(rows: pd.DataFrame) -> pd.DataFrame:
    table = {}
    for plant, own in rows.groupby("plant", sort=False):
        m3, m4 = (own[own["config"] == name].set_index("seed") for name in ("m3", "m4"))
        gaps = pd.concat([abs(m4[f"{n} mean"] - m3[f"{n} mean"]) / m4[f"{n} sd"] for n in THETA])
        widths = pd.concat([m4[f"{n} sd"] / m3[f"{n} sd"] for n in THETA])
        table[plant] = {
            "pairs": len(gaps),
            "within 2 sd": (gaps <= 2).sum(),
            "largest gap, sd": gaps.max(),
            "largest sd ratio": widths.max(),
        }
    return pd.DataFrame(table).T


def measure(quick: bool, device: str, seeds: int = 5) -> dict[str, pd.DataFrame]:
    plants = ["nicosia"] if quick else list(filter(is_available, WINDOWS))
    runs = [(config, seed) for seed in range(1 if quick else seeds) for config in DEFAULTS]
    tasks = [(plant, config, seed, quick, device) for config, seed in runs for plant in plants]
    tasks += [("nicosia", config, 0, quick, device) for config in (PAPER[:1] if quick else PAPER)]
    with LocalProcesses() as pool:
        rows = pd.DataFrame(dict(each_finished(pool, assess, tasks))).T.sort_index().infer_objects()
    rows = rows.sort_values("plant", ascending=False, kind="stable")
    is_paper = rows["config"].isin(PAPER)
    return {
        "Table 1, jaxcal's defaults": _table(rows[~is_paper]),
        "Table 1, the paper's choices": _table(rows[is_paper]),
        "θ under M4 against M3": _honesty(rows),
    }
