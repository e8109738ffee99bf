"""Long statistical checks, and the real plants."""

import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import jaxcal
from benchmarks.plants import CONFIGS, PLANTS
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.emulation.kinds import code_of
from jaxcal.runtime.workspace import working
from jaxcal.search.assembly import assemble
from jaxcal.search.modes import find_modes
from tests import plain, sweeps
from tests.cases import expects

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("float64")
def test_simulation_based_calibration_gives_uniform_ranks():
    ranks, is_learnt = sweeps.ranks("m3", 300, 12)
    assert is_learnt.mean() > 0.5
    assert sweeps.least_p_value(ranks) > 0.002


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


def test_a_mode_that_lies_where_the_emulator_is_unsure_is_found():
    """The reference weighs 16,000 points of a wide Student-t by the exact posterior."""
    reference = pd.DataFrame(
        {"mean": [0.1551, -0.478, 0.250], "sd": [0.0113, 0.157, 0.087]}, ["eta", "mu_t", "a_r"]
    )
    with warnings.catch_warnings(action="ignore"):
        fit = jaxcal.run(CONFIGS / "paper/m4_sequential.yaml")
    found = fit.summary().loc[reference.index]
    assert fit.converged
    assert ((found["mean"] - reference["mean"]) / reference["sd"]).abs().max() < 0.3
    np.testing.assert_allclose(found["sd"], reference["sd"], rtol=0.2)


def test_both_time_scales_of_a_real_drift_are_found():
    """Long chains spend 7 to 9 % of their time near 4 hours, and the rest near 40."""
    config = load_config(CONFIGS / "m3.yaml", {"noise.kind": "correlated"})
    with working() as workspace:
        problem = build_problem(config, workspace)
        assembly = assemble(problem, code_of(problem, None, workspace)[0], workspace)
        modes = find_modes(assembly, workspace).modes
    hours = [assembly.space.values(mode.point)["noise_correlated_hours"] for mode in modes]
    assert hours == pytest.approx([39, 4], rel=0.2)
    assert softmax([mode.log_mass for mode in modes])[1] == pytest.approx(0.08, abs=0.05)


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


def stuck_air(table):
    """The rows of each stretch of over a day in which the air's temperature never changes."""
    stretches = table.groupby((table["temp_air"].diff() != 0).cumsum())["temp_air"]
    return stretches.transform("size") > 24


def test_unscreened_nist_data_loses_the_weeks_of_a_stuck_thermometer_and_little_else(
    reference_data,
):
    table = pd.read_csv(reference_data("nist_hourly.csv"), index_col=0, parse_dates=True)
    with pytest.warns(jaxcal.JaxcalWarning, match="temp_air is stuck"):
        fit = jaxcal.run(CONFIGS / "m1.yaml", overrides=PLANTS["nist"])
    is_lit, is_kept = table["ghi"] > 50, table.index.isin(fit._fit.data.table.index)
    is_stuck = stuck_air(table)
    first, last = table.index[is_stuck][[0, -1]].strftime("%d %B")
    assert not is_kept[is_stuck].any() and (first, last) == ("28 April", "13 June")
    assert is_stuck[is_lit].mean() == pytest.approx(0.12, abs=0.01)
    assert (is_stuck & is_lit).sum() <= fit.info["data"]["dropped"]["stuck"] <= is_stuck.sum()
    assert (~is_kept & ~is_stuck)[is_lit].mean() < 0.025
    assert fit.info["residuals"]["rmse"] < 0.045 * 270_720


@expects("The emulator is poor")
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


def plain_log_likelihood(fit, values):
    """Of a plant under M3, by SciPy's own factorisation."""
    problem, theta = fit._fit.problem, {k: np.array([values[k]]) for k in ("eta", "mu_t", "a_r")}
    with working() as workspace:
        power = problem.simulator.evaluate(problem.prepared.columns, theta, workspace)[0]
    (output,) = fit._fit.model.outputs
    covariance = plain.errors(output, output.rows, values)
    law = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
    return stats.multivariate_normal.logpdf(problem.data.observed, power, law)


def mode_in_2012(start, solver, changes=None):
    """`python -m benchmarks years` sets the two solvers side by side in every whole year."""
    settings = {"data.start": start, "data.end": "2013-01-01"}
    settings |= {"inference.method": "map", "inference.solver": solver} | (changes or {})
    return jaxcal.run(CONFIGS / "m3.yaml", overrides=PLANTS["nicosia_decade"] | settings)


def test_the_linear_solver_finds_the_higher_of_a_rough_and_a_smooth_discrepancy(reference_data):
    reference_data("nicosia_2006_2016.parquet")
    fit = mode_in_2012("2012-01-01", "linear")
    found = fit.summary()["mean"]
    # The exact solver's mode and sds, which take minutes.
    exact = {
        "eta": (0.1414, 0.009),
        "mu_t": (-0.4325, 0.0879),
        "a_r": (0.053, 0.031),
        "noise_sd": (14.2064, 0.1752),
        "discrepancy_sd": (116.09, 15.24),
        "discrepancy_lengthscale": (0.2996, 0.0133),
    }
    for name, (mode, sd) in exact.items():
        assert abs(found[name] - mode) < 0.25 * sd, name
    # The other mode, at which a climb from a short length scale ends.
    rough = {"eta": 0.1502, "mu_t": -0.518, "a_r": 0.22, "noise_sd": 12.03}
    rough |= {"discrepancy_sd": 14.2, "discrepancy_lengthscale": 0.0404}
    assert plain_log_likelihood(fit, found) > plain_log_likelihood(fit, rough) + 30


def test_the_exact_solver_finds_the_higher_of_a_rough_and_a_smooth_discrepancy(reference_data):
    reference_data("nicosia_2006_2016.parquet")
    fit = mode_in_2012("2012-09-01", "exact")
    at_rough = mode_in_2012("2012-09-01", "exact", {"discrepancy.lengthscale": 0.047})
    rough = dict(at_rough.summary()["mean"]) | {"discrepancy_lengthscale": 0.047}
    assert plain_log_likelihood(fit, fit.summary()["mean"]) > plain_log_likelihood(fit, rough) + 20
