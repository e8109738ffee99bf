"""A budget of runs is kept, the count of calls is true, and the cost is known beforehand."""

import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal
from jaxcal.runtime.executors import dask_cluster
from jaxcal.spending import Demand, spending_for
from tests import cases

T = np.linspace(0.1, 3, 30)
Y = 2 * np.exp(-1.3 * T) + np.random.default_rng(1).normal(0, 0.02, len(T))
PRIORS = {
    "a": {"prior": "uniform", "bounds": [1, 3]},
    "b": {"prior": "uniform", "bounds": [0.5, 2]},
}
SHORT = cases.expects(
    "Not converged", "beyond the runs", "wider than the code", "is poor", "cannot be stored"
)
# Each call adds its arguments to a file, so that calls in any process are counted.
LOGGED = """
import numpy as np

def decay(x, theta):
    with open(LOG, "a") as log:
        print(len(x["t"]), x["t"][0], repr(theta["a"]), repr(theta["b"]), file=log)
    return float(theta["a"]) * np.exp(-float(theta["b"]) * np.asarray(x["t"]))
"""
PROGRAM = """
import math, sys
a, b = map(float, sys.argv[1:])
with open(LOG, "a") as log:
    print(a, b, file=log)
if 0 < int(a * 1e7) % 10 < 2:
    sys.exit("the solver diverged")
print("t,y", *(f"{t / 10},{a * math.exp(-b * t / 10):.4g}" for t in range(32)), sep="\\n")
"""


class Counted:
    def __init__(self):
        self.calls = 0

    def __call__(self, x, theta):
        self.calls += 1
        return float(theta["a"]) * np.exp(-float(theta["b"]) * np.asarray(x["t"]))


def config_in(folder, program=False, **inference):
    pd.DataFrame({"t": T.round(1), "y": Y}).to_csv(folder / "field.csv", index=False)
    log = folder / "calls.txt"
    (folder / "code.py").write_text(f"LOG = {str(log)!r}" + (PROGRAM if program else LOGGED))
    simulator = {"kind": "python", "function": f"{folder / 'code.py'}:decay", "inputs": ["t"]}
    if program:
        command = [sys.executable, "-IS", str(folder / "code.py"), "{a}", "{b}"]
        simulator = {"kind": "command", "command": command, "axis": "t"}
    data = {"path": str(folder / "field.csv"), "observed": "y"}
    return {"model": "m1", "data": data, "simulator": simulator, "parameters": PRIORS} | {
        "inference": {"min_ess": 100} | inference
    }


def calls_in(folder):
    return (folder / "calls.txt").read_text().splitlines()


@given(
    demand=st.builds(
        Demand, st.integers(1, 50), st.integers(1, 1000), st.integers(1, 99), st.booleans()
    ),
    seconds=st.sampled_from([0, 1e-4, 0.01, 60]),
    budget=st.none() | st.integers(1, 10**8),
)
def test_a_plan_keeps_to_its_budget_and_never_waits_long_for_an_exact_answer(
    demand, seconds, budget
):
    spending = spending_for(demand, seconds, jaxcal.Inference(max_runs=budget))
    if budget:
        assert spending.expected_calls <= spending.most_calls <= budget
    if spending.is_in_waves:
        assert spending.most_calls and (spending.name == "ensemble") == (demand.parameters > 20)
    elif not (demand.is_compiled or budget):
        assert spending.expected_calls * seconds <= 600 and (spending.most_calls or not seconds)


@SHORT
@pytest.mark.parametrize(
    "options",
    [
        {"inference": {"method": "map"}},
        {"inference": {"method": "map", "max_runs": 14}},
        {
            "inference": {"method": "map", "max_runs": 20},
            "emulator": {"mean": "linear", "starts": 1},
        },
        {"inference": {"method": "map", "max_runs": 20}, "emulator": {"over": "parameters"}},
        pytest.param({"inference": {"method": "nuts", "max_runs": 150}}, marks=pytest.mark.slow),
    ],
    ids=["no budget", "a tiny one", "rows", "whole runs", "nuts"],
)
def test_the_reported_calls_are_those_that_the_code_counts(options, tmp_path):
    code = Counted()
    fit = jaxcal.calibrate(code, {"t": T}, Y, PRIORS, **options)
    assert fit.info["simulator_calls"] == code.calls
    if budget := options["inference"].get("max_runs"):
        fit.save(tmp_path)
        assert fit.info["simulator_calls"] == code.calls <= budget


@cases.expects("Not converged", "beyond the runs")
def test_each_series_is_a_call():
    def cumulative(x, theta):
        return np.cumsum(code(x, theta))

    code = Counted()
    x = {"t": T, "unit": np.repeat(["p", "q", "r"], 10)}
    y = Y.reshape(3, 10).cumsum(axis=1).ravel()
    inference = {"max_runs": 80, "method": "map"}
    fit = jaxcal.calibrate(cumulative, x, y, PRIORS, series="unit", inference=inference)
    assert 77 < fit.info["simulator_calls"] == code.calls <= 80


