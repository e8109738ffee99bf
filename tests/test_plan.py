"""The plan follows from the sizes and the cost of a call, and the clock decides nothing else."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal
from jaxcal.inference.routes import ROUTES
from jaxcal.plan import OutputSizes, Sizes, plan_for, sizes_of
from jaxcal.runtime.compute import Hardware
from jaxcal.runtime.executors import LocalProcesses
from jaxcal.spending import Demand
from tests import cases

FEW = Demand(unknowns=3, parameters=2, calls_a_run=1, is_compiled=False)
SMALL = Sizes((OutputSizes("y", 50, False, False),), 3, 2, False, True, "", 16 * 10**9, FEW)
DENSE = (OutputSizes("y", 1000, True, False),)
MANY_RUNS = {"emulator": "whole runs", "emulator_runs": 500}


def routes(sizes, seconds=0.0, **inference):
    return [route.name for route in plan_for(sizes, seconds, jaxcal.Inference(**inference)).routes]


@pytest.mark.parametrize(
    ("changes", "seconds", "expected"),
    [
        ({}, 0, ["tempered", "hamiltonian", "smc"]),
        ({"is_compiled": False}, 1e-4, ["tempered", "smc"]),
        ({"is_compiled": False}, 0.01, ["learnt", "tempered", "smc"]),
        ({"emulator": "whole runs"}, 60, ["tempered", "hamiltonian", "smc"]),
        (MANY_RUNS, 60, ["sketched", "tempered", "hamiltonian", "smc"]),
        (MANY_RUNS | {"unknowns": 20}, 60, ["sketched", "hamiltonian", "smc"]),
        (MANY_RUNS | {"outputs": DENSE}, 60, ["learnt", "tempered", "smc"]),
        ({"outputs": DENSE}, 0, ["learnt", "tempered", "smc"]),
        ({"unknowns": 20}, 0, ["hamiltonian", "smc"]),
        ({"unknowns": 20, "outputs": DENSE}, 0, ["learnt", "hamiltonian"]),
        ({"unknowns": 200}, 0, ["hamiltonian"]),
        ({"unknowns": 200, "outputs": DENSE}, 0, ["near_mode", "hamiltonian"]),
    ],
)
def test_the_routes_follow_from_the_sizes_and_the_cost(changes, seconds, expected):
    assert routes(SMALL._replace(**changes), seconds) == expected


WITH_GPU = SMALL._replace(hardware=Hardware(("cpu", "gpu")))
LARGE = (OutputSizes("y", 4000, True, False),)


@pytest.mark.parametrize(
    ("changes", "seconds", "device", "schedule"),
    [
        ({}, 0, "cpu", "narrow"),
        ({"outputs": DENSE, "emulator": "a few runs"}, 0, "cpu", "narrow"),
        ({"outputs": LARGE}, 0, "gpu", "wide"),
        ({"outputs": (OutputSizes("y", 1000, True, True),)}, 0, "gpu", "wide"),
        ({"outputs": (OutputSizes("y", 10**6, False, False),)}, 0, "gpu", "wide"),
        ({}, 0.01, "cpu", "narrow"),
        ({"demand": FEW._replace(is_compiled=True)}, 2e-4, "cpu", "narrow"),
        ({"demand": FEW._replace(is_compiled=True)}, 0.01, "gpu", "wide"),
        ({"outputs": LARGE, "hardware": Hardware()}, 0, "cpu", "narrow"),
        ({"hardware": Hardware(("gpu",), is_chosen=True)}, 0, "gpu", "wide"),
        ({"hardware": Hardware(schedule="wide")}, 0, "cpu", "wide"),
        ({"hardware": Hardware(("gpu",), True, "narrow")}, 0, "gpu", "narrow"),
    ],
)
def test_a_gpu_is_taken_only_for_work_that_outlasts_its_start(changes, seconds, device, schedule):
    plan = plan_for(WITH_GPU._replace(**changes), seconds, jaxcal.Inference())
    assert (plan.device.name, plan.schedule.name) == (device, schedule)


OUTPUTS = st.builds(OutputSizes, st.text(), st.integers(1, 10**6), st.booleans(), st.booleans())


@given(
    outputs=st.lists(OUTPUTS, min_size=1, max_size=3, unique_by=lambda output: output.name),
    unknowns=st.integers(1, 2000),
    switches=st.tuples(st.booleans(), st.booleans()),
    emulator=st.sampled_from(["", "rows", "a few runs", "whole runs"]),
    seconds=st.sampled_from([0, 1e-3, 60]),
    method=st.sampled_from(["auto", "independence", "nuts", "smc", "metropolis"]),
)
def test_every_plan_ends_in_a_route_that_does_not_give_up(
    outputs, unknowns, switches, emulator, seconds, method
):
    sizes = Sizes(tuple(outputs), unknowns, unknowns, *switches, emulator, 10**10, FEW)
    plan = plan_for(sizes, seconds, jaxcal.Inference(method=method))
    assert all(route.name in ROUTES and route.reason for route in plan.routes)
    assert plan.routes[-1].name not in ("learnt", "near_mode", "sketched")
    assert plan.search.starts >= 2 and len(plan.solvers) == len(outputs)


@pytest.mark.parametrize(
    ("rows", "memory", "solver"),
    [(5000, 1e10, "exact"), (5001, 1e10, "linear"), (4000, 1e9, "linear")],
)
def test_a_dense_covariance_is_factorised_while_that_is_affordable(rows, memory, solver):
    sizes = SMALL._replace(outputs=(OutputSizes("y", rows, True, False),), memory_bytes=memory)
    assert plan_for(sizes, 0, jaxcal.Inference()).solvers["y"].name == solver


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize(
    "settings",
    [
        {
            "noise": jaxcal.Noise(kind="correlated"),
            "discrepancy": jaxcal.Discrepancy(isotropic=False),
        },
        {"emulator": jaxcal.Emulator(runs=24, mean="linear", hyperparameters="sampled")},
    ],
)
def test_the_unknowns_are_counted_before_any_fit(settings):
    problem = cases.problem(**settings)
    assert sizes_of(problem).unknowns == len(cases.assembled(problem).space.names)


def test_a_declared_cost_decides_and_is_printed(cli, tmp_path):
    config = cases.write_project(tmp_path)
    assert (
        "Route 1: tempered, since" in cli("check", config, "--set", "inference.run_seconds=0").out
    )
    shown = cli("check", config, "--set", "inference.run_seconds=0.04").out
    assert "Route 1: learnt, since the code is slow" in shown and "declared to take 0.04 s" in shown
    assert "Solver for y: exact" in shown and "Search: 256 points" in shown


def test_the_start_of_workers_is_not_timed_as_a_programs_cost(cli, tmp_path, monkeypatch):
    cli("init", tmp_path / "sewer", "--example", "sewer")
    monkeypatch.setattr(LocalProcesses, "submit", lambda *_: pytest.fail("a worker was started"))
    shown = cli("check", tmp_path / "sewer" / "config.yaml")
    assert "A call of the simulator took" in shown.out + shown.err


def test_a_repeated_job_keeps_its_route_though_the_machine_is_now_slow(tmp_path, monkeypatch):
    config, output = cases.write_project(tmp_path), tmp_path / "out"
    monkeypatch.setattr("jaxcal.cost._timed", lambda *_: 1e-5)
    first = jaxcal.run(config, output=output)
    monkeypatch.setattr("jaxcal.cost._timed", lambda *_: 0.01)
    again, elsewhere = jaxcal.run(config, output=output), jaxcal.run(config)
    summary = json.loads((output / "summary.json").read_text())
    assert summary["plan"] == first.info["plan"] and summary["cost"]["run_seconds"] == 1e-5
    np.testing.assert_array_equal(again.draws["a"], first.draws["a"])
    assert (summary["route"], elsewhere.info["route"]) == ("tempered", "learnt")
    assert jaxcal.load(output)._fit.problem.run_seconds == 1e-5


def test_a_brief_plan_has_one_sure_route_and_fewer_draws_unless_the_user_set_them():
    def brief(**keys):
        inference = jaxcal.Inference(**keys)
        return plan_for(SMALL._replace(outputs=DENSE), 0, inference).brief(inference)

    assert [route.name for route in brief().routes] == ["learnt", "tempered"]
    assert brief().most_draws == 2000
    assert brief(max_draws=50_000).most_draws == 50_000
