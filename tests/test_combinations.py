"""Small valid projects, drawn at random. Every command ends in an answer or in an InputError."""

import sys

import numpy as np
import pandas as pd
import pytest
import yaml

from tests import cases

CODE = """
import {module} as xp

def f(x, theta):
    return 5 + 10 * theta["a"] * {values}
"""
PROGRAM = """
import sys
a = float(sys.argv[1])
print("u,y", *(f"{u / 4},{5 + 10 * a * u / 4}" for u in range(5)), sep="\\n")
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
FAMILIES = ("normal", "lognormal", "student_t", "poisson", "negative_binomial")
# Each of these must end in an answer.
CHOSEN = [
    ("jax", "m1", "auto", "poisson", {}),
    ("runs", "m2", "smle", "normal", {}),
    ("numpy", "m3", "auto", "lognormal", {"inference": {"variances": "virtual_residuals"}}),
    (
        "jax",
        "m2",
        "map",
        "normal",
        {"emulator": {"hyperparameters": "sampled", "criterion": "expected_improvement"}},
    ),
]


def drawn(number):
    """The kinds and methods go in turn, so that each one comes up."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    model = rng.choice(MODELS[1::2] if kind in ("runs", "keyed", "program") else MODELS)
    family = rng.choice(FAMILIES if model == "m1" else FAMILIES[:2])
    return kind, str(model), METHODS[number % len(METHODS)], str(family), {}


def write(folder, kind, model, method, family, extra):
    rng, u = np.random.default_rng(0), np.linspace(0.1, 1, 7)
    a, keys = np.linspace(1, 3, 9), [f"k{number}" for number in range(len(u))]
    field = pd.DataFrame({"u": u, "key": keys, "y": np.round(rng.normal(5 + 20 * u, 1))})
    values = 'xp.diff(x["u"], prepend=0).cumsum() + 0 * x["u"][5]' if kind == "series" else 'x["u"]'
    module, name = "jax.numpy" if kind == "jax" else "numpy", "eta" if kind == "pv" else "a"
    (folder / "code.py").write_text(CODE.format(module=module, values=values))
    (folder / "program.py").write_text(PROGRAM)
    runs = pd.DataFrame({"a": a, "u": rng.permutation(np.linspace(0.1, 1, 9))}).eval(
        "y = 5 + 10 * a * u"
    )
    if kind == "keyed":
        runs = runs[["a"]].join(pd.DataFrame(5 + 10 * np.outer(a, u), columns=keys))
    if kind == "pv":
        field = pd.read_csv(cases.ROOT / "jaxcal/example/nicosia.csv")[9:16]
        field["y"] = (15 * field["power"]).round()
    field.to_csv(folder / "data.csv", index=False)
    runs.to_csv(folder / "runs.csv", index=False)
    command = [sys.executable, "-S", "program.py", "{a}"]
    simulator = {
        "runs": {"kind": "runs", "path": "runs.csv", "inputs": ["u"]},
        "keyed": {"kind": "runs", "path": "runs.csv", "key": "key", "inputs": ["u"]},
        "program": {"kind": "command", "command": command, "axis": "u"},
        "pv": {"kind": "pv", "area": 7},
    }.get(kind, {"kind": "python", "function": "code.py:f", "inputs": ["u"]})
    config = {
        "model": model,
        "data": {"path": "data.csv", "observed": "y"},
        "simulator": simulator,
        "parameters": {name: {"prior": "uniform", "bounds": [1, 3]}},
        "noise": {"family": family},
        "emulator": {"runs": 8, "sequential_runs": 2, "mean": "linear", "starts": 1}
        | extra.get("emulator", {}),
        "inference": {"method": method, "min_ess": 50, "max_draws": 4000, "bootstrap": 20}
        | extra.get("inference", {}),
        "validation": {"folds": 2},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


def statuses(cli):
    """The `cli` fixture lets any exception through but an InputError, which is status 2."""
    commands = [
        [name, "config.yaml"]
        for name in ("check", "run", "screen", "validate", "design", "compare")
    ]
    commands.insert(2, ["predict", "results/config", "data.csv", "--total", "all"])
    found = {words[0]: cli(*words) for words in commands}
    assert all(own.status in (0, 2, 3) for own in found.values()), found
    return found


@pytest.mark.parametrize("chosen", CHOSEN, ids=str)
def test_chosen_combinations_end_in_an_answer(chosen, cli, tmp_path):
    write(tmp_path, *chosen)
    done = cli("run", "config.yaml")
    assert done.status == 0, done.err
    assert cli("screen", "config.yaml").status == 0
    found = pd.read_json("results/config/summary.json", typ="series")["parameters"]["a"]
    assert abs(found["mean"] - 2) < max(3 * found["sd"], 0.1)


@pytest.mark.parametrize(
    "number",
    [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 15))],
    ids=lambda n: f"{n}-{'-'.join(drawn(n)[:4])}",
)
def test_drawn_combinations_never_end_in_a_traceback(number, cli, tmp_path):
    write(tmp_path, *drawn(number))
    found = statuses(cli)
    print({name: own.err[-200:] for name, own in found.items() if own.status == 2})
    assert found["check"].status == 0 or found["run"].status == 2
