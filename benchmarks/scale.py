"""The linear-time likelihood: whether it agrees with the exact one, and how far it goes."""

import json
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcal
from benchmarks.plants import CONFIGS, PLANTS, as_flags, is_available, problem_of
from benchmarks.speed import likelihood_cost
from benchmarks.timing import command, unit
from jaxcal.arrays import normalised, spread_indices
from jaxcal.calibration.calibrate import calibrate
from jaxcal.inference.importance import effective_size
from jaxcal.model.problem import Problem
from jaxcal.model.solvers import Dense
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import Workspace

TRUTH = {"eta": 0.15, "mu_t": -0.45, "a_r": 0.2}

_AGREEMENT_CASES = (
    ("m3", "white", 2015),
    ("m3", "white", 2012),
    ("m3", "white", 2009),
    ("m3", "white", 2007),
    ("m4", "white", 2015),
    ("m3", "correlated", 2015),
)


def simulated(rows: int) -> pd.DataFrame:
    """Daylight readings ten seconds apart, with a smooth error in the code and 10 W of noise."""
    simulator, rng = problem_of("m1").simulator, np.random.default_rng(0)
    times = pd.date_range(
        "2015-03-01", periods=4 * rows + 9000, freq="10s", tz="+02:00", name="time"
    )
    facing = simulator.sun_at(times)["cos_incidence"]
    lit = np.flatnonzero(facing > 0.3)[:rows]
    light = 1050 * facing[lit] * rng.uniform(0.4, 1.0, rows)
    table = pd.DataFrame({"poa_global": light, "temp_air": rng.uniform(10, 35, rows)}, times[lit])
    thetas = {name: np.array([value]) for name, value in TRUTH.items()}
    power = simulator.evaluate(simulator.prepare(table), thetas, Workspace())[0]
    return table.assign(power=power + 3 * np.sin(light / 300) + rng.normal(0, 10, rows))


def _whole_run(config: str, changes: dict[str, Any], folder: Path, device: str) -> dict[str, float]:
    sets = as_flags(changes)
    usage = command(
        ["run", CONFIGS / f"{config}.yaml", *sets, "--output", folder, "--device", device]
    )
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    row = {
        "rows": summary["data"]["rows_used"],
        "seconds": usage.seconds,
        "C": usage.seconds / unit(),
        "peak GB": usage.peak_bytes / 1e9,
        "inducing points": summary["solver"].get("rank", 0),
        "lowest ESS": min(entry["ess_bulk"] for entry in summary["parameters"].values()),
        "eta": summary["parameters"]["eta"]["mean"],
    }
    print(config, row, flush=True)
    return row


def _against_exact(problem: Problem) -> dict[str, float]:
    """The exact posterior is that of the linear one's draws, reweighted by the exact likelihood."""
    fit = calibrate(problem, Workspace())
    linear = fit.posterior(Workspace())
    model = fit.model.with_output(0, replace(fit.model.outputs[0], solver=Dense()))
    exact = Posterior(problem, linear.plan, model, linear.space, Workspace())
    draws = pd.DataFrame({name: values.ravel() for name, values in fit.draws.items()})
    draws = draws.iloc[spread_indices(len(draws), 200)]
    points = exact.space.points({name: draws[name].to_numpy() for name in draws})
    log_weights = exact.log_likelihood(points) - linear.log_likelihood(points)
    weights = normalised(log_weights)
    mean = draws.T @ weights
    sd = np.sqrt(((draws - mean) ** 2).T @ weights)
    theta = list(problem.parameters)
    ratios = (draws.std(ddof=0) / sd)[theta]
    row = {
        "largest gap in θ, exact sd": ((draws.mean() - mean) / sd)[theta].abs().max(),
        "lowest sd ratio": ratios.min(),
        "highest sd ratio": ratios.max(),
        "effective of 200 draws": effective_size(log_weights),
        "inducing points": fit.summary["solver"]["rank"],
        "neighbours": fit.summary["solver"]["neighbours"],
    }
    print(row, flush=True)
    return row


def agreement(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    if not (quick or is_available("nicosia_decade")):
        return {}
    plant, count = ("nicosia", 300) if quick else ("nicosia_decade", 4000)
    rows = {}
    for config, noise, year in _AGREEMENT_CASES[: 1 if quick else None]:
        changes = {"data__start": f"{year}-01-01", "noise__kind": noise}
        problem = problem_of(config, plant, inference__solver="linear", **changes)
        rows[f"{config}, {noise}, from {year}"] = _against_exact(problem.on_rows(np.arange(count)))
    return {f"linear against exact, {count} rows": pd.DataFrame(rows).T}


def years(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    """M3's posterior mode in each year of Nicosia, by the linear solver and by the exact one."""
    if not is_available("nicosia_decade"):
        return {}
    rows = {}
    for year in [2012] if quick else range(2006, 2017):
        dates = {"data.start": f"{year}-01-01", "data.end": f"{year + 1}-01-01"}
        changes = PLANTS["nicosia_decade"] | dates | {"inference.method": "map"}
        with warnings.catch_warnings(action="ignore"):
            exact, linear = (
                jaxcal.run(CONFIGS / "m3.yaml", overrides=changes | {"inference.solver": solver})
                for solver in ("exact", "linear")
            )
        found, expected = linear.summary()[:3], exact.summary()[:3]
        rows[str(year)] = {
            "largest gap in θ, exact sd": (
                abs(found["mean"] - expected["mean"]) / expected["sd"]
            ).max(),
            "warns": sum("linear-time" in own for own in linear.warnings),
            "eta": expected["mean"]["eta"],
            "rows": exact.info["data"]["rows_used"],
            "neighbours": linear.info["solver"]["neighbours"],
        }
        print(year, rows[str(year)], flush=True)
    return {"linear against exact, by year": pd.DataFrame(rows).T}


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    count, runs, growth = 20_000 if quick else 777_600, {}, {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulated(count).round(3).to_csv(folder / "rows.csv")
        large = {"data.path": folder / "rows.csv", "data.start": None, "data.end": None}
        for noise in ("white", "correlated"):
            problem = problem_of(
                "m3", **large, noise__kind=noise, inference__rank=64, inference__solver="linear"
            )
            rows = np.arange(len(problem.data.observed))
            tenth, whole = (
                likelihood_cost(problem.on_rows(part), None, 4)[1] for part in (rows[::10], rows)
            )
            growth[f"M3, {noise}"] = {
                "C at n / 10": tenth / unit(),
                "C at n": whole / unit(),
                "growth": whole / tenth,
            }
        print(growth, flush=True)
        runs["simulated, M1"] = _whole_run("m1", large, folder / "m1", device)
        if not quick and is_available("nicosia_decade"):
            runs["ten years of Nicosia, M3"] = _whole_run(
                "m3", PLANTS["nicosia_decade"], folder / "m3", device
            )
        if not quick:
            runs["simulated, M3"] = _whole_run("m3", large, folder / "m3", device)
    return {
        "large runs": pd.DataFrame(runs).T,
        f"one likelihood, n = {count}": pd.DataFrame(growth).T,
    }
