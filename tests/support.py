"""The manual's table of what works with what, and a small problem for each of its cells."""

import re

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxcal
from tests import cases, sweeps

ROWS, TRUTH = 16, 2.0
U = np.linspace(0.1, 1, ROWS)
RUNS = {"runs": 12, "mean": "linear", "starts": 1}


def cells():
    """For each line and column: why it is refused, or None."""
    text = (cases.ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    table = re.search(r"(?ms)^## What works with what$.*?^(\|.*?)\n\n", text)[1]
    header, _, *lines = (
        [c.strip(" `") for c in row.split("|")[1:-1]] for row in table.splitlines()
    )
    return {
        (line[0], column): None if cell == "yes" else cell.removeprefix("no: ")
        for line in lines
        for column, cell in zip(header[1:], line[1:], strict=True)
    }


def code(x, theta):
    return 10 + 20 * theta["a"] * x["u"] + theta["b"] * (1 - x["u"])


def with_field(x, theta):
    return code(x, theta | {"b": theta["b"][0] + (theta["b"][1] - theta["b"][0]) * x["u"]})


def logistic(output, x, theta):
    return dist.Logistic(output, 0.6)


def scaled_logistic(output, x, theta):
    return dist.Logistic(output, theta["width"])


def _runs(priors):
    rng = np.random.default_rng(0)
    runs = pd.DataFrame({"u": rng.permutation(np.linspace(0.1, 1, 24)), "a": np.linspace(1, 3, 24)})
    b, x = rng.uniform(-2, 2, (2, 24)), {"u": runs["u"].to_numpy()}
    theta = {"a": runs["a"].to_numpy(), "b": b}
    if "at" in priors["b"]:
        return runs.assign(**{"b[0]": b[0], "b[1]": b[1], "y": with_field(x, theta)})
    return runs.assign(b=b[0], y=code(x, theta | {"b": b[0]}))


def arguments(line, column):
    """Of `jaxcal.calibrate`."""
    y = np.round(10 + 20 * TRUTH * U + np.resize([1, -1, 0.4, -1.4, 0.9], ROWS))
    x = pd.DataFrame({"u": U}, pd.date_range("2020-01-01", periods=ROWS, freq="h", tz="UTC"))
    normal = {"prior": "normal", "mean": 0, "sd": 1}
    priors, noise = {"a": {"prior": "uniform", "bounds": [1, 3]}, "b": normal}, {}
    given = {"simulator": code, "inference": {"min_ess": 100}}
    if "censoring" in (line, column):
        given["censored"] = -1 * (y < 20)
        y = np.maximum(y, 20)
    if line.startswith("your own"):
        noise["family"] = scaled_logistic if "unknowns" in line else logistic
        priors |= {"width": dist.LogNormal(0, 0.5)} if "unknowns" in line else {}
    elif line == "a known covariance":
        noise["covariance"] = 0.8 * np.eye(ROWS) + 0.2
    elif line == "constraints":
        given["constraints"] = ["a + b < 2"]
    elif line == "a spatial prior":
        priors["b"], given["simulator"] = normal | {"at": [0, 1], "lengthscale": 1}, with_field
    elif line in ("a value for each group", "a population"):
        x["unit"] = ["p", "q"] * (ROWS // 2)
        population = {"mean": normal, "sd": dist.LogNormal(-1, 0.3)}
        priors["b"] = {"by": "unit"} | (population if "population" in line else normal)
    elif line != "censoring":
        noise["family"] = line
    if column in ("m2", "m4", "a table of runs"):
        given["emulator"] = RUNS
    if column in ("m3", "m4"):
        given["discrepancy"] = {}
    if column == "whole runs":
        given["emulator"] = {"over": "parameters", "runs": 16, "sequential_runs": 6, "wave": 6}
    if column == "a table of runs":
        given["simulator"] = _runs(priors)
    if column == "correlated noise":
        noise["kind"] = "correlated"
    if column in ("map", "least_squares"):
        given["inference"] = {"method": column, "bootstrap": 20}
    return given | {"x": x, "y": y, "priors": priors, "noise": noise}


def outcome(line, column, folder):
    """Calibrate, store, predict, sum and draw paths. The errors are in the fit's sds."""
    given = arguments(line, column)
    with sweeps.counting_warnings():
        fit = jaxcal.calibrate(**given)
        loaded = jaxcal.load(fit.save(folder, report=False))
        row, total = loaded.predict(given["x"]).iloc[-1], loaded.totals(given["x"]).iloc[0]
        paths = loaded.sample(given["x"], 2000, noise=True)["y"].to_numpy()
    a, clean = fit.summary().loc["a"], 10 + 20 * TRUTH * U
    return {
        "converged": fit.converged,
        "error of θ": abs(a["mean"] - TRUTH) / a["sd"],
        "error of a row": abs(row["mean"] - clean[-1]) / row["sd"],
        "error of the total": abs(total["mean"] - clean.sum()) / total["sd"],
        "paths' mean against the row's": abs(paths[:, -1].mean() - row["mean"]) / row["sd"],
        "paths' sd against the total's": abs(paths.sum(axis=1).std() / total["sd"] - 1),
        "warnings": fit.warnings,
    }
