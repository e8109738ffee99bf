"""The simulator that answers a question: the calibrated one, or that with some keys changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.fit import Fit
from jaxcal.model.posedness import simulator_parameters
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.base import Finite, first_fault
from jaxcal.simulators.base import BaseSimulator

_COSTLY_SECONDS = 0.03  # for one θ: a thousand paths would then take half a minute


class Scenario(NamedTuple):
    simulator: BaseSimulator
    size: float = 1.0  # the factor on a finished prediction
    is_elsewhere: bool = False  # another system of the same kind, with no state of this one
    is_new_code: bool = False  # so that no earlier run, and no emulator, holds for it


def is_costly(fit: Fit) -> bool:
    """Whether a question must make do with few runs of the code."""
    problem = fit.problem
    simulator = problem.simulator
    if fit.emulation is not None and problem.emulator is None:
        return True  # the calibration itself had to
    if simulator.traced is not None or not simulator.has_code:
        return False
    seconds = (problem.run_seconds or 0.0) * problem.calls_a_run
    return simulator.is_program or problem.emulator is not None or seconds > _COSTLY_SECONDS


def checked_changes(simulator: BaseSimulator, changes: Mapping[str, Any] | None) -> dict[str, Any]:
    """Raises InputError for a key that cannot change. A domain checks its own keys."""
    if changes is not None and not isinstance(changes, Mapping):
        raise InputError(f"simulator: expected a mapping of keys to values, not {changes!r:.60}.")
    changes = dict(changes or {})
    if not simulator.domain.can_move:
        for key in (key for key in changes if key not in simulator.changeable):
            mend = suggestion(str(key), simulator.changeable)
            mend = mend if simulator.changeable else "A table of runs has no code to run again."
            raise InputError(f"simulator.{key}: a scenario cannot change this. {mend}")
        return changes
    try:
        return TypeAdapter(dict[str, Finite]).validate_python(changes)
    except ValidationError as error:
        raise InputError("simulator.{}: {}".format(*first_fault(error))) from None


def scenario_of(
    fit: Fit, simulator: BaseSimulator, changes: Mapping[str, Any], workspace: Workspace
) -> Scenario:
    """`simulator` is the fit's, or one that its domain made of that for the new rows."""
    workspace.warn(Topic.SIMULATOR, *simulator.edits())
    if not changes:
        return Scenario(simulator)
    if simulator.domain.can_move:
        workspace.notes.append(simulator.domain.note_on_moving)
        return Scenario(*simulator.domain.moved(changes), is_elsewhere=True)
    problem = fit.problem
    changed = simulator.changed(changes)
    changed.check_parameters(simulator_parameters(problem))
    if changed.behaviour is None:
        inputs = problem.data.inputs
        theta = problem.layout.on_rows(fit.reference.theta, inputs)
        changed.examine(inputs, [theta], is_costly(fit), workspace)
    return Scenario(changed, is_new_code=changed.identity() != simulator.identity())
