"""Tell whether a function is the code that a stored result was calibrated with."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.calibration.emulation import Emulation, RowEmulation
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.whole_runs import WholeEmulation
from jaxcal.errors import InputError, Topic
from jaxcal.model.problem import Problem
from jaxcal.model.terms.base import Reference
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Function
from jaxcal.simulators.examination import agree
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.snapshot import CHANGED, unusable


class _KnownRun(NamedTuple):
    theta: dict[str, float]
    values: Floats  # at each observation, on the data's scale; NaN where the run lacked one


def _at_reference(problem: Problem, reference: Reference) -> _KnownRun:
    pairs = zip(problem.parts, problem.data.spans.values(), strict=True)
    values = [part.family.inverse(reference.outputs[span]) for part, span in pairs]
    return _KnownRun(reference.theta, np.hstack(values))


def _nearest_run(problem: Problem, reference: Reference, emulation: WholeEmulation) -> _KnownRun:
    axes, runs = emulation.parameters, emulation.runs
    gaps = (runs.theta - [reference.theta[name] for name in axes.names]) / axes.box.width
    nearest = (gaps**2).sum(axis=1).argmin()
    theta = reference.theta | dict(zip(axes.names, runs.theta[nearest].tolist(), strict=True))
    return _KnownRun(theta, runs.values(problem.data)[nearest])


def _fault(problem: Problem, known: _KnownRun) -> str:
    """Why the `problem`'s simulator does not give the `known` run, if it does not."""
    thetas = problem.layout.packed({name: np.array([own]) for name, own in known.theta.items()})
    scratch = Workspace()

    def run() -> Floats:
        values = problem.prepared.batch.untraced(problem.simulator, thetas, scratch)[0]
        return np.where(np.isfinite(known.values), values, np.nan)

    def is_known(values: Floats, scatter: Floats) -> bool:
        spans = problem.data.spans.values()
        return all(agree(values[s], known.values[s], scatter[s].max()) for s in spans)

    first = run()
    if is_known(first, np.zeros(len(first))) or is_known(first, np.nan_to_num(abs(run() - first))):
        return ""
    return next(iter(scratch.warnings), CHANGED)


def require_proven(fit: Fit, workspace: Workspace) -> None:
    """Before stored source makes whole runs, it must give one of the calibration's again."""
    simulator = fit.problem.simulator
    if not (simulator.is_unproven and isinstance(fit.emulation, WholeEmulation)):
        return
    known = _nearest_run(fit.problem, fit.reference, fit.emulation)

    def proof() -> list[Floats]:
        if fault := _fault(fit.problem, known):
            raise InputError(unusable("The stored result", fault))
        return []

    workspace.runs.remember(digest("proven", simulator.identity(), known.values), proof)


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
    if isinstance(emulation, RowEmulation):
        return replaced  # it is never called
    theta = problem.layout.on_rows(reference.theta, inputs)
    if emulation is None or code.behaviour is None:
        code.examine(inputs, [theta], emulation is not None, Workspace())
    if emulation is None and not reference.outputs.any():
        message = "This result kept no outputs of its program, so simulator= cannot be checked."
        workspace.warn(Topic.SIMULATOR, message)
    else:
        known = (
            _nearest_run(problem, reference, emulation)
            if emulation
            else _at_reference(problem, reference)
        )
        if fault := _fault(replaced, known):
            raise InputError(unusable(path, fault))
    if emulation is None:
        code.confirm(inputs, theta)
    # Under an emulator, a program that writes a table is never run again.
    return problem if emulation and stored.gives_tables else replaced
