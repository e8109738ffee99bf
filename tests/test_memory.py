"""Where a code with memory starts: its warm-up, and a time that starts again."""

import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import jaxcal
from tests import cases

STORE = """
import numpy as np
from scipy.signal import lfilter

def f(x, theta):
    return lfilter([theta["k"]], [1, theta["k"] - 1], np.asarray(x["rain"]))

def afresh(x, theta):
    return f(x, theta) + 9 * (1 - theta["k"]) ** np.arange(len(x["rain"]))
"""
START = "2013-01-01"


def river():
    rng, days = np.random.default_rng(0), pd.date_range("2012-01-01", "2013-08-31", name="time")
    rain = rng.exponential(8, len(days)) * (rng.random(len(days)) < 0.3)
    flow = lfilter([0.02], [1, -0.98], rain) + rng.normal(0, 0.05, len(days))
    return pd.DataFrame({"rain": rain, "flow": flow}, days.tz_localize("UTC"))


def calibrated(folder, table, function="f", model="m1", **data):
    (folder / "store.py").write_text(STORE)
    table.to_csv(folder / "flow.csv")
    simulator = {"kind": "python", "function": f"{folder}/store.py:{function}", "inputs": ["rain"]}
    config = {
        "model": model,
        "data": {"path": folder / "flow.csv", "observed": "flow"} | data,
        "simulator": simulator,
        "parameters": {"k": {"prior": "uniform", "bounds": [0.005, 0.1]}},
        "emulator": {"runs": 16},
        "inference": {"method": "map"},
    }
    return jaxcal.run(config)


def assert_rate(fit):
    assert fit.converged and fit.summary().loc["k", "mean"] == pytest.approx(0.02, abs=5e-4)


@pytest.mark.parametrize("model", ["m1", pytest.param("m2", marks=pytest.mark.slow)])
def test_rows_before_the_start_warm_the_code_up_and_are_not_fitted(model, tmp_path):
    table = river()
    table.loc[:"2012", "flow"] = 100.0
    fit = calibrated(tmp_path, table, model=model, start=START)
    assert_rate(fit)
    assert fit.info["data"]["rows_used"] == 243 and "366 earlier rows" in fit.info["notes"][0]


@pytest.mark.parametrize("data", [{}, {"start": START}], ids=str)
def test_weather_from_before_the_first_measurement_does_too(data, tmp_path):
    river()[["rain"]].to_csv(tmp_path / "rain.csv")
    weather = {"path": tmp_path / "rain.csv"}
    assert_rate(calibrated(tmp_path, river()["2013":][["flow"]], weather=weather, **data))


def test_each_series_is_warmed_up_and_averaged_as_its_other_rows_are(tmp_path):
    halves = [
        river().assign(site=site).shift(hours, freq="h") for site in "ab" for hours in (6, 18)
    ]
    assert_rate(calibrated(tmp_path, pd.concat(halves), start=START, series="site", average="1d"))


@cases.expects("explains nothing", "spread of", "heavy tails", "reaches below", "piles up")
def test_a_gap_ends_the_warm_up_and_is_named_if_little_is_left(tmp_path):
    table = river()
    table.loc["2012-01-20", "rain"] = np.nan
    fit = calibrated(tmp_path, table, start=START)
    assert_rate(fit)
    assert not fit.warnings
    with pytest.warns(jaxcal.JaxcalWarning, match="leaves 11 of 364 earlier rows"):
        calibrated(tmp_path, table.drop(table.loc["2012-12-20":"2012-12-20"].index), start=START)


@pytest.mark.parametrize("data", [{}, {"warm_up": 0}], ids=str)
def test_a_code_that_sets_its_own_first_state_still_starts_at_the_start(data, tmp_path):
    table = river()
    rain = table["2013":]["rain"].to_numpy()
    clean = lfilter([0.02], [1, -0.98], rain) + 9 * 0.98 ** np.arange(len(rain))
    table.loc["2013":, "flow"] = np.random.default_rng(1).normal(clean, 0.05)
    fit = calibrated(tmp_path, table, "afresh", start=START, **data)
    assert_rate(fit)
    assert any("left out after all" in note for note in fit.info["notes"]) == (not data)