def test_a_budget_too_small_for_any_answer_is_refused_with_one_that_would_do():
    code = Counted()
    with pytest.raises(jaxcal.InputError, match=r"max_runs: 8 calls are too few.*at least \d+"):
        jaxcal.calibrate(code, {"t": T}, Y, PRIORS, inference={"max_runs": 8})
    assert code.calls <= 8


def test_the_count_of_a_job_includes_its_report(tmp_path):
    jaxcal.run(config_in(tmp_path, method="map"), output=tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["simulator_calls"], summary["accuracy"]) == (len(calls_in(tmp_path)), "exact")


def test_a_spent_budget_says_what_it_needs_and_a_larger_one_repeats_no_run(tmp_path):
    with pytest.warns(jaxcal.JaxcalWarning) as said:
        short = jaxcal.run(config_in(tmp_path, max_runs=45), output=tmp_path / "out")
    assert any("budget of 45 runs was spent" in str(warning.message) for warning in said)
    assert not jaxcal.load(tmp_path / "out").converged and len(calls_in(tmp_path)) == 45
    assert short.info["accuracy"] == "approximate"
    budget = 45 + short.info["waves"]["more_runs"]
    whole = jaxcal.run(config_in(tmp_path, max_runs=budget), output=tmp_path / "out")
    calls = calls_in(tmp_path)
    assert whole.converged and whole.info["accuracy"] == "checked"
    assert whole.info["simulator_calls"] == len(calls) <= budget
    assert len(set(calls)) == len(calls) - 1, "one trial is repeated, to see if the code is random"
    assert whole.info["cost"]["run_seconds"] > 0


@pytest.mark.slow
@cases.expects("failed run", "More runs failed")
def test_a_program_that_prints_four_digits_and_sometimes_fails_resumes_after_a_kill(
    tmp_path, monkeypatch
):
    config = config_in(tmp_path, program=True, max_runs=200)
    with monkeypatch.context() as patch:
        patch.setattr("jaxcal.calibration.waves.rounds.check_of", lambda *_: sys.exit("killed"))
        with pytest.raises(SystemExit):
            jaxcal.run(config, output=tmp_path / "out")
    fit = jaxcal.run(config, output=tmp_path / "out")
    calls = calls_in(tmp_path)
    assert fit.converged and fit.info["simulator_calls"] == len(calls) == len(set(calls))
    exact = jaxcal.calibrate(Counted(), {"t": T.round(1)}, Y, PRIORS).summary()
    assert (abs(fit.summary()["mean"] - exact["mean"]) < 0.3 * exact["sd"]).all()


@cases.expects("Not converged")
def test_an_exact_route_that_overruns_its_forecast_gives_way_to_waves(monkeypatch):
    monkeypatch.setattr("jaxcal.spending._EXACT_RUNS", {"slow": (1, 0), "quick": (1, 0)})
    code = Counted()
    fit = jaxcal.calibrate(code, {"t": T}, Y, PRIORS, inference={"max_runs": 600, "min_ess": 100})
    assert fit.converged and fit.info["simulator_calls"] == code.calls <= 600
    assert "an exact route had not finished" in fit.info["plan"]["runs"]["reason"]


@pytest.mark.slow
def test_the_example_says_its_cost_and_keeps_to_it(cli):
    shutil.copytree(cases.ROOT / "examples/house", "house")
    forecast = cli("check", "house/config.yaml", "--set", "inference.max_runs=null").out
    assert "an exact route would take" in forecast and "Expect about 300 calls" in forecast
    assert "They take 5 hours" in forecast
    done = cli("run", "house/config.yaml", "--output", "out")
    fit = jaxcal.load("out")
    assert done.status == 0 and not fit.warnings and fit.info["simulator_calls"] <= 400
    truth = pd.Series({"inner": 0.8, "outer": 0.12, "radiator": 0.3, "aperture": 4})
    table = fit.summary().loc[truth.index]
    assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()
    assert {"theta", "misfit", "check"} <= fit.figures().keys()


@pytest.mark.slow
def test_waves_on_dask_make_the_same_runs_as_local_ones(tmp_path):
    from distributed import LocalCluster

    local = jaxcal.run(config_in(tmp_path, max_runs=150))
    made = calls_in(tmp_path)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster:
        with dask_cluster(cluster.scheduler_address) as executor:
            remote = jaxcal.run(config_in(tmp_path, max_runs=150), executor=executor)
        tasks = sum(
            prefix.state_counts["memory"] for prefix in cluster.scheduler.task_prefixes.values()
        )
    assert sorted(calls_in(tmp_path)[len(made) :]) == sorted(made)
    assert remote.converged and tasks >= remote.info["waves"]["runs"]
    np.testing.assert_array_equal(remote.draws["a"], local.draws["a"])
