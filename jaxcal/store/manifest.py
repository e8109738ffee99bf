"""The manifest of the present format: the problem, with its priors, and what was fitted to it.

Every key here is part of the format. To change one, add a format and a migration from this one.
"""

import datetime as dt
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal import catalogue
from jaxcal.analysis.recognition import require_same_outputs, with_function
from jaxcal.arrays import Columns, Floats, UnitBox
from jaxcal.data import Data, has_time, label_columns
from jaxcal.emulation.base import Emulation
from jaxcal.emulation.in_waves import WaveEmulation
from jaxcal.emulation.row_runs import OutputEmulation
from jaxcal.emulation.rows import RowEmulation
from jaxcal.emulation.whole import WholeEmulation
from jaxcal.errors import InputError, Topic
from jaxcal.fit import Fit
from jaxcal.gp.emulator import GaussianEmulator
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.codes.row_emulator import RowEmulator
from jaxcal.model.layout import Layout
from jaxcal.model.model import Model
from jaxcal.model.own_family import OwnFamily
from jaxcal.model.parameters import Correlations
from jaxcal.model.problem import Problem
from jaxcal.model.rows import Axes
from jaxcal.model.solvers import SOLVERS, Solver
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.workspace import Workspace
from jaxcal.seam import Simulator
from jaxcal.settings.data import time_zone
from jaxcal.settings.errors import Discrepancy, Errors, Noise
from jaxcal.settings.model import Emulator, Inference
from jaxcal.settings.priors import as_parameter
from jaxcal.simulators.base import BaseSimulator, Function, Restoring
from jaxcal.store import in_waves, own_family, priors, whole_runs
from jaxcal.store.own_family import FamilyAccess

Manifest = dict[str, Any]

_DATA_KEYS = ("rows", "outputs", "dropped", "step_seconds", "rows_averaged", "series")


def variable_name(name: str) -> str:
    """NetCDF has no slash in its names, but the label of a group or an output may."""
    return name.replace("/", "\N{DIVISION SLASH}")


def _columns(table: pd.DataFrame) -> Columns:
    return {str(name): table[name].to_numpy() for name in table if name not in label_columns(table)}


def _data_manifest(data: Data) -> Manifest:
    time, labels = None, {}
    if has_time(data.inputs):
        index = data.inputs.index
        zone = getattr(index.tz, "key", None) or f"{index[0]:%z}"
        time = {"microseconds": index.as_unit("us").asi8, "zone": zone}
    for column in label_columns(data.inputs):
        codes, names = pd.factorize(data.inputs[column])
        labels[column] = {"codes": codes, "names": list(names)}
    kept = {key: getattr(data, key) for key in (*_DATA_KEYS, "names", "units", "sides")}
    return {"columns": _columns(data.inputs), "time": time, "labels": labels, **kept}


def _data(stored: Manifest, observed: Floats) -> Data:
    inputs = pd.DataFrame(stored["columns"])
    if time := stored["time"]:
        index = pd.DatetimeIndex(time["microseconds"].astype("datetime64[us]"), name="time")
        inputs.index = index.tz_localize(dt.UTC).tz_convert(time_zone(time["zone"]))
    for column, labels in stored["labels"].items():
        inputs[column] = np.array(labels["names"])[labels["codes"]]
    kept = {key: stored[key] for key in _DATA_KEYS}
    kept |= {key: tuple(stored[key]) for key in ("names", "units")}
    return Data(inputs, observed=observed, sides=stored.get("sides"), **kept)


def _emulation_manifest(emulation: OutputEmulation) -> Manifest:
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


def _emulation(stored: Manifest, summary: Any) -> OutputEmulation:
    inputs, parameters = (
        Axes(tuple(stored[key]["names"]), UnitBox(*stored[key]["box"]))
        for key in ("inputs", "parameters")
    )
    switches = (stored[key] for key in ("scaled", "full", "sampled"))
    code = RowEmulator(GaussianEmulator(**stored["process"]), inputs, parameters, *switches)
    return OutputEmulation(code, pd.DataFrame(stored["runs"]), summary)


def _emulators_manifest(emulation: Emulation) -> Manifest | list[Manifest]:
    """One for all outputs over parameters, or a list with one for each output over rows."""
    if isinstance(emulation, RowEmulation):
        return list(map(_emulation_manifest, emulation.outputs))
    if isinstance(emulation, WaveEmulation):
        return in_waves.manifest_of(emulation)
    assert isinstance(emulation, WholeEmulation)
    return whole_runs.manifest_of(emulation)


def _solver_manifest(solver: Solver) -> Manifest:
    return {
        "kind": next(name for name in SOLVERS if SOLVERS[name] is type(solver)),
        **solver.state(),
    }


def _errors_manifest(errors: Errors, lost: list[str], workspace: Workspace) -> Manifest:
    plain = priors.as_plain(errors._asdict(), lost)
    if isinstance(family := errors.noise.family, OwnFamily):
        workspace.warn(Topic.NOISE, *own_family.storage_warnings(family))
        plain["noise"]["family"] = own_family.described(family)
    return plain


