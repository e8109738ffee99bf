"""External programs, tables of runs, executors, and jobs that are killed."""

import json
import os
import shutil
import signal
import sys
import threading
import time

import numpy as np
import pandas as pd
import psutil
import pytest

import jaxcal
from jaxcal.runtime.executors import dask_cluster
from jaxcal.runtime.workspace import Workspace
from tests import cases

PROGRAM = """
import math, os, pathlib, subprocess, sys, time
u, v, a, b = map(float, sys.argv[1:5])
here = pathlib.Path(__file__).parent
with open(here / "calls.log", "a") as log:
    print(*sys.argv[1:], file=log)
count = len((here / "calls.log").read_text().splitlines())
if u == -1:
    sys.exit("the mesh broke")
if u == -2 or ((here / "hang").exists() and count > 8):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
    (here / f"{child.pid}.pid").touch()
    child.wait()
time.sleep(0.4 * (here / "slow").exists())
print("nan" if u == -3 else a * math.exp(-b * u) + 0.5 * v)
"""
COMMAND = (sys.executable, "program.py", "{u}", "{v}", "{a}", "{b}")


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def calls(folder):
    return (
        (folder / "calls.log").read_text().splitlines() if (folder / "calls.log").exists() else []
    )


def run(folder, u, workspace, **options):
    (folder / "program.py").write_text(PROGRAM)
    simulator = cases.program(COMMAND, inputs=("u", "v"), folder=folder, **options)
    thetas = {"a": np.full(len(u), 2.0), "b": np.ones(len(u))}
    return simulator.run(pd.DataFrame({"u": u, "v": 0.0}), thetas, workspace)


def test_failed_runs_are_reported_and_left_out_and_good_ones_never_repeated(tmp_path):
    workspace = Workspace(tmp_path / "work")
    outputs = run(tmp_path, [0, -1, -2, -3, 1], workspace, timeout=4, max_failures=0.9)
    np.testing.assert_allclose(outputs, [2, np.nan, np.nan, np.nan, 2 / np.e])
    assert all(
        text in warning
        for text, warning in zip(("mesh broke", "timeout", "nan"), workspace.warnings, strict=True)
    )
    wait_for(lambda: is_gone(int(next(tmp_path.glob("*.pid")).stem)))
    np.testing.assert_allclose(run(tmp_path, [1, 0], Workspace(tmp_path / "work")), [2 / np.e, 2])
    assert len(calls(tmp_path)) == 5
    with pytest.raises(jaxcal.JaxcalError, match="2 of 3 runs failed"):
        run(tmp_path, [-1, -3, 0.5], Workspace(tmp_path / "work"))


def test_arguments_reach_the_program_as_text(tmp_path):
    script = "import sys; print(len(sys.argv[1]))"
    simulator = cases.program((sys.executable, "-c", script, "$HOME; *", "{u}"), inputs="u")
    assert simulator.run(pd.DataFrame({"u": [1.0]}), {}, Workspace()).tolist() == [8]


@pytest.mark.slow
def test_a_job_killed_twice_resumes_to_the_uninterrupted_result(tmp_path):
    simulator = {"kind": "command", "command": list(COMMAND), "inputs": ["u", "v"]}
    emulator = {"runs": 24, "mean": "interactions"}
    config = cases.write_project(
        tmp_path,
        model="m2",
        simulator=simulator,
        emulator=emulator,
        inference={"method": "metropolis", "warmup": 200, "min_ess": 100},
    )
    (tmp_path / "program.py").write_text(PROGRAM)
    out = tmp_path / "out"

    def kill_when(condition):
        words = [sys.executable, "-m", "jaxcal", "run", config, "--output", out]
        job = psutil.Popen(words, cwd=cases.ROOT, env=os.environ | {"JAXCAL_CACHE": "off"})
        wait_for(lambda: job.poll() is not None or condition())
        family = job.children(recursive=True)
        job.send_signal(signal.SIGKILL)
        assert job.wait() == -signal.SIGKILL
        wait_for(lambda: all(is_gone(child.pid) for child in family), 30)

    (tmp_path / "hang").touch()
    kill_when(lambda: len(list(tmp_path.glob("*.pid"))) >= 1)
    (tmp_path / "hang").unlink()
    kill_when(lambda: (out / "work/draws.sqlite").stat().st_size > 100_000)
    made = len(calls(tmp_path))
    resumed = jaxcal.run(config, output=out)
    assert (
        len(calls(tmp_path)) == made < 24 + 2 + os.cpu_count()
        and "resumed" in resumed.info["notes"][0]
    )
    np.testing.assert_array_equal(resumed.draws["a"], jaxcal.run(config).draws["a"])


