"""Codes with memory: found out, simulated whole, and refused where they cannot be served."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from scipy.signal import lfilter

import jaxcal
from tests import cases, plain

TRUTH = {"k": 0.1, "c": 0.6}
PRIORS = {
    "k": {"prior": "uniform", "bounds": [0.01, 0.9]},
    "c": {"prior": "uniform", "bounds": [0.1, 1.5]},
}
QUICK = {"inference": {"min_ess": 100}}


def tank(x, theta):
    return lfilter([theta["c"] * theta["k"]], [1, theta["k"] - 1], x["rain"])


def traced_tank(x, theta):
    def step(flow, rain):
        flow = (1 - theta["k"]) * flow + theta["c"] * theta["k"] * rain
        return flow, flow

    return jax.lax.scan(step, 0.0, x["rain"])[1]


def record(rows, seed=0, missing=0.1):
    rng = np.random.default_rng(seed)
    rain = rng.exponential(8, rows) * (rng.random(rows) < 0.3)
    table = pd.DataFrame({"rain": rain, "flow": tank({"rain": rain}, TRUTH)})
    noisy = table["flow"] + rng.normal(0, 0.05, rows)
    return table.assign(flow=noisy.mask(rng.random(rows) < missing))


def assert_recovers(fit):
    for name, truth in TRUTH.items():
        row = fit.summary().loc[name]
        assert fit.converged and abs(row["mean"] - truth) < 4 * row["sd"] < 0.1 * truth


@pytest.fixture(scope="module", params=[tank, traced_tank])
def reservoir(request):
    return jaxcal.calibrate(request.param, record(300), "flow", PRIORS, **QUICK)


@cases.expects("missing or infinite")
def test_missing_observations_keep_their_inputs(reservoir):
    assert_recovers(reservoir)
    assert "series code" in reservoir.info["simulator"] and reservoir.info["rows"]["is_series"]
    assert reservoir.info["residuals"]["rmse"] < 0.06
    assert (reservoir.prior_band()["q05"] <= reservoir.prior_band()["q95"]).all()
    assert reservoir.screen()["parameters"]["k"]["influential"]


@cases.expects("calibrated range")
def test_a_prediction_of_any_length_keeps_its_state(reservoir):
    rain = record(40_000, seed=5)[["rain"]]
    flow = tank(rain, TRUTH)
    assert abs(reservoir.predict(rain, history=False)["mean"] - flow).max() < 0.06
    total = reservoir.totals(rain, history=False, draws=8).iloc[0]
    assert total["mean"] == pytest.approx(flow.sum(), rel=0.006)


def test_history_runs_on_from_the_calibration_also_when_loaded(reservoir, tmp_path):
    past, dry = record(300)["rain"], pd.DataFrame({"rain": np.zeros(10)})
    expected = tank({"rain": np.append(past, dry)}, TRUTH)[-10:]
    for fit in (reservoir, jaxcal.load(reservoir.save(tmp_path, report=False))):
        np.testing.assert_allclose(fit.predict(dry, history=True)["mean"], expected, rtol=0.03)
        assert fit.predict(dry, history=False).attrs["warnings"] == []
        with pytest.warns(jaxcal.JaxcalWarning, match="history=True.*history=False"):
            assert (fit.predict(dry)["mean"] == 0).all()
    with pytest.raises(jaxcal.InputError, match=r"Row 3 of x: 'rain' is missing"):
        reservoir.predict(dry.mask(dry.index.to_numpy()[:, None] == 3))


def test_folds_of_one_series_are_stretches_and_refits_agree(reservoir):
    fast, true = (reservoir.validate(folds=2, refit=rule) for rule in ("when_needed", "always"))
    assert fast["scheme"] == "2 folds of stretches" and true["refits"] == 2
    assert fast["rmse"] == pytest.approx(true["rmse"], rel=0.02) and true["rmse"] < 0.06


@cases.expects("missing or infinite")
@pytest.mark.parametrize("code", [tank, traced_tank])
def test_several_series_differ_in_length_and_interleave(code):
    parts = [record(rows, seed).assign(site=f"s{seed}") for seed, rows in enumerate([70, 50, 70])]
    table = pd.concat(parts).sort_index(kind="stable")
    fit = jaxcal.calibrate(code, table, "flow", PRIORS, series="site", **QUICK)
    assert_recovers(fit)
    scores = fit.validate()
    assert scores["scheme"] == "3 folds of whole series" and scores["rmse"] < 0.06
    later = fit.predict({"rain": [0.0, 0.0], "site": ["s2", "s1"]}, history=True)["mean"]
    expected = [0.9 * tank(parts[number], TRUTH)[-1] for number in (2, 1)]
    np.testing.assert_allclose(later, expected, rtol=0.03)
    with pytest.raises(jaxcal.InputError, match="column 'site'"):
        fit.predict({"rain": [0.0]}, history=True)


@cases.expects("missing or infinite")
def test_the_linear_solver_simulates_the_whole_series(monkeypatch):
    monkeypatch.setattr("jaxcal.plan.EXACT_ROWS", 40)
    delta = {"sd": 0.01, "lengthscale": 0.5}
    fit = jaxcal.calibrate(traced_tank, record(300), "flow", PRIORS, discrepancy=delta, **QUICK)
    assert fit.info["solver"]["kind"] == "linear"
    assert_recovers(fit)


@pytest.mark.slow
@cases.expects("missing or infinite")
@settings(max_examples=3)
@given(st.integers(0, 10**6), st.floats(0, 0.999), st.integers(0, 25), st.floats(0, 0.8))
def test_any_linear_filter_with_any_mask_matches_the_closed_form(seed, pole, delay, masked):
    rng = np.random.default_rng(seed)
    u, taps = rng.normal(size=40), np.append(np.zeros(delay), rng.normal(size=3))

    def code(x, theta):
        return theta["a"] * x["u"] + float(theta["b"]) * lfilter(taps, [1, -pole], x["u"])

    design = np.column_stack([u, lfilter(taps, [1, -pole], u)])
    y, seen = design @ [1.0, 0.5] + rng.normal(0, 0.2, 40), rng.random(40) >= masked
    seen[0] = True
    mean, covariance, _ = plain.linear_posterior(
        design[seen], y[seen], np.array([1.0, 0]), [2, 2], 0.04 * np.eye(seen.sum())
    )
    fit = jaxcal.calibrate(
        code, {"u": u}, np.where(seen, y, np.nan), cases.LINE_PRIORS, noise={"sd": 0.2}
    )
    table, sds = fit.summary(), np.diag(covariance) ** 0.5
    assert fit.converged and (abs(table["mean"] - mean) < 0.2 * sds).all()
    np.testing.assert_allclose(table["sd"], sds, rtol=0.12)


MEMORIES = {
    "reservoir": tank,
    "slow ageing": lambda x, t: (
        t["c"] * x["rain"] * (1 - 1e-6 * t["k"] * np.cumsum(x["rain"] * 50))
    ),
    "long delay": lambda x, t: t["c"] * lfilter([0] * 120 + [t["k"]], [1], x["rain"]),
    "anomaly": lambda x, t: t["c"] * (x["rain"] - x["rain"].mean()) + t["k"],
    "fixed length": lambda x, t: t["c"] * x["rain"] + t["k"] * np.arange(300),
}


@pytest.mark.parametrize("memory", MEMORIES)
def test_a_series_code_is_refused_by_an_emulator_of_rows_and_by_rows_independent(memory):
    arguments = (MEMORIES[memory], record(300), "flow", PRIORS)
    with pytest.raises(jaxcal.InputError, match=r"series code.*over: parameters"):
        jaxcal.calibrate(*arguments, emulator={"over": "rows"})
    with pytest.raises(jaxcal.InputError, match="independent does not hold"):
        jaxcal.calibrate(*arguments, rows="independent")


def test_a_memory_that_shows_only_at_the_best_fit_is_an_error():
    def code(x, theta):
        return (
            theta["c"] * np.cumsum(x["rain"]) if theta["c"] < 0.15 else theta["c"] * x["rain"] * 50
        )

    table = record(60).assign(flow=lambda table: 0.12 * table["rain"].cumsum())
    with pytest.raises(jaxcal.InputError, match=r"fits best.*rows to series"):
        jaxcal.calibrate(code, table, "flow", {"c": {"prior": "uniform", "bounds": [0.1, 0.5]}})


@pytest.mark.slow
def test_a_function_of_one_row_at_a_time_still_serves_an_emulator():
    def one_row(x, theta):
        return theta["a"] * np.exp(-theta["b"] * x["u"][0]) + 0.5 * x["v"][0]

    x, options = cases.inputs(), {"inference": {"method": "map"}}
    fit = jaxcal.calibrate(one_row, x, cases.observations(x), cases.PRIORS, emulator={}, **options)
    assert "one row at a time" in fit.info["simulator"]
    assert fit.summary().loc["a", "mean"] == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@cases.expects("calibrated range")
def test_theta_can_be_passed_to_odeint():
    def growth(x, theta):
        return odeint(lambda u, t, p: p["c"] * u * (1 - p["k"] * u), 0.5, x["t"], theta)

    t = np.linspace(0, 10, 30)
    y = 10 / (1 + 19 * np.exp(-0.6 * t)) + np.random.default_rng(0).normal(0, 0.05, 30)
    fit = jaxcal.calibrate(growth, {"t": t}, y, PRIORS, **QUICK)
    assert_recovers(fit)
    later = fit.predict({"t": [11.0]}, history=True)["mean"]
    assert later[0] == pytest.approx(10 / (1 + 19 * np.exp(-6.6)), rel=0.01)
    with pytest.raises(jaxcal.InputError, match="would fall back"):
        fit.predict({"t": [2.0, 4.0]}, history=True)


@cases.expects("is random", "Not converged")
@pytest.mark.parametrize("xp", [jnp, np], ids=["traced", "untraced"])
def test_a_random_code_is_named_and_never_converged(xp):
    rng, x = np.random.default_rng(0), cases.inputs()

    def code(x, theta):
        return theta["a"] * rng.normal(1, 0.1) * xp.exp(-theta["b"] * x["u"]) + 0.5 * x["v"]

    fit = jaxcal.calibrate(
        code, x, cases.observations(x), cases.PRIORS, inference={"method": "map"}
    )
    assert "different outputs for the same arguments" in fit.warnings[0]
    assert not fit.converged and not fit.info["rows"]["is_series"]


def write_reservoir(folder, **data):
    (folder / "code.py").write_text(
        "from scipy.signal import lfilter\n\n\ndef f(x, t):\n"
        "    return lfilter([t['c'] * t['k']], [1, t['k'] - 1], x['rain'])\n"
    )
    config = {
        "model": "m1",
        "data": {"path": "flow.csv", "observed": "flow", "time": {"column": "time"}} | data,
        "simulator": {"kind": "python", "function": "code.py:f", "inputs": ["rain"]},
        "parameters": PRIORS,
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | QUICK))
    return folder / "config.yaml"


def daily(table):
    return table.set_axis(pd.date_range("2020-01-01", periods=len(table), tz="UTC", name="time"))


@pytest.mark.slow
def test_days_without_a_gauge_reading_take_their_rain_from_the_weather_file(cli, tmp_path):
    table = daily(record(310))
    table[:300][["flow"]].dropna().to_csv("flow.csv")
    table[["rain"]].to_csv("rain.csv"), table[300:].to_csv("later.csv")
    done = cli("run", write_reservoir(tmp_path, weather={"path": "rain.csv"}), "-o", "out")
    assert done.status == 0 and "series code" in done.out and "Warning" not in done.err
    assert_recovers(jaxcal.load("out"))
    assert cli("predict", "out", "later.csv", "--history").status == 0
    np.testing.assert_allclose(
        pd.read_csv("out/predictions.csv")["mean"], tank(table, TRUTH)[300:], atol=0.03
    )
    assert "must come after" in cli("predict", "out", "rain.csv", "--history").err
    assert "--no-history" in cli("predict", "out", "later.csv").err


def test_a_missing_input_names_its_line_and_an_absent_row_is_noticed(cli, tmp_path):
    table, config = daily(record(60)), write_reservoir(tmp_path)
    table.assign(rain=table["rain"].mask(np.arange(60) == 20)).to_csv("flow.csv")
    done = cli("check", config)
    assert done.status == 2 and "flow.csv, line 22" in done.err and "Fill the gap" in done.err
    table.drop(table.index[20]).to_csv("flow.csv")
    assert "after 2020-01-20T00:00:00+00:00" in cli("check", config).err


def test_series_in_a_file_share_their_stamps_and_are_averaged_apart(cli, tmp_path):
    parts = [daily(record(80, seed, 0)).assign(site=seed) for seed in (1, 2)]
    twice = [part.shift(hours, freq="h") for part in parts for hours in (6, 18)]
    pd.concat(twice).to_csv("flow.csv")
    config = write_reservoir(tmp_path, series="site", average="1d", repeated="first")
    assert "Series: 2, of 80 to 80 rows" in cli("check", config).out
    fit = jaxcal.run(config)
    assert_recovers(fit)
    assert fit.warnings == [] and fit.info["data"]["rows_read"] == 320


@pytest.mark.parametrize("options", [{"emulator": {"runs": 10}}, {"inference": {"max_runs": 300}}])
def test_series_that_differ_only_in_a_label_that_the_code_reads_keep_their_own_runs(options):
    def by_rig(x, theta):
        return theta["a"] * np.cumsum(np.asarray(x["u"])) * np.asarray(x["rig"])

    x = pd.DataFrame({"rig": np.repeat([1.0, 2.0], 8), "u": np.tile(np.linspace(0.2, 1, 8), 2)})
    clean = (2 * x.groupby("rig")["u"].cumsum() * x["rig"]).to_numpy()
    y = clean + np.random.default_rng(0).normal(0, 0.1, 16)
    priors = {"a": {"prior": "normal", "mean": 2, "sd": 0.5}}
    fit = jaxcal.calibrate(by_rig, x, y, priors, series="rig", **options)
    assert fit.predict(x, history=False)["mean"].to_numpy() == pytest.approx(clean, rel=0.01)
