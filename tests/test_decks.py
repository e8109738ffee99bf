"""A program whose inputs and outputs are several files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcal
from benchmarks import existing_models
from jaxcal.data import labels_of
from jaxcal.runtime.workspace import Workspace
from tests import cases

FILES = {
    "deck.inp": r'{"a": {a}, "text": "\{a\} {other}", "more": {"k": {k[1]}}}',
    "props/soil.dat": "{b}\n{k[0]}\n",
    "props/fixed.dat": "10 {a}",
    "mesh/nodes.dat": "100",
    "wet.dat": "20",
    "fast.csv": "t,y\n0,-1\n9,-1\n",
    "solve.py": """import json, os
deck = json.load(open("deck.inp"))
assert deck["text"] == "{" + "a} {other}" and os.path.islink("mesh/nodes.dat")
first = lambda name: float(open(name).read().split()[0])
a, rest = deck["a"], sum(map(first, ["props/soil.dat", "props/fixed.dat", "mesh/nodes.dat"]))
if a == 7:
    open("mesh/nodes.dat", "a").write("0")
if a != 8:
    open("fast.csv", "w").write(f"t,y\\n0,0\\n0.5,{a / 2}\\n2,{2 * a}\\n2,50\\n4,60\\n")
open("out/slow.csv", "w").write(f"t,z\\n0,0\\n1,{rest}\\n5,{rest + 4 * deck['more']['k']}\\n")
""",
}
KEYS = {
    "command": ["{python}", "-S", "solve.py"],
    "template": ["deck.inp", "props/soil.dat"],
    "copied": ["props", "*.csv"],
    "linked": "mesh",
    "output_file": ["fast.csv", "out/slow.csv"],
    "axis": "t",
}
TIMES = pd.DataFrame({"t": [1.5, 3.0]})


@pytest.fixture
def deck(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return lambda **keys: jaxcal.CommandSimulator(**KEYS | keys, folder=tmp_path)


def at(simulator, *values, folder=None):
    thetas = {"a": values, "b": [1] * len(values), "k": [[0, 2]] * len(values)}
    return cases.simulated(simulator, TIMES, thetas, "y", "z", folder=folder)


def test_a_deck_is_laid_out_and_each_output_keeps_its_own_lines(deck, tmp_path):
    found, warnings = at(deck(), 3, 8, folder=tmp_path / "work")
    np.testing.assert_allclose(found[0], [[4.5, 55], [112, 115]])
    assert np.isnan(found[1]).all() and "wrote no fast.csv" in warnings[0]
    (failed,) = tmp_path.glob("work/runs/*")
    assert json.loads((failed / "jaxcal_run.json").read_text()) == {"a": 8, "b": 1, "k": [0, 2]}
    at(deck(keep_runs=True), 3, 4, folder=tmp_path / "work")
    assert len(list(tmp_path.glob("work/runs/*/out/slow.csv"))) == 2  # the first was stored


def test_a_changed_file_of_the_deck_is_run_again(deck, tmp_path):
    at(deck(), 3, folder=tmp_path / "work")
    (tmp_path / "mesh/nodes.dat").write_text("200")
    assert at(deck(), 3, folder=tmp_path / "work")[0][0, 1, 0] == 212


def test_runs_of_an_edited_deck_never_pass_for_those_of_the_original(deck, tmp_path):
    code, workspace = cases.runner(deck(), "y", "z"), Workspace(tmp_path / "work")
    thetas = {"a": np.array([3.0]), "b": np.ones(1), "k": np.array([[0, 2.0]])}
    code.check_parameters(["a", "b", "k[0]", "k[1]"])
    code.examine(TIMES, [{name: own[0] for name, own in thetas.items()}], True, workspace)
    code.identity()
    (tmp_path / "props/fixed.dat").write_text("20")
    assert code.evaluate(code.prepare(TIMES), thetas, workspace)[0, 1, 0] == 122
    assert "fixed.dat has changed" in workspace.warnings[0]
    (tmp_path / "props/fixed.dat").write_text(FILES["props/fixed.dat"])
    assert at(deck(), 3, folder=tmp_path / "work")[0][0, 1, 0] == 112


def test_a_write_through_a_link_stops_the_job(deck):
    with pytest.raises(jaxcal.InputError, match=r"nodes\.dat was written to during a run"):
        at(deck(), 7)


def test_a_scenarios_files_take_the_places_of_the_calibrations(deck, tmp_path):
    (tmp_path / "dry.dat").write_text("1000 {b} {k[0]}")
    for changes, expected in (
        ({"copied": {"props/fixed.dat": "wet.dat"}}, 122),
        ({"template": ["deck.inp", tmp_path / "dry.dat"]}, 1111),
        ({"template": {"props/soil.dat": "dry.dat"}}, 1111),
    ):
        assert at(deck().changed(changes), 3)[0][0, 1, 0] == expected
    with pytest.raises(jaxcal.InputError, match=r"not clear which of deck\.inp, props/soil\.dat"):
        deck().changed({"template": "dry.dat"})


def test_one_number_from_each_of_two_files(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/run.sh").write_text("echo {u} > y.txt; echo area {a} > z.txt")
    keys = {"template": "in/run.sh", "output_file": {"y": "y.txt", "z": "z.txt"}, "inputs": "u"}
    simulator = jaxcal.CommandSimulator(command="sh in/run.sh", folder=tmp_path, **keys)
    found, _ = cases.simulated(simulator, pd.DataFrame({"u": [1.0, 2]}), {"a": [5]}, "y", "z")
    assert found.tolist() == [[[1, 2], [5, 5]]]


def test_tables_of_different_keys_are_joined_but_must_not_disagree(tmp_path):
    table = pd.DataFrame({labels_of("well"): ["b", "a"]})
    for second, expected in (("b", [2, 1]), ("a,3\\nb", [np.nan] * 2)):
        script = f"printf 'well,y\\na,1\\n' > 1.csv; printf 'well,y\\n{second},{{a}}\\n' > 2.csv"
        keys = {"command": ["sh", "-c", script], "output_file": ["1.csv", "2.csv"], "key": "well"}
        found, warnings = cases.simulated(jaxcal.CommandSimulator(**keys), table, {"a": [2]}, "y")
        np.testing.assert_array_equal(found.ravel(), expected)
    assert "two tables that give different y" in warnings[0]


@pytest.mark.slow
def test_the_swmm_example_is_calibrated_and_asked_about_a_larger_storm(cli):
    assert cli("init", "drain", "--example", "drain").status == 0
    assert sum(map(bool, Path("drain/run_swmm.py").read_text().splitlines())) <= 10
    found = existing_models.drain_in_a_larger_storm(Path("drain"))
    assert found["converged"] and found["worst error of θ, in sd"] < 3
    assert found["error of the peak, in sd"] < 3 and found["peak over the measured one"] > 1.8
