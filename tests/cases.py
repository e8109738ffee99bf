"""Small problems that many tests share, in the same shapes so that each compiles once."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import yaml

from jaxcal import CommandSimulator
from jaxcal.catalogue import runner_of
from jaxcal.data import Data
from jaxcal.emulation.kinds import code_of
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import assemble
from jaxcal.settings.errors import Errors, Noise
from jaxcal.settings.priors import NamedPrior
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.recipe import Recipe

ROOT = Path(__file__).resolve().parents[1]
ROWS = 48
TRUTH = {"a": 2.0, "b": 1.3}
PRIORS = {
    "a": NamedPrior(prior="normal", mean=1.8, sd=0.5),
    "b": NamedPrior(prior="uniform", bounds=(0.5, 2.5)),
}
LINE_PRIORS = {
    "a": NamedPrior(prior="normal", mean=1.0, sd=2.0),
    "b": NamedPrior(prior="normal", mean=0.0, sd=2.0),
}


def expects(*patterns):
    """Marks a test whose JaxcalWarnings may match these patterns. Any other fails it."""
    return pytest.mark.filterwarnings(*(f"ignore:.*{own}" for own in patterns))


def curve(x, theta):
    return theta["a"] * jnp.exp(-theta["b"] * x["u"]) + 0.5 * x["v"]


def line(x, theta):
    return theta["a"] + theta["b"] * x["u"]


def inputs(rows=ROWS, seed=0, start="2020-03-01"):
    values = np.random.default_rng(seed).uniform(size=(rows, 2))
    index = pd.date_range(start, periods=rows, freq="4h", tz="UTC", name="time")
    return pd.DataFrame(values, index, ["u", "v"])


def observations(x, noise=0.05, bias=0.0, seed=1):
    clean = TRUTH["a"] * np.exp(-TRUTH["b"] * x["u"]) + 0.5 * x["v"]
    return (
        clean + bias * np.sin(7 * x["v"]) + np.random.default_rng(seed).normal(0, noise, len(x))
    ).to_numpy()


def problem(x=None, y=None, code=curve, **settings):
    x = inputs() if x is None else x
    y = observations(x, bias=0.1) if y is None else y
    simulator = FunctionSimulator(code, ["u", "v"])
    simulator.examine(x, [TRUTH], "emulator" in settings, Workspace())
    errors = Errors(settings.pop("noise", Noise()), settings.pop("discrepancy", None))
    data = Data(x, np.arange(len(x)), y, np.zeros(len(x), int), step_seconds=4 * 3600)
    return Problem(simulator, data, PRIORS, (errors,), **settings)


def assembled(case):
    return assemble(case, code_of(case, None, Workspace())[0], Workspace())


def write_project(folder, **sections):
    """A config, its code and its data. Returns the config's path."""
    folder.mkdir(exist_ok=True)
    x = inputs()
    x.assign(y=observations(x)).to_csv(folder / "data.csv")
    (folder / "code.py").write_text(
        "import jax.numpy as jnp\n\n\ndef f(x, theta):\n"
        "    return theta['a'] * jnp.exp(-theta['b'] * x['u']) + 0.5 * x['v']\n"
    )
    config = {
        "model": "m1",
        "data": {"path": "data.csv", "observed": "y", "time": {"column": "time"}},
        "simulator": {"kind": "python", "function": "code.py:f", "inputs": ["u", "v"]},
        "parameters": {k: p.model_dump(mode="json", exclude_none=True) for k, p in PRIORS.items()},
    }
    (folder / "config.yaml").write_text(yaml.safe_dump(config | sections, sort_keys=False))
    return folder / "config.yaml"


def runner(simulator, *outputs, zone=None):
    """What calls a `jaxcal.Simulator` in a job."""
    return runner_of(Recipe.of(simulator), outputs, zone)


def program(command, **keys):
    return runner(CommandSimulator(command=command, **keys), "y")


def simulated(simulator, table, thetas, *outputs, folder=None):
    """θ × output × row, and the warnings."""
    code = runner(simulator, *outputs)
    workspace = Workspace(folder)
    thetas = {name: np.array(values, float) for name, values in thetas.items()}
    values = code.evaluate(code.prepare(table), thetas, workspace)
    return values.reshape(len(values), -1, len(table)), workspace.warnings
