"""Small valid projects, drawn at random. Every command that serves them must give an answer."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import yaml

from tests import cases

CODE = """
import {module} as xp

def f(x, theta):
    y = 5 + 10 * theta["a"] * {values} + theta["offset"]
    return {{"y": y, "z": 2 * y}}
"""
PROGRAM = """
import sys
a = float(sys.argv[1])
print("u,y,z", *(f"{u / 4},{5 + 2.5 * a * u},{10 + 5 * a * u}" for u in range(5)), sep="\\n")
"""
KINDS = ("jax", "numpy", "series", "runs", "keyed", "program", "pv")
MODELS = ("m1", "m2", "m3", "m4")
METHODS = (
    "auto",
    "independence",
    "nuts",
    "smc",
    "metropolis",
    "mle",
    "smle",
    "map",
    "least_squares",
)
FAMILIES = ("normal", "lognormal", "gamma", "student_t", "poisson", "negative_binomial")
FEATURES = ("groups", "outputs", "correlated")


class Case(NamedTuple):
    kind: str
    model: str
    method: str
    family: str
    features: tuple = ()
    emulator: dict | None = None
    inference: dict | None = None

    def __str__(self):
        return "-".join([*self[:4], *self.features])

    @property
    def is_emulated(self):
        return self.model in ("m2", "m4")

    @property
    def is_supported(self):
        """As the manual says."""
        is_python = self.kind in ("jax", "numpy", "series")
        return all(
            [
                self.is_emulated or is_python or self.kind == "pv",
                self.family in FAMILIES[:2] or self.method != "least_squares",
                self.method != "nuts" or self.is_emulated or self.kind in ("jax", "pv"),
                "groups" not in self.features or not self.is_emulated,
                "outputs" not in self.features or self.kind != "pv",
            ]
        )


CHOSEN = [
    Case("jax", "m1", "auto", "poisson"),
    Case("runs", "m2", "smle", "normal"),
    Case("numpy", "m3", "auto", "lognormal", inference={"variances": "virtual_residuals"}),
    Case(
        *("jax", "m2", "map", "normal"),
        emulator={"hyperparameters": "sampled", "criterion": "expected_improvement"},
    ),
]


def drawn(number):
    """The kinds and methods go in turn, so that each one comes up."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    while True:
        features = tuple(
            own for own in FEATURES if rng.random() < (0.8 if own == "groups" else 0.5)
        )
        model, family = str(rng.choice(MODELS)), str(rng.choice(FAMILIES))
        case = Case(kind, model, METHODS[number % len(METHODS)], family, features)
        if case.is_supported:
            return case


DRAWN = list(map(drawn, range(len(METHODS))))
COMPARED = DRAWN[3], DRAWN[5]  # a comparison validates every model, and so takes long
# Their refits take over a minute, so `benchmarks seeds` validates them.
SLOW_TO_VALIDATE = DRAWN[1], DRAWN[7]


def write_data(folder, case):
    rng, u = np.random.default_rng(0), np.linspace(0.1, 1, 7)
    field = pd.DataFrame({"u": u, "key": [f"k{number}" for number in range(len(u))]})
    field["time"] = pd.date_range("2020-01-01", periods=len(u), freq="h")
    field["y"], field["z"] = np.round(rng.normal([5 + 20 * u, 10 + 40 * u], 1))
    a = np.linspace(1, 3, 9)
    runs = pd.DataFrame({"a": a, "u": rng.permutation(np.linspace(0.1, 1, 9))})
    runs = runs.eval("y = 5 + 10 * a * u").eval("z = 2 * y")
    if case.kind == "keyed":
        y = pd.DataFrame(5 + 10 * np.outer(a, u), columns=field["key"])
        runs = runs[["a"]].join([y.add_prefix("y_"), (2 * y).add_prefix("z_")])
    if case.kind == "pv":
        field = pd.read_csv(cases.ROOT / "jaxcal/example/nicosia.csv")
        field = field.iloc[[9, 11, 13, 15, 34, 36, 38]]  # two days, for two folds
        field["y"] = field["power"].round()
    if "groups" in case.features:
        field = pd.concat([field.assign(unit="p"), field.assign(unit="q", y=field["y"] + 1)])
    field.to_csv(folder / "data.csv", index=False)
    runs.to_csv(folder / "runs.csv", index=False)


