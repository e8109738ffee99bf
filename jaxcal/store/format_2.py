"""The manifest of format 2: the problem, with its priors, and what was fitted to it.

Every key here is part of the format. To change one, add a format and a migration from this one.
"""

import datetime as dt
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, UnitBox
from jaxcal.calibration.emulation import Emulation
from jaxcal.calibration.fit import Fit
from jaxcal.catalogue import SIMULATORS
from jaxcal.data import SERIES, Data, has_time
from jaxcal.errors import Topic
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.model.codes import direct_code
from jaxcal.model.model import Model
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Axes
from jaxcal.model.solvers import SOLVERS
from jaxcal.model.terms.base import Reference
from jaxcal.model.terms.emulator import EmulatedCode
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import time_zone
from jaxcal.settings.model import Discrepancy, Emulator, Inference, Noise
from jaxcal.settings.priors import as_prior_or_number
from jaxcal.simulators.base import Function, Restoring
from jaxcal.store import priors

Manifest = dict[str, Any]

_SECTIONS = {
    "emulator": Emulator,
    "discrepancy": Discrepancy,
    "noise": Noise,
    "inference": Inference,
}
_DATA_KEYS = ("rows", "name", "unit", "dropped", "step_seconds", "rows_averaged", "series")


def _columns(table: pd.DataFrame) -> Columns:
    return {str(name): table[name].to_numpy() for name in table if name != SERIES}


def _data_manifest(data: Data) -> Manifest:
    time = labels = None
    if has_time(data.inputs):
        index = data.inputs.index
        zone = getattr(index.tz, "key", None) or f"{index[0]:%z}"
        time = {"microseconds": index.as_unit("us").asi8, "zone": zone}
    if SERIES in data.inputs:
        codes, names = pd.factorize(data.inputs[SERIES])
        labels = {"codes": codes, "names": list(names)}
    kept = {key: getattr(data, key) for key in _DATA_KEYS}
    return {"columns": _columns(data.inputs), "time": time, "labels": labels, **kept}


def _data(stored: Manifest, observed: Floats) -> Data:
    inputs = pd.DataFrame(stored["columns"])
    if time := stored["time"]:
        index = pd.DatetimeIndex(time["microseconds"].astype("datetime64[us]"), name="time")
        inputs.index = index.tz_localize(dt.UTC).tz_convert(time_zone(time["zone"]))
    if labels := stored["labels"]:
        inputs[SERIES] = np.array(labels["names"])[labels["codes"]]
    return Data(inputs, observed=observed, **{key: stored[key] for key in _DATA_KEYS})


def _emulation_manifest(emulation: Emulation) -> Manifest:
    code = emulation.code
    return {
        "process": asdict(code.fitted),
        "inputs": {"names": code.axes.names, "box": code.axes.box},
        "parameters": {"names": code.parameters.names, "box": code.parameters.box},
        "scaled": code.is_scaled,
        "full": code.is_full,
        "sampled": code.is_sampled,
        "runs": _columns(emulation.runs),
    }


def _emulation(stored: Manifest, summary: Any) -> Emulation:
    inputs, parameters = (
        Axes(tuple(stored[key]["names"]), UnitBox(*stored[key]["box"]))
        for key in ("inputs", "parameters")
    )
    switches = (stored[key] for key in ("scaled", "full", "sampled"))
    code = EmulatedCode(GaussianEmulator(**stored["process"]), inputs, parameters, *switches)
    return Emulation(code, pd.DataFrame(stored["runs"]), summary)


def manifest_of(fit: Fit, reading: Manifest, workspace: Workspace) -> Manifest:
    problem, solver, lost = fit.problem, fit.model.solver, list[str]()
    given = {"parameters": problem.parameters} | {key: getattr(problem, key) for key in _SECTIONS}
    settings = priors.as_plain(given, lost)
    parameters = settings.pop("parameters")
    if lost:
        message = f"A prior of type {lost[0]} cannot be stored, so once this result is loaded"
        workspace.warn(Topic.PRIOR, f"{message} it can predict, but not validate or screen.")
    return {
        "summary": fit.summary,
        "reading": reading,
        "simulator": problem.simulator.describe(),
        "data": _data_manifest(fit.data),
        "parameters": dict.fromkeys(parameters) if lost else parameters,
        "settings": settings,
        "fixed": fit.fixed,
        "names": list(fit.draws),
        "reference": fit.reference._asdict(),
        "emulation": fit.emulation and _emulation_manifest(fit.emulation),
        "solver": {
            "kind": next(k for k in SOLVERS if SOLVERS[k] is type(solver)),
            **solver.state(),
        },
    }


def fit_of(
    stored: Manifest, groups: dict[str, Columns], path: Path, function: Function | None
) -> Fit:
    """`groups` holds ArviZ's groups. `function` replaces a stored Python simulator."""
    data, summary = _data(stored["data"], groups["observed_data"]["observed"]), stored["summary"]
    emulation = stored["emulation"] and _emulation(stored["emulation"], summary["emulator"])
    restoring = Restoring(path, data, not emulation, function)
    simulator = SIMULATORS[stored["simulator"]["kind"]].restore(stored["simulator"], restoring)
    given = priors.restored(stored["parameters"]).items()
    settings: dict[str, Any] = {
        key: None if own is None else _SECTIONS[key](**own)
        for key, own in priors.restored(stored["settings"]).items()
    }
    parameters = {name: None if own is None else as_prior_or_number(own) for name, own in given}
    problem = Problem(simulator, data, parameters, seed=summary["seed"], **settings)
    solver = SOLVERS[stored["solver"].pop("kind")](**stored["solver"])
    code = emulation.code if emulation else direct_code(simulator)
    reference = Reference(*(stored["reference"][key] for key in ("theta", "outputs", "slopes")))
    draws, prior = ({n: groups[key][n] for n in stored["names"]} for key in ("posterior", "prior"))
    model = Model.of(problem, code, reference, solver)
    return Fit(problem, model, reference, emulation, draws, stored["fixed"], prior, summary)
