"""Long records and large fleets, and ageing beside RdTools."""

import json
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import jaxcal
from benchmarks import made_plants
from benchmarks.plants import CONFIGS, PLANTS, as_flags, is_available
from benchmarks.timing import command, unit
from jaxcal.runtime.executors import LocalProcesses, each_finished

AGEING = {"prior": "normal", "mean": 0, "sd": 2}
_MU_T = {"prior": "normal", "mean": -0.4, "sd": 0.1}
_DERATE = {"prior": "normal", "mean": 0.9, "sd": 0.2}


def _whole_run(config: Path, changes: dict, folder: Path, device: str) -> tuple[dict, dict]:
    usage = command(["run", config, *as_flags(changes), "--output", folder, "--device", device])
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    row = {"rows": summary["data"]["rows_used"], "C": usage.seconds / unit()}
    row |= {"peak GB": usage.peak_bytes / 1e9}
    print(row, summary["seconds"], flush=True)
    return row, summary


def _fleet(count: int, folder: Path, device: str) -> dict[str, float]:
    table, derates = made_plants.fleet(count)
    table.to_parquet(folder / "fleet.parquet")
    population = {"by": "device", "mean": _DERATE, "sd": {"prior": "half_normal", "sd": 0.1}}
    config = {
        "model": "m1",
        "data": {"path": "fleet.parquet", "observed": "power"},
        "simulator": {"kind": "pv", "kwp": 10},
        "parameters": {"derate": population, "mu_t": _MU_T},
        "noise": {"kind": "correlated"},
    }
    (folder / "fleet.yaml").write_text(yaml.safe_dump(config))
    row, summary = _whole_run(folder / "fleet.yaml", {}, folder / "fleet", device)
    named = {own["device"] for own in summary["fleet"] if own["credibly_low"]}
    return row | {"misnamed": len(named ^ set(derates.index[derates < 0.88]))}


def _year_on_year(table: pd.DataFrame) -> float:
    import rdtools

    expected = 10 * table["poa_global"] * (1 - 0.004 * (table["temp_module"] - 25))
    is_kept = table["poa_global"].between(200, 1200)
    ratio, weights = (table["power"] / expected)[is_kept], table["poa_global"][is_kept]
    daily = rdtools.aggregation.aggregation_insol(ratio, weights)
    return rdtools.degradation_year_on_year(daily, uncertainty_method=None)


def _ageing_of(seed: int, device: str) -> dict[str, float]:
    table, rate = made_plants.ageing(seed)
    priors, plant = {"derate": _DERATE, "mu_t": _MU_T, "ageing": AGEING}, jaxcal.PVSimulator(kwp=10)
    options = {"noise": {"kind": "correlated"}, "inference": {"min_ess": 200}, "device": device}
    with warnings.catch_warnings(action="ignore"):
        fit = jaxcal.calibrate(plant, table, "power", priors, **options)
        peer = _year_on_year(table) if find_spec("rdtools") else np.nan
    found = fit.summary().loc["ageing"]
    row = {"inside": found["q05"] < rate < found["q95"], "converged": fit.converged}
    row |= {"sd": found["sd"], "error": found["mean"] - rate, "RdTools' error": peer - rate}
    print(seed, row, flush=True)
    return row


def ageing(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    with LocalProcesses() as pool:
        tasks = [(seed, device) for seed in range(2 if quick else 40)]
        rows = pd.DataFrame([own for _, own in each_finished(pool, _ageing_of, tasks)])
    errors = np.sqrt((rows.filter(regex="error|sd") ** 2).mean()).add_prefix("RMS ")
    found = {"plants": len(rows), **rows[["inside", "converged"]].sum(), **errors}
    return {"ageing of simulated plants, % a year": pd.DataFrame([found])}


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    rows, count = {}, 4 if quick else 100
    with tempfile.TemporaryDirectory() as name:
        if not quick and is_available("nicosia_decade"):
            changes = PLANTS["nicosia_decade"] | {"parameters.ageing": AGEING}
            row, summary = _whole_run(CONFIGS / "yield.yaml", changes, Path(name), device)
            rate = summary["parameters"]["ageing"]
            rows["ten years of Nicosia"] = row | {f"ageing {k}": rate[k] for k in ("q05", "q95")}
        rows[f"a year of {count} inverters"] = _fleet(count, Path(name), device)
    return {"large plants": pd.DataFrame(rows).T}
