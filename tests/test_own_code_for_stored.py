"""`load(simulator=)`: the user's function takes the place of the stored code, if it is the same."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcal
from tests import cases

X = {"h": np.linspace(1, 5, 20)}
NEW = {"h": [2.5, 1.0]}
PRIOR = {"a": {"prior": "uniform", "bounds": [1, 3]}}
MAP = {"method": "map"}


def strangers_total(x, theta):
    return np.cumsum(theta["a"] * np.asarray(x["h"]))


def own_total(x, theta):
    return theta["a"] * np.cumsum(x["h"])


def stored_text(folder):
    from jaxcal.store import netcdf

    return json.dumps(netcdf.read(folder / "posterior.nc").manifest["simulator"], default=str)


@pytest.mark.parametrize(
    "emulator", [None, pytest.param({"runs": 12}, marks=pytest.mark.slow)], ids=["m1", "whole runs"]
)
def test_only_the_same_function_is_taken_and_it_alone_is_saved_again(emulator, tmp_path):
    y = np.random.default_rng(0).normal(own_total(X, {"a": 2}), 0.1)
    fit = jaxcal.calibrate(strangers_total, X, y, PRIOR, emulator=emulator, inference=MAP)
    folder = fit.save(tmp_path / "theirs", report=False)
    with pytest.raises(jaxcal.InputError, match="no longer gives"):
        jaxcal.load(folder, simulator=lambda x, theta: 3 * own_total(x, theta))
    own = jaxcal.load(folder, simulator=own_total, trust=False)
    assert own.predict(X, history=False).attrs["new_runs"] == 0
    again = own.save(tmp_path / "mine", report=False)
    assert "* np.cumsum" in stored_text(again) and "asarray" not in stored_text(again)
    for result in (own, jaxcal.load(again)):
        np.testing.assert_allclose(result.predict(NEW, history=False)["mean"], [5, 7], atol=0.01)


@pytest.mark.slow
def test_stored_source_that_has_changed_makes_no_whole_runs(tmp_path):
    (factor := tmp_path / "factor.txt").write_text("1")
    name = str(factor)

    def total(x, theta):
        return np.loadtxt(name) * np.cumsum(theta["a"] * np.asarray(x["h"]))

    y = np.random.default_rng(0).normal(own_total(X, {"a": 2}), 0.1)
    fit = jaxcal.calibrate(total, X, y, PRIOR, emulator={"runs": 12}, inference=MAP)
    folder = fit.save(tmp_path / "out", report=False)
    factor.write_text("3")
    with pytest.raises(jaxcal.InputError, match="no longer gives"):
        jaxcal.load(folder).predict(NEW, history=False)


PROGRAMS = {
    "a row": (
        "print('%.6g' % (float(sys.argv[1]) * float(sys.argv[2])))",
        ["{h}"],
        {"inputs": ["h"]},
    ),
    "a table": ("print('h,y\\n0,0\\n9,', 9 * float(sys.argv[1]))", [], {"axis": "h"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROGRAMS)
def test_a_function_takes_the_place_of_a_stored_command(kind, tmp_path):
    program, arguments, keys = PROGRAMS[kind]
    table = pd.DataFrame({"h": [1.0, 2, 4, 5], "y": [2.05, 3.9, 8.1, 9.95]})
    table.to_csv(tmp_path / "data.csv", index=False)
    command = [sys.executable, "-S", "-c", f"import sys; {program}", "{a}", *arguments]
    config = {
        "model": "m2",
        "data": {"path": tmp_path / "data.csv", "observed": "y"},
        "simulator": {"kind": "command", "command": command, **keys},
        "parameters": PRIOR,
        "emulator": {"runs": 6, "over": "parameters"},
        "inference": MAP,
    }
    folder = jaxcal.run(config).save(tmp_path / "out", report=False)
    with pytest.raises(jaxcal.InputError, match="no longer gives"):
        jaxcal.load(folder, simulator=lambda x, theta: theta["a"] + x["h"], trust=False)
    own = jaxcal.load(folder, simulator=lambda x, theta: theta["a"] * x["h"], trust=False)
    np.testing.assert_allclose(own.predict(NEW)["mean"], [5, 2], atol=0.03)


@cases.expects("calibrated range")
def test_a_program_that_was_called_directly_is_replaced_for_good(tmp_path):
    folder = cases.ROOT / "tests/fixtures/format_1/command_without_emulator"
    with pytest.warns(jaxcal.JaxcalWarning, match="cannot be checked"):  # format 1 kept too little
        own = jaxcal.load(folder, simulator=cases.curve, trust=False)
    again = own.save(tmp_path, report=False)
    assert '"command"' not in stored_text(again)
    expected = pd.read_csv(folder / "predictions.csv")["mean"]
    for result in (own, jaxcal.load(again)):
        np.testing.assert_allclose(result.predict(folder / "new.csv", draws=4)["mean"], expected)


def test_a_program_that_format_2_called_directly_is_known_by_its_outputs():
    folder = cases.ROOT / "tests/fixtures/format_2/direct_program"
    with pytest.raises(jaxcal.InputError, match="no longer gives"):
        jaxcal.load(folder, simulator=lambda x, theta: theta["a"] * x["t"], trust=False)
    decay = lambda x, theta: theta["a"] * np.exp(-theta["b"] * x["t"] / 10)  # noqa: E731
    found = jaxcal.load(folder, simulator=decay, trust=False).predict(folder / "new.csv", draws=4)
    np.testing.assert_allclose(found["mean"], pd.read_csv(folder / "predictions.csv")["mean"])


def test_a_function_that_can_replace_nothing_is_named():
    with pytest.warns(jaxcal.JaxcalWarning, match="simulator= is ignored"):
        jaxcal.load(cases.ROOT / "tests/fixtures/format_1/runs", simulator=cases.curve)