def test_changed_data_is_noticed_after_an_interruption(tmp_path, monkeypatch):
    config = cases.write_project(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(jaxcal.Result, "_report", lambda self: 1 / 0)
        jaxcal.run(config, output=tmp_path / "out")
    pd.read_csv(tmp_path / "data.csv").eval("y = y + 0.1").to_csv(
        tmp_path / "data.csv", index=False
    )
    again = jaxcal.run(config, output=tmp_path / "out")
    assert "changed" in again.info["notes"][0]
    np.testing.assert_array_equal(again.draws["a"], jaxcal.run(config).draws["a"])


@pytest.mark.slow
def test_dask_finishes_the_runs_when_a_worker_is_killed(tmp_path):
    from distributed import LocalCluster

    (tmp_path / "slow").touch()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, dask_cluster(cluster.scheduler_address) as executor:
        victim = next(iter(cluster.workers.values())).pid

        def kill():
            wait_for(lambda: len(calls(tmp_path)) >= 4)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill)
        killer.start()
        outputs = run(tmp_path, np.linspace(0, 1, 12), Workspace(tmp_path / "work", executor))
        killer.join()
        assert is_gone(victim)
    np.testing.assert_allclose(outputs, 2 * np.exp(-np.linspace(0, 1, 12)))


@pytest.mark.slow
def test_the_external_program_example():
    table = jaxcal.run(cases.ROOT / "examples/cooling/config.yaml").summary()
    for name, truth in (("h", 12), ("emissivity", 0.7)):
        assert abs(table.loc[name, "mean"] - truth) < 3 * table.loc[name, "sd"] < 0.3 * truth


@pytest.mark.slow
def test_the_table_of_runs_example_and_its_designs(cli, tmp_path):
    shutil.copytree(cases.ROOT / "examples/beam", "beam")
    assert cli("run", "beam/config.yaml", "--output", "out").status == 0
    modulus = json.loads((tmp_path / "out/summary.json").read_text())["parameters"]["modulus"]
    assert abs(modulus["mean"] - 70) < 3 * modulus["sd"] < 9
    assert cli("design", "beam/config.yaml", "--runs", "4", "--output", "next").status == 0
    batch = pd.read_csv("next/design.csv")
    assert (
        list(batch) == ["load", "length", "modulus", "deflection"] and not batch.duplicated().any()
    )
    assert len(batch) == 4 and batch["modulus"].between(62, 78).all()
    (tmp_path / "beam/runs.csv").unlink()
    assert cli("run", "beam/config.yaml").status == 2
    assert cli("design", "beam/config.yaml", "--output", "first").status == 0
    assert np.ptp(pd.read_csv("first/design.csv")["modulus"]) > 27


def test_a_second_job_on_a_folder_in_use_is_refused_and_harms_nothing(cli, tmp_path, monkeypatch):
    config, out = cases.write_project(tmp_path), tmp_path / "out"
    report, others = jaxcal.Result._report, []

    def with_other_jobs(result):
        monkeypatch.setattr(jaxcal.Result, "_report", report)
        others.extend(cli(name, config, "--output", out) for name in ("run", "screen"))
        assert (out / "work/draws.sqlite").exists()
        return report(result)

    monkeypatch.setattr(jaxcal.Result, "_report", with_other_jobs)
    assert jaxcal.run(config, output=out).converged and not (out / "work").exists()
    assert [(own.status, "another job is using" in own.err) for own in others] == [(2, True)] * 2


@pytest.mark.slow
def test_a_job_of_another_kind_leaves_an_interrupted_one_its_progress(tmp_path, monkeypatch):
    config, out = cases.write_project(tmp_path), tmp_path / "out"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(jaxcal.Result, "_report", lambda self: 1 / 0)
        jaxcal.run(config, output=out)
    jaxcal.screen(config, output=out)
    assert "resumed" in jaxcal.run(config, output=out).info["notes"][0]
