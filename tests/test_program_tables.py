"""What a program's table may hold, and what a prediction from it can and cannot change."""

import re
import sys

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal.runtime.workspace import Workspace
from tests import cases

TIMES = pd.DataFrame({"t": [1.0, 2.5, 8.0]})
ECHO = (
    sys.executable,
    "-S",
    "-c",
    "import sys; print(open(sys.argv[1]).read(), end='')",
    "out.txt",
)


def lines(pattern="{t},{y:.3f}\n", times=range(9), slope=12.3456789012345):
    return "".join(pattern.format(t=t, y=slope * t) for t in times)


def run(folder, text):
    (folder / "out.txt").write_text(text)
    workspace = Workspace()
    simulator = cases.program(ECHO, folder=folder, axis="t", max_failures=1.0)
    found = simulator.evaluate(simulator.prepare(TIMES), {"k": np.ones(1)}, workspace)
    return found[0], " ".join(workspace.warnings)


SOUND = {
    "a commented header": "# t y z\n" + lines("{t} {y:.3f} 1\n"),
    "no last line end": "t,y\n" + lines()[:-1],
    "no last line end, all digits": "t,y\n" + lines("{t},{y}\n")[:-1],
    "a cut line that is not needed": "t,y\n" + lines(times=range(10))[:-6],
    "a header on each page": "t,y\n" + lines(times=range(5)) + "t,y\n" + lines(times=range(5, 9)),
    "a line written twice": "t,y\n" + lines(times=[0, 1, 1, 2, 3, 8, 8]),
    "a jump between observations": "t,y\n"
    + lines(times=range(6))
    + "5,0\n"
    + lines(times=[6, 7, 8]),
    "lines in any order": "t,y\n" + lines(times=[0, 8, 1, 2, 3, 7]),
    "fortran": "t,y\n" + lines() + "300,9.1700000-100\n301,1.5D+03\n",
}
FAULTY = {
    "two depths": ("t,y\n" + lines("{t},{y}\n{t},-1\n"), "t repeats.*simulator.key"),
    "a jump at an observation": ("t,y\n" + lines() + "8,0\n", "t repeats.*lines 10, 11"),
    "a second block": (
        "t,y\n" + lines() + "t,y\n" + lines(slope=1),
        "second block starts on line 12",
    ),
    "a second block between the first's times": (
        "t,y\n" + lines() + "\n" + lines(times=np.arange(0.5, 8), slope=1),
        "second block",
    ),
    "cut in its decimals": ("t,y\n" + lines()[:-3], "cut short"),
    "cut before its point": ("t,y\n" + lines("{t},{y}\n").rpartition(".")[0][:-1], "cut short"),
    "cut in its exponent": ("t,y\n" + lines("{t},{y:.4e}\n")[:-2], "cut short"),
    "a whole number cut": ("t,y\n" + lines("{t},{y:.0f}\n")[:-2], "cut short"),
}


@pytest.mark.parametrize("form", SOUND)
def test_a_sound_table_is_read(form, tmp_path):
    found, warnings = run(tmp_path, SOUND[form])
    np.testing.assert_allclose(found, 12.3456789 * TIMES["t"], atol=1e-3)
    assert not warnings


@pytest.mark.parametrize("form", FAULTY)
def test_an_unsound_table_is_a_failed_run_that_says_why(form, tmp_path):
    text, words = FAULTY[form]
    found, warnings = run(tmp_path, text)
    assert np.isnan(found).all() and re.search(words, warnings)


def test_one_number_may_have_fortrans_exponent(tmp_path):
    (tmp_path / "out.txt").write_text("y = 9.17-100\n")
    simulator = cases.program(ECHO, inputs="t", folder=tmp_path)
    assert simulator.run(TIMES[:1], {}, Workspace()).tolist() == [9.17e-100]


PROGRAM = """
import sys
print("well,t,y", *(f"{w},{t},{float(sys.argv[1]) * t * n}" for n, w in enumerate("AB", 1)
                    for t in range(13)), sep="\\n")
"""


@pytest.fixture(scope="module")
def wells(tmp_path_factory):
    folder, t = tmp_path_factory.mktemp("wells"), np.tile(np.arange(1.0, 11), 2)
    y = np.random.default_rng(0).normal(2 * t * np.repeat([1, 2], 10), 0.1)
    columns = {"well": np.repeat(["A", "B"], 10), "t": t, "y": y, "storm": 1, "rain": t % 3}
    pd.DataFrame(columns | {"soil": "clay"}).to_csv(folder / "data.csv", index=False)
    (folder / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-S", str(folder / "program.py"), "{k}"]
    config = {
        "model": "m2",
        "data": {"path": folder / "data.csv", "observed": "y"},
        "simulator": {"kind": "command", "command": command, "axis": "t", "key": "well"},
        "parameters": {"k": {"prior": "uniform", "bounds": [1, 6]}},
        "emulator": {"runs": 8},
        "inference": {"method": "map"},
    }
    return jaxcal.load(jaxcal.run(config).save(folder / "out", report=False))


def test_predictions_carry_their_axis_and_key(wells, cli, tmp_path):
    new = pd.DataFrame(
        {"well": ["B", "A"], "t": [4.0, 2.5], "storm": 1, "rain": [1, 9], "id": [7, 8]}
    )
    found = wells.predict(new)
    pd.testing.assert_frame_equal(found[["well", "t"]], new[["well", "t"]], check_dtype=False)
    np.testing.assert_allclose(found["mean"], [16, 5], atol=0.05)
    new.to_csv("new.csv", index=False)
    done = cli("predict", wells.save("out", report=False), "new.csv")
    assert done.status == 0 and "Warning" not in done.err
    assert list(pd.read_csv("out/predictions.csv"))[:3] == ["well", "t", "mean"]


@pytest.mark.parametrize(
    "change", [{"storm": 2}, {"soil": "sand"}, {"rain": [1, 5]}, {"pump": [0, 1]}], ids=str
)
def test_a_change_that_cannot_reach_the_program_is_named(change, wells, tmp_path):
    new = pd.DataFrame({"well": "A", "t": [4.0, 4.0]} | change)
    new.to_csv(tmp_path / "new.csv", index=False)
    for given in (new, tmp_path / "new.csv"):
        with pytest.warns(jaxcal.JaxcalWarning, match=f"'{next(iter(change))}'.*never reaches"):
            wells.predict(given)


def test_a_setting_that_a_function_never_got_is_named_when_it_changes(tmp_path):
    config = cases.write_project(tmp_path)
    table = pd.read_csv(tmp_path / "data.csv").assign(mass=3.0, number=range(cases.ROWS))
    table.to_csv(tmp_path / "data.csv", index=False)
    fit = jaxcal.run(config)
    assert not fit.predict(table.assign(number=-1)).attrs["warnings"]
    with pytest.warns(jaxcal.JaxcalWarning, match="'mass'.*simulator.inputs"):
        fit.predict(table.assign(mass=4.0))