@pytest.mark.parametrize("history", ["--history", "--no-history"])
def test_a_prediction_from_a_start_is_warmed_up_too(history, cli, tmp_path):
    calibrated(tmp_path, river(), end="2012-12-31").save("out", report=False)
    assert cli("predict", "out", "flow.csv", "--set", "data.start=2013-06-01", history).status == 0
    found = pd.read_csv("out/predictions.csv")
    assert len(found) == 92 and abs(found["mean"] - found["observed"]).max() < 0.25


def by_odeint(x, theta):
    return odeint(lambda c, t, k: -k * c, 10.0, x["clock"], theta["k"])


def by_steps(x, theta):
    return 10 * np.cumprod(np.exp(-theta["k"] * (np.arange(len(x["day"])) > 0)))


def by_stamps(x, theta):
    return 10 * np.exp(
        -theta["k"] * np.cumsum(np.diff(x["time"], prepend=x["time"][0]) > -1) + theta["k"]
    )


def by_scipy(x, theta):
    times = np.asarray(x["clock"])
    return solve_ivp(lambda t, c: -theta["k"] * c, (0, 9), [10.0], t_eval=times).y[0]


T = np.tile(np.arange(9.0), 3)
DECAYED = np.random.default_rng(2).normal(10 * np.exp(-0.3 * T), 0.2)
RATE, MAP = {"k": {"prior": "uniform", "bounds": [0.01, 2]}}, {"inference": {"method": "map"}}
STAMPS = pd.to_datetime(T, unit="h", utc=True)


@cases.expects("")  # whatever else is said of the wrong fit
@pytest.mark.parametrize(
    ("code", "x", "emulator"),
    [
        pytest.param(by_odeint, {"clock": T}, None, marks=pytest.mark.slow),
        (by_steps, {"day": T, "number": np.arange(27)}, None),
        (by_stamps, {"time": STAMPS}, None),
        pytest.param(by_steps, {"day": T}, {"runs": 12}, marks=pytest.mark.slow),
    ],
)
def test_a_time_that_starts_again_is_named_and_series_mends_it(code, x, emulator):
    x = x | {"run": np.repeat(list("abc"), 9)}
    stacked = jaxcal.calibrate(code, x, DECAYED, RATE, emulator=emulator, **MAP)
    named = [own for own in stacked.warnings if f"'{next(iter(x))}' starts again" in own]
    assert not stacked.converged and "data.series" in named[0]
    fit = jaxcal.calibrate(code, x, DECAYED, RATE, series="run", **MAP)
    assert fit.converged and not any("starts again" in own for own in fit.warnings)
    assert fit.summary().loc["k", "mean"] == pytest.approx(0.298, abs=0.002)


def test_a_solver_that_refuses_such_a_time_gets_the_same_advice():
    with pytest.raises(jaxcal.InputError, match=r"'clock' starts again.*data.series"):
        jaxcal.calibrate(by_scipy, {"clock": T}, DECAYED, RATE)


def heated(x, theta):
    return lfilter([theta["k"]], [1, theta["k"] - 1], np.sin(x["hour"] * np.pi / 12))


def heated_in_time(x, theta):
    state, states = 0.0, []
    for step, hour in zip(np.diff(x["t"], prepend=-1), x["hour"], strict=True):
        states.append(state := state + theta["k"] * step * (np.sin(hour * np.pi / 12) - state))
    return np.array(states)


@pytest.mark.parametrize("code", [heated, heated_in_time])
def test_the_hour_of_the_day_is_no_such_time(code):
    x = {"hour": np.arange(72.0) % 24} | ({"t": np.arange(72.0)} if code is heated_in_time else {})
    y = np.random.default_rng(0).normal(code(x, {"k": 0.3}), 0.02)
    fit = jaxcal.calibrate(code, x, y, {"k": {"prior": "uniform", "bounds": [0.01, 1]}}, **MAP)
    assert fit.converged and not fit.warnings