def _errors(stored: Manifest, path: Path, access: FamilyAccess) -> Errors:
    keys = priors.restored(stored["noise"])
    own = {}
    if isinstance(keys.get("family"), dict):  # format 1 names no family
        del keys["family"]
        own["family"] = own_family.restored(stored["noise"]["family"], path, access)
    delta = priors.restored(stored["discrepancy"])
    return Errors(
        Noise(**keys).model_copy(update=own), None if delta is None else Discrepancy(**delta)
    )


def manifest_of(fit: Fit, reading: Manifest, workspace: Workspace) -> Manifest:
    problem, lost = fit.problem, list[str]()
    parameters = priors.as_plain(problem.parameters, lost)
    errors = [_errors_manifest(own, lost, workspace) for own in problem.errors]
    settings = {
        key: priors.as_plain(getattr(problem, key), lost) for key in ("emulator", "inference")
    }
    is_called = fit.emulation is None or fit.emulation.calls_code
    if is_called and (message := problem.simulator.storage_warning(problem.data.inputs)):
        workspace.warn(Topic.SIMULATOR, message)
    constraints = [text for text in problem.constraints.given if isinstance(text, str)]
    lost = [f"A prior of type {kind}" for kind in lost]
    if len(constraints) < len(problem.constraints.given):
        lost.append("A constraint that is a function, and not an expression,")
    if lost:
        message = f"{lost[0]} cannot be stored, so once this result is loaded"
        workspace.warn(Topic.PRIOR, f"{message} it can predict, but not validate or screen.")
    return {
        "summary": fit.summary,
        "reading": reading,
        "simulator": problem.simulator.describe(),
        "data": _data_manifest(fit.data),
        "parameters": dict.fromkeys(parameters) if lost else parameters,
        "constraints": constraints,
        "correlations": problem.correlations and problem.correlations._asdict(),
        "layout": problem.layout.described(),
        "settings": settings | {"errors": errors},
        "fixed": fit.fixed,
        "noise_faults": fit.noise_faults,
        "names": list(fit.draws),
        "reference": fit.reference._asdict(),
        "emulation": fit.emulation and _emulators_manifest(fit.emulation),
        "solvers": [_solver_manifest(output.solver) for output in fit.model.outputs],
    }


def _problem(
    stored: Manifest, simulator: BaseSimulator, data: Data, errors: tuple[Errors, ...]
) -> Problem:
    given, settings = priors.restored(stored["parameters"]).items(), stored["settings"]
    return Problem(
        simulator,
        data,
        {name: None if own is None else as_parameter(own) for name, own in given},
        errors,
        None if settings["emulator"] is None else Emulator(**settings["emulator"]),
        Inference(**settings["inference"]),
        stored["summary"]["seed"],
        Layout.restored(stored["layout"]),
        stored["summary"].get("cost", {}).get("run_seconds"),
        tuple(stored.get("constraints", ())),
        Correlations(**stored["correlations"]) if stored.get("correlations") else None,
    )


def fit_of(
    stored: Manifest,
    groups: dict[str, Columns],
    path: Path,
    function: Function | Simulator | None,
    refusal: str,
    family: FamilyAccess,
    workspace: Workspace,
) -> Fit:
    """`groups` holds ArviZ's groups. `function` replaces the stored code. With a
    `refusal`, no stored code is run, and work that needs it fails with that message."""
    data, summary = _data(stored["data"], groups["observed_data"]["observed"]), stored["summary"]
    emulation: Emulation | None = None
    if isinstance(stored["emulation"], dict) and "record" in stored["emulation"]:
        emulation = in_waves.emulation_of(stored["emulation"])
    elif isinstance(stored["emulation"], dict):
        emulation = whole_runs.emulation_of(stored["emulation"])
    elif stored["emulation"]:
        summaries = [own["emulator"] for own in summary.get("outputs", {"": summary}).values()]
        emulation = RowEmulation(tuple(map(_emulation, stored["emulation"], summaries)))
    restoring = Restoring(path, data, not emulation, refusal)
    simulator = catalogue.restored(stored["simulator"], restoring)
    if isinstance(function, Simulator):
        simulator = catalogue.given_again(simulator, function, path)
    errors = tuple(_errors(own, path, family) for own in stored["settings"]["errors"])
    if family.function and not any(own.noise.has_own_family for own in errors):
        raise InputError(f"{path}: it has no family of your own to replace. Leave out family=.")
    problem = _problem(stored, simulator, data, errors)
    reference = Reference(*(stored["reference"][key] for key in ("theta", "outputs", "slopes")))
    if callable(function):
        problem = with_function(problem, function, reference, emulation, path, workspace)
    elif function is not None:
        require_same_outputs(problem, reference, emulation, path, workspace)
    solvers = [
        SOLVERS[own["kind"]](**{key: own[key] for key in own.keys() - {"kind"}})
        for own in stored["solvers"]
    ]
    code = emulation.code if emulation else direct_code(problem)
    draws, prior = (
        {name: groups[key][variable_name(name)] for name in stored["names"]}
        for key in ("posterior", "prior")
    )
    model = Model.of(problem, code, reference, solvers)
    fixed, faults = stored["fixed"], stored["noise_faults"]
    return Fit(problem, model, reference, emulation, draws, fixed, prior, summary, faults)
