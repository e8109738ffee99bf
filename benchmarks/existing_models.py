"""Models as they are: an FMU against its twin, and a SWMM deck in a larger storm."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import stats

import jaxcal
from jaxcal.starters import examples, writing
from tests import fmus

_DRAIN = {"paved": 55, "width": 120, "storage": 1.5, "roughness": 0.014}  # of its measurements


def _twin_moments(config: dict, table: pd.DataFrame, fit: jaxcal.Result) -> pd.DataFrame:
    """By importance sampling of the room's closed form, in logs, from a wide t about the `fit`."""
    priors = config["parameters"]
    draws = np.log([fit.draws[name].ravel() for name in (*priors, "noise_sd")])
    proposal = stats.multivariate_t(draws.mean(axis=1), 1.2 * np.cov(draws), df=8, seed=0)
    logs = proposal.rvs(3000)
    values = pd.DataFrame(np.exp(logs), columns=[*priors, "noise_sd"])
    x = {name: table[name].to_numpy() for name in table}
    weights = logs[:, -1] - proposal.logpdf(logs)
    weights += stats.halfnorm.logpdf(values["noise_sd"], scale=x["temperature"].std())
    for name, prior in priors.items():
        weights += stats.norm.logpdf(np.log(values[name] / prior["median"]), scale=prior["sigma"])
    outputs = [fmus.twin(x, theta, np.inf)["temperature"] for theta in values.to_dict("records")]
    weights += stats.norm.logpdf(x["temperature"], outputs, values[["noise_sd"]]).sum(axis=1)
    weights = np.exp(weights - weights.max())
    mean = np.average(values, 0, weights)
    sd = np.average((values - mean) ** 2, 0, weights) ** 0.5
    return pd.DataFrame({"mean": mean, "sd": sd}, values.columns)


def room_against_twin(folder: Path, seed: int = 0) -> dict[str, float]:
    fit = jaxcal.run(folder / "config.yaml", overrides={"seed": seed})
    fit.save(folder / "out", report=False)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    exact = _twin_moments(config, pd.read_csv(folder / "measurements.csv"), fit)
    found = fit.summary()
    return {
        "converged": fit.converged,
        "runs": fit.info["simulator_calls"],
        "mean, in sd": (abs(found["mean"] - exact["mean"]) / exact["sd"]).max(),
        "sd": abs(found["sd"] / exact["sd"] - 1).max(),
    }


def _true_peak(folder: Path) -> float:
    """By SWMM itself, in the larger storm."""
    with tempfile.TemporaryDirectory() as name:
        (model := Path(name, "model")).mkdir()
        (model / "network.inp").write_text(
            (folder / "model/network.inp").read_text().format(**_DRAIN)
        )
        (model / "rain.dat").write_text((folder / "storm10.dat").read_text())
        script = (folder / "run_swmm.py").resolve()
        subprocess.run([sys.executable, script], cwd=name, check=True, capture_output=True)
        return pd.read_csv(Path(name, "flow.csv")).query("minutes % 4 == 0")["flow"].max()


def drain_in_a_larger_storm(folder: Path) -> dict[str, float]:
    fit = jaxcal.run(folder / "config.yaml")
    table = fit.summary().loc[list(_DRAIN)]
    rows = pd.read_csv(folder / "measurements.csv")
    storm = {"copied": "storm10.dat"}
    answer = fit.quantities(rows[["minutes"]], {"peak": "max(flow)"}, simulator=storm, max_runs=24)
    peak = answer.loc["peak"]
    return {
        "converged": fit.converged,
        "runs": fit.info["simulator_calls"],
        "worst error of θ, in sd": (abs(table["mean"] - pd.Series(_DRAIN)) / table["sd"]).max(),
        "peak over the measured one": peak["mean"] / rows["flow"].max(),
        "error of the peak, in sd": abs(peak["mean"] - _true_peak(folder)) / peak["sd"],
    }


def measure(quick: bool, device: str) -> dict[str, pd.DataFrame]:
    with tempfile.TemporaryDirectory() as name:
        room, drain = Path(name, "room"), Path(name, "drain")
        for folder in (room, drain):
            writing.write(examples.project_of(folder.name), folder)
        seeds = {f"seed {seed}": room_against_twin(room, seed) for seed in range(1 if quick else 3)}
        return {
            "an FMU against its twin": pd.DataFrame(seeds, dtype=float).T,
            "a SWMM deck": pd.DataFrame({"drain": drain_in_a_larger_storm(drain)}, dtype=float).T,
        }
