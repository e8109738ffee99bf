"""Tell whether a function is the code that a stored result was calibrated with."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxcal.emulation.base import Emulation
from jaxcal.errors import InputError, Topic
from jaxcal.model.known_run import KnownRun
from jaxcal.model.problem import Problem
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Function
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.snapshot import unusable


def _at_reference(problem: Problem, reference: Reference) -> KnownRun:
    values = [own.family.scale.to_data(reference.outputs[own.span]) for own in problem.outputs]
    return KnownRun(reference.theta, np.hstack(values))


def require_same_outputs(
    problem: Problem,
    reference: Reference,
    emulation: Emulation | None,
    path: Path,
    workspace: Workspace,
) -> None:
    """Raise InputError unless the `problem`'s simulator gives a run of the calibration again."""
    if emulation is None and not reference.outputs.any():
        message = "This result kept no outputs of its program, so simulator= cannot be checked."
        workspace.warn(Topic.SIMULATOR, message)
    elif emulation is None or emulation.calls_code:
        known = emulation.known_run(problem, reference.theta) if emulation else None
        if fault := (known or _at_reference(problem, reference)).fault_of(problem):
            raise InputError(unusable(path, fault))


def with_function(
    problem: Problem,
    function: Function,
    reference: Reference,
    emulation: Emulation | None,
    path: Path,
    workspace: Workspace,
) -> Problem:
    """With the user's `function` for the stored code. Raises InputError if it is another code."""
    stored, inputs = problem.simulator, problem.data.inputs
    if not isinstance(code := stored.stand_in(function), FunctionSimulator):
        message = f"simulator= is ignored, since no function can take the place of {stored.path}."
        workspace.warn(Topic.SIMULATOR, message)
        return problem
    replaced = replace(problem, simulator=code)
    if code.fingerprint:
        if fault := code.fault(inputs):
            raise InputError(unusable(path, fault))
        return replaced
    if emulation and not emulation.calls_code:
        return replaced
    theta = problem.layout.on_rows(reference.theta, inputs)
    if emulation is None or code.behaviour is None:
        code.examine(inputs, [theta], emulation is not None, Workspace())
    require_same_outputs(replaced, reference, emulation, path, workspace)
    if emulation is None:
        code.confirm(inputs, theta)
    # Under an emulator, a program that writes a table is never run again.
    return problem if emulation and stored.gives_tables else replaced
