"""FMUs of both versions and both interfaces, against FMPy and a closed form."""

import shutil
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
import yaml

import jaxcal
from benchmarks import existing_models
from jaxcal.config.build import build_problem
from jaxcal.config.loading import load_config
from jaxcal.runtime.workspace import Workspace
from tests import cases, fmus

THETA = {"air_capacity": 0.8, "wall_capacity": 12.0, "to_walls": 350.0, "to_outside": 70.0}
ONE = {name: [value] for name, value in THETA.items()}
KINDS = [(version, face) for version in (2, 3) for face in ("co_simulation", "model_exchange")]
PRIORS = {
    name: {"prior": "lognormal", "median": start, "sigma": 0.5}
    for name, start in fmus.PARAMETERS.items()
}


def rows(seconds):
    heat = 2000.0 * (seconds // 14_000 % 2 == 0)
    outside = 5 - 6 * np.cos(seconds / 9000)
    return pd.DataFrame({"seconds": seconds, "heat": heat, "outside": outside, "boost": 0.0})


UNEVEN = rows(np.cumsum(np.random.default_rng(0).uniform(20, 3000, 40)))


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    return fmus.library(tmp_path_factory.mktemp("room"))


@pytest.fixture
def room(binary, tmp_path):
    def make(version=2, steps_vary=True, platform=None, **keys):
        path = fmus.packed(tmp_path / "room.fmu", binary, version, steps_vary, platform)
        given = {"inputs": ["heat", "outside", "boost"], "axis": "seconds"} | keys
        return jaxcal.FMUSimulator(path=path, **given)

    return make


def by_fmpy(simulator, table, theta, interval):
    signals = table.astype({"boost": np.int32}).rename(columns={"seconds": "time"})
    found = fmpy.simulate_fmu(
        str(simulator.path),
        validate=False,
        fmi_type=simulator.interface.title().replace("_", ""),
        start_values=theta,
        input=signals.to_records(index=False),
        stop_time=table["seconds"].iloc[-1],
        output_interval=interval,
        relative_tolerance=1e-9,
    )
    return np.interp(table["seconds"], found["time"], found["temperature"])


@pytest.mark.parametrize(("version", "interface"), KINDS)
def test_an_fmu_gives_what_fmpy_and_the_closed_form_do(room, version, interface):
    simulator = room(version, interface=interface)
    found, warnings = cases.simulated(simulator, UNEVEN, ONE, "temperature", "loss")
    exact = fmus.twin(UNEVEN, THETA)
    tolerance = 2e-3 if interface == "co_simulation" else 2e-5  # the FMU's own Euler steps
    np.testing.assert_allclose(found[0, 0], exact["temperature"], atol=tolerance)
    np.testing.assert_allclose(found[0, 1], exact["loss"], atol=100 * tolerance)
    assert not warnings

    # With an event of the states, and a whole-number input. FMPy holds an input through a step.
    table = rows(np.cumsum(np.resize([60.0, 1500, 420, 2400], 40)))
    table = table.assign(boost=np.arange(40) // 9, outside=3.0)
    found, _ = cases.simulated(simulator, table, ONE | {"limit": [18.5]}, "temperature")
    expected = by_fmpy(simulator, table, THETA | {"limit": 18.5}, 60)
    assert expected[2] > 18 and expected[3:].max() < 18.5 and expected[3] < 17  # it has tripped
    np.testing.assert_allclose(found[0, 0], expected, atol=1e-4)


def test_equal_steps_arrays_and_rows_in_any_order(room):
    found, _ = cases.simulated(room(steps_vary=False), UNEVEN, ONE, "temperature")
    np.testing.assert_allclose(found[0, 0], fmus.twin(UNEVEN, THETA)["temperature"], atol=0.08)
    shuffled = UNEVEN.sample(frac=1, random_state=0)
    gains = ONE | {"gains": [[100, 200]]}
    found, _ = cases.simulated(room(3, inputs=[]), shuffled, gains, "temperature")
    exact = fmus.twin(UNEVEN.assign(heat=500.0, outside=5.0), THETA)["temperature"]
    np.testing.assert_allclose(found[0, 0], exact[shuffled.index], atol=2e-3)


@pytest.mark.parametrize(("version", "interface"), KINDS[::3])
def test_a_crash_a_hang_or_an_error_is_one_failed_run(room, version, interface, tmp_path):
    simulator = room(version, interface=interface, timeout=2, max_failures=1)
    thetas = {"fault": [0, 1, 2, 3, 4]}
    found, warnings = cases.simulated(simulator, UNEVEN, thetas, "made", folder=tmp_path / "work")
    np.testing.assert_array_equal(found[:, 0, 0], [1, np.nan, np.nan, np.nan, 1])  # no shared state
    for words, warning in zip(("crashed", "timeout", "boiler burst"), warnings, strict=True):
        assert words in warning
    assert len(list(tmp_path.glob("work/runs/*/jaxcal_run.json"))) == 3


@pytest.mark.parametrize(
    ("keys", "priors", "message"),
    [
        ({"platform": "win64"}, {}, r"no binary for this machine \(.*\), only for win64"),
        ({}, {"to_wall": 1.0}, "has no parameter 'to_wall'. Did you mean 'to_walls'"),
        ({}, {"wall": 1.0}, "'wall' is no parameter of room.fmu, since its causality is local"),
        ({"inputs": ["heat", "loss"]}, {}, "simulator.inputs: 'loss' is no input"),
        ({"axis": "loss"}, {}, "'loss' falls from .* set data.series"),
        ({"start": 9000}, {}, "simulator.start: 9000 s is after the first row"),
    ],
)
def test_a_fault_is_named_before_any_run(room, keys, priors, message):
    table = UNEVEN.assign(**fmus.twin(UNEVEN, THETA))
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.calibrate(room(**keys), table, "temperature", PRIORS | priors)


def test_init_writes_a_config_from_the_description(room, cli):
    room(3)
    assert cli("init", "new", "--from", "room.fmu").status == 0
    text = Path("new/config.yaml").read_text()
    config = yaml.safe_load(text)
    assert config["model"] == "m1" and "# W/K; film model: m4" in text and "# fault: 0.0" in text
    assert config["parameters"]["to_outside"] == {"prior": "uniform", "bounds": [10, 400]}
    assert config["parameters"]["wall_capacity"]["bounds"] == [0, None]
    assert "gains[1]" in config["parameters"]
    header = pd.read_csv("new/measurements.csv").columns
    assert list(header[:3]) == ["seconds", "heat [W]", "outside [degC]"]
    table = UNEVEN.assign(**fmus.twin(UNEVEN, THETA), made=1.0)
    table.set_axis(header, axis=1).to_csv("new/measurements.csv", index=False)
    done = cli("check", "new/config.yaml", "--set", "simulator.inputs=[heat, outside]")
    assert done.status == 0 and "an FMU for co-simulation (FMI 3.0)" in done.out
    assert "has the input boost, which stays at its start value" in done.err
    assert f"{table['temperature'].max():.4f}" in done.out  # so K was only a label
    Path("broken.fmu").write_text("not an archive")
    assert "damaged, or not an FMU" in cli("init", "other", "--from", "broken.fmu").err


def test_stamps_are_counted_from_each_series_own_start(room, tmp_path):
    even = rows(np.arange(0, 40_000, 1800.0))
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(even["seconds"], "s")
    days = [even.assign(time=stamps + pd.Timedelta(days=day), day=day) for day in (0, 5)]
    exact = fmus.twin(even, THETA)["temperature"]
    pd.concat(days).assign(temperature=np.tile(exact, 2)).to_csv(tmp_path / "data.csv", index=False)
    simulator = room(axis="time").model_dump(mode="json", exclude_defaults=True) | {"kind": "fmu"}
    config = {
        "model": "m2",
        "data": {"path": tmp_path / "data.csv", "observed": "temperature", "series": "day"},
        "simulator": simulator,
        "parameters": THETA | {"to_walls": PRIORS["to_walls"]},
    }
    problem = build_problem(load_config(config), Workspace())
    thetas = {name: np.array(values) for name, values in ONE.items()}
    (table,) = problem.simulator.run_whole(problem.data.inputs, thetas, Workspace())
    np.testing.assert_allclose(table["temperature"], np.tile(exact, 2), atol=2e-3)
    np.testing.assert_allclose(table["loss"], np.tile(fmus.twin(even, THETA)["loss"], 2), atol=0.2)


@pytest.mark.slow
def test_the_example_calibrates_to_the_posterior_of_its_twin(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert cli("init", "room", "--example", "room").status == 0
    found = existing_models.room_against_twin(Path("room"))
    assert found["converged"] and found["runs"] <= 300
    assert found["mean, in sd"] < 0.15 and found["sd"] < 0.12
    assert not list(tmp_path.glob("jaxcal-fmu-*"))  # the workers' copies

    later = pd.read_csv("room/measurements.csv").eval("heat = heat / 2")[:9]
    with pytest.raises(jaxcal.InputError, match="not trusted"):
        jaxcal.load("room/out", trust=False).predict(later, history=False)
    shutil.move("room/room.fmu", "moved.fmu")
    assert len(jaxcal.load("room/out").predict("room/measurements.csv", history=False)) == 73
    moved = jaxcal.FMUSimulator(path="moved.fmu", inputs=["heat", "outside"], axis="seconds")
    fit = jaxcal.load("room/out", simulator=moved, trust=False)
    exact = fmus.twin(later, fit.summary()["mean"], opening=np.inf)["temperature"]
    np.testing.assert_allclose(fit.predict(later, history=False, draws=8)["mean"], exact, atol=0.03)
