"""Long statistical checks, and the real plants."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from benchmarks.plants import CONFIGS, PLANTS
from jaxcal.calibration.calibrate import calibrate
from jaxcal.runtime.workspace import Workspace
from tests import cases, plain

pytestmark = pytest.mark.slow


def lognormal(median):
    return {"prior": "lognormal", "median": median, "sigma": 0.4}


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(("model", "rows"), [("m1", 24), ("m3", 24), ("m3", 300)])
def test_simulation_based_calibration_gives_uniform_ranks(model, rows):
    x, rng, ranks, learnt = cases.inputs(rows), np.random.default_rng(0), [], 0
    unit = ((x - x.min()) / (x.max() - x.min())).to_numpy()
    delta = (
        jaxcal.Discrepancy(sd=lognormal(0.1), lengthscale=lognormal(0.3)) if model == "m3" else None
    )
    medians = {"noise_sd": 0.1} | (
        {"discrepancy_sd": 0.1, "discrepancy_lengthscale": 0.3} if delta else {}
    )
    noise = jaxcal.Noise(sd=lognormal(0.1))
    for seed in range(150 if rows < 100 else 80):
        truth = {"a": rng.normal(1.8, 0.5), "b": rng.uniform(0.5, 2.5)}
        truth |= {name: median * rng.lognormal(0, 0.4) for name, median in medians.items()}
        covariance = truth["noise_sd"] ** 2 * np.eye(len(x))
        if delta:
            covariance += truth["discrepancy_sd"] ** 2 * plain.kernel(
                "gaussian", unit, unit, truth["discrepancy_lengthscale"]
            )
        y = rng.multivariate_normal(
            truth["a"] * np.exp(-truth["b"] * x["u"]) + 0.5 * x["v"], covariance
        )
        problem = cases.problem(x, np.asarray(y), discrepancy=delta, noise=noise, seed=seed)
        fit = calibrate(problem, Workspace())
        draws, learnt = fit.draws, learnt + bool(fit.summary["surrogate"])
        ranks.append([(draws[name] < value).mean() for name, value in truth.items()])
    print(f"{learnt} of {len(ranks)} were learnt")
    assert (learnt > len(ranks) / 2) == (rows > 100)
    assert min(stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)) > 0.002


def test_orthogonal_discrepancy_closes_in_on_least_squares_and_the_plain_one_does_not():
    """Plumlee's example: the code θx for the process 4x + x sin(5x), whose best θ is 3.565."""
    errors = {}
    for constraint in ("orthogonal", "none"):
        for rows in (15, 240):
            u = (np.arange(rows) + 0.5) / rows
            y = 4 * u + u * np.sin(5 * u) + np.random.default_rng(0).normal(0, 0.05, rows)
            priors = {"slope": {"prior": "normal", "mean": 3, "sd": 3}}
            fit = jaxcal.calibrate(
                lambda x, t: t["slope"] * jnp.asarray(x["u"]),
                {"u": u},
                y,
                priors,
                discrepancy={"constraint": constraint},
            )
            errors[constraint, rows] = np.sqrt(np.mean((fit.draws["slope"] - 3.5653) ** 2))
    print(errors)
    assert errors["orthogonal", 240] < min(0.015, errors["orthogonal", 15] / 2)
    assert errors["none", 240] > max(0.3, errors["none", 15] / 2)


@pytest.mark.parametrize("model", ["m1", "m3"])
def test_golden_efficiency_is_within_3_percent_of_the_laboratory(model, reference_data):
    reference_data("golden_hourly.csv")
    fit = jaxcal.run(CONFIGS / f"{model}.yaml", overrides=PLANTS["golden"])
    print(fit)
    assert fit.converged and fit.summary().loc["eta", "mean"] == pytest.approx(0.1332, rel=0.03)


def test_the_raw_golden_export_agrees_with_the_hourly_file(reference_data):
    columns = {
        "power": "Pmp (W)",
        "temp_air": "Dry bulb temperature",
        "ghi": "Global horizontal irradiance",
        "dhi": "Diffuse horizontal irradiance",
    }
    raw = {
        "data.path": reference_data("exports/nrel_golden_raw.csv"),
        "data.columns": columns,
        "data.time.column": None,
    }
    etas = [
        jaxcal.run(CONFIGS / "m1.yaml", overrides=PLANTS["golden"] | changes)
        .summary()
        .loc["eta", "mean"]
        for changes in ({}, raw, raw | {"data.average": "1h"})
    ]
    print(etas)
    np.testing.assert_allclose(etas[1:], etas[0], rtol=0.015)


def test_unscreened_nist_data(reference_data):
    table = pd.read_csv(reference_data("nist_hourly.csv"))
    fit = jaxcal.run(CONFIGS / "m1.yaml", overrides=PLANTS["nist"])
    lost = 1 - (fit._fit.data.table["ghi"] > 50).sum() / (table["ghi"] > 50).sum()
    print(fit, fit.info["data"], lost, fit.info["residuals"]["rmse"] / 270_720)
    assert lost < 0.1 and fit.info["residuals"]["rmse"] < 0.045 * 270_720


def test_spot_welds_from_35_runs(reference_data):
    runs = {"path": reference_data("spotweld/runs.csv"), "inputs": ["load", "current", "thickness"]}
    config = {
        "model": "m4",
        "data": {"path": reference_data("spotweld/field.csv"), "observed": "diameter"},
        "simulator": {"kind": "runs", "output": "diameter", **runs},
        "parameters": {"tuning": {"prior": "uniform", "bounds": [0.8, 8]}},
    }
    scores = jaxcal.validate(config)
    print(scores)
    assert scores["converged"] and 0.8 <= scores["coverage_90"] <= 0.97


def test_the_linear_solver_finds_the_rough_mode_that_anchors_alone_miss(reference_data):
    reference_data("nicosia_2006_2016.parquet")
    year = {"data.start": "2012-01-01", "data.end": "2013-01-01", "inference.method": "map"}
    exact, linear = (
        jaxcal.run(
            CONFIGS / "m3.yaml",
            overrides=PLANTS["nicosia_decade"] | year | {"inference.solver": solver},
        ).summary()
        for solver in ("exact", "linear")
    )
    assert (abs(linear["mean"] - exact["mean"]) / exact["sd"]).max() < 0.25


@pytest.mark.parametrize("config", ["m3", "m4", "paper/m2_sequential"])
def test_a_learnt_posterior_agrees_with_a_long_exact_run(config):
    is_bent = config.startswith("paper")
    learnt, exact = (
        jaxcal.run(
            CONFIGS / f"{config}.yaml",
            overrides={"inference.method": method, "inference.min_ess": 400 if is_bent else 4000},
        )
        for method in ("auto", "independence")
    )
    assert learnt.converged and exact.converged and exact.info["surrogate"]["use"] == "corrected"
    found, expected = learnt.summary(), exact.summary()
    gap = (abs(found["mean"] - expected["mean"]) / expected["sd"]).max()
    ratio = abs(found["sd"] / expected["sd"] - 1).max()
    print(config, learnt.info["surrogate"], f"means {gap:.3f} sd, sds {ratio:.1%}", found[:3])
    assert gap < (0.25 if is_bent else 0.1) and ratio < (0.2 if is_bent else 0.07)