def write(folder, case):
    write_data(folder, case)
    kind, features = case.kind, case.features
    values = 'xp.diff(x["u"], prepend=0).cumsum() + 0 * x["u"][5]' if kind == "series" else 'x["u"]'
    module = "jax.numpy" if kind == "jax" else "numpy"
    (folder / "code.py").write_text(CODE.format(module=module, values=values))
    (folder / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-S", "program.py", "{a}"]
    simulator = {
        "runs": {"kind": "runs", "path": "runs.csv", "inputs": ["u"]},
        "keyed": {"kind": "runs", "path": "runs.csv", "key": "key", "inputs": ["u"]},
        "program": {"kind": "command", "command": command, "axis": "u"},
        "pv": {"kind": "pv", "area": 7},
    }.get(kind, {"kind": "python", "function": "code.py:f", "inputs": ["u"]})
    by = {"by": "unit"} if "groups" in features else {}
    parameters = {"a": {"prior": "uniform", "bounds": [1, 3]}}
    if kind == "pv":
        parameters = {"eta": {"prior": "uniform", "bounds": [0.1, 0.2]} | by}
    elif simulator["kind"] == "python":
        parameters["offset"] = {"prior": "normal", "mean": 0, "sd": 1} | by if by else 0
    data = {"path": "data.csv", "observed": ["y", "z"] if "outputs" in features else "y"}
    config = {
        "model": case.model,
        "data": data | ({"series": "unit"} if by else {}),
        "simulator": simulator,
        "parameters": parameters,
        "noise": {
            "family": case.family,
            "kind": "correlated" if "correlated" in features else "white",
        },
        "emulator": {"runs": 8, "sequential_runs": 2, "mean": "linear", "starts": 1}
        | (case.emulator or {}),
        "inference": {"method": case.method, "min_ess": 50, "max_draws": 4000, "bootstrap": 20}
        | ({"warmup": 100} if case.method == "metropolis" else {})
        | (case.inference or {}),
        "validation": {"folds": 2},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


def assert_right(case):
    summary = json.loads(Path("results/config/summary.json").read_text())
    found, truth = next(iter(summary["parameters"].values())), 2
    if case.kind == "pv":
        found, truth = next(v for k, v in summary["parameters"].items() if "eta" in k), 0.143
    assert abs(found["mean"] - truth) < max(3 * found["sd"], 0.05 * truth)


@pytest.mark.parametrize("case", CHOSEN, ids=str)
def test_chosen_combinations_end_in_an_answer(case, cli, tmp_path):
    write(tmp_path, case)
    done = cli("run", "config.yaml")
    assert done.status == 0, done.err
    assert cli("screen", "config.yaml").status == 0
    assert_right(case)


def test_the_drawn_combinations_hold_every_feature_and_model():
    for feature in FEATURES:
        assert sum(feature in case.features for case in DRAWN) >= 3
    assert {case.model for case in DRAWN} == set(MODELS)


@pytest.mark.slow
@pytest.mark.parametrize("case", DRAWN, ids=str)
def test_every_command_serves_a_drawn_combination(case, cli, tmp_path):
    """Status 3 is an answer too: seven rows and few draws need not converge."""
    write(tmp_path, case)
    allowed = {
        ("check", "config.yaml"): {0},
        ("run", "config.yaml"): {0, 3},
        ("predict", "results/config", "data.csv", "--total", "all"): {0},
        ("screen", "config.yaml"): {0},
        ("design", "config.yaml"): {0} if case.is_emulated else {2},
    }
    if case not in SLOW_TO_VALIDATE:
        allowed["compare" if case in COMPARED else "validate", "config.yaml"] = {0, 3}
    for words, statuses in allowed.items():
        done = cli(*words)
        assert done.status in statuses, (words, done.err)
    assert_right(case)


def test_a_design_for_a_pv_plant_has_its_stamps(cli):
    assert cli("design", cases.ROOT / "configs/m4.yaml", "--output", "out").status == 0
    assert {"time", "poa_global", "eta"} <= set(pd.read_csv("out/design.csv"))
