"""A user's own kind of simulator, on the public seam alone."""

import os
import sys
import time
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal import catalogue
from jaxcal.simulators.base import Restoring
from tests import cases

TANK = """
import numpy as np
import jaxcal


class Tank(jaxcal.Simulator):
    start: float = 0.0

    def simulate(self, run):
        (run.folder / "ran").touch()
        return {"level": self.start + run.theta["share"] * np.cumsum(run.x["rain"])}

    def parameters(self):
        return {"share": "m/mm"}
"""
RAIN = pd.DataFrame({"rain": [1.0, 0, 3, 2, 0, 1]})
LEVELS = 2 + 0.5 * RAIN["rain"].cumsum() + np.resize([0.05, -0.05], 6)
PRIOR = {"share": {"prior": "normal", "mean": 0, "sd": 10}}


@pytest.fixture
def config(tmp_path):
    (tmp_path / "tank.py").write_text(TANK)
    RAIN.assign(level=LEVELS).to_csv(tmp_path / "data.csv", index=False)
    return {
        "model": "m1",
        "data": {"path": tmp_path / "data.csv", "observed": "level"},
        "simulator": {"kind": f"{tmp_path}/tank.py:Tank", "inputs": "rain", "start": 2},
        "parameters": PRIOR,
        "noise": {"sd": 0.05},
        "inference": {"max_runs": 100, "method": "map"},
    }


@pytest.mark.slow
def test_a_kind_of_ones_own_is_calibrated_stored_and_trusted(config, tmp_path):
    fit = jaxcal.run(config)
    totals = RAIN["rain"].cumsum()
    best = totals @ (LEVELS - 2) / (totals @ totals)
    assert fit.summary().loc["share", "mean"] == pytest.approx(best, abs=5e-4)
    folder = fit.save(tmp_path / "out", report=False)
    (tmp_path / "tank.py").unlink()
    options = {"history": False, "draws": 8, "simulator": {"start": 7}}
    with pytest.raises(jaxcal.InputError, match="not trusted"):
        jaxcal.load(folder, trust=False).predict(RAIN[:3], **options)
    found = jaxcal.load(folder).predict(RAIN[:3], **options)["mean"]
    np.testing.assert_allclose(found, 7 + best * totals[:3], atol=0.01)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"simulator.strat": 1}, "simulator.strat: unknown key 'strat'. Did you mean 'start'"),
        ({"simulator.start": "full"}, "simulator.start: must be a valid number"),
        ({"parameters.shares": 1}, "no such parameter. Did you mean 'share'"),
    ],
)
def test_its_keys_and_parameters_are_checked(config, overrides, message):
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.run(config, overrides=overrides)


def test_a_crash_a_hang_or_an_exception_is_one_failed_run():
    class Wells(jaxcal.Simulator):
        def simulate(self, run):
            case = run.theta["case"]
            if case == 1:
                os.abort()
            time.sleep(100 * (case == 2))
            run.execute(["sh", "-c", f"echo dry >&2; exit {int(case == 3)}"])
            return {"t": [0, 2], "y": [0, 1 / (case - 4)]}

    simulator = Wells(axis="t", timeout=3, max_failures=1)
    found, warnings = cases.simulated(simulator, pd.DataFrame({"t": [1]}), {"case": range(6)}, "y")
    np.testing.assert_array_equal(found.ravel(), [-0.125, *[np.nan] * 4, 0.5])
    for words, warning in zip(("crashed", "timeout", "dry", "ZeroDivision"), warnings, strict=True):
        assert words in warning
    assert "cannot be stored" in cases.runner(simulator, "y").storage_warning(RAIN)


def test_a_class_from_a_module_is_stored_with_that_module(tmp_path, monkeypatch):
    (tmp_path / "own_tanks.py").write_text(TANK)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        described = cases.runner(import_module("own_tanks").Tank(start=4), "level").describe()
        del sys.modules["own_tanks"]
    restored = catalogue.restored(described, Restoring(tmp_path, None, True))
    assert restored.simulator.start == 4 and restored.takes("share")
