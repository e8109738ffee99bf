"""Step an FMU that has a solver of its own. It holds each input through a step, so it is given
the value at the step's middle, which leaves no lag."""

import math

import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard

from jaxcal.fmi.description import Description
from jaxcal.fmi.instance import Instance, Task, Values, ended_early

_STEPS_A_ROW = (10, 100)  # the least where inputs are interpolated; and the most that is wanted
_STEPS_A_RUN = (1000, 200_000)  # that a short record may always have; and the most for any
_CLOSING = 1e-6  # of a step: long enough for any solver, and too short to move a state
_SLACK = 1e-6  # of a step, for rounding


def _fixed_step(description: Description) -> float | None:
    return float(description.model.coSimulation.fixedInternalStepSize or 0) or None


def _has_equal_steps(description: Description) -> bool:
    can_vary = description.model.coSimulation.canHandleVariableCommunicationStepSize
    return not can_vary or _fixed_step(description) is not None


def step_for(description: Description, task: Task) -> float:
    """The one that the FMU suggests, unless that is too long for the inputs or needlessly short."""
    if task.step:
        return task.step
    gaps = np.diff(np.unique([task.start, *task.times]))
    gap, span = (float(np.median(gaps)), gaps.sum()) if len(gaps) else (1.0, 1.0)
    suggested = _fixed_step(description) or description.experiment("stepSize")
    shortest = max(min(gap / _STEPS_A_ROW[1], span / _STEPS_A_RUN[0]), span / _STEPS_A_RUN[1])
    if suggested and _has_equal_steps(description):
        return suggested * max(shortest // suggested, 1)
    is_varying = any(
        description.scalars[name].is_continuous and np.ptp(values)
        for name, values in task.inputs.items()
    )
    longest = gap / _STEPS_A_ROW[0] if is_varying or not suggested else math.inf
    return max(min(suggested or longest, longest), shortest)


def _advance(instance: Instance, start: float, end: float) -> None:
    try:
        events = instance.fmu.doStep(start, end - start)
    except FMICallException as error:
        if error.status == fmi2Discard:
            raise ended_early(start) from None
        raise
    if not instance.description.is_version_2 and events[1]:
        raise ended_early(end)


def _to_each_row(instance: Instance, task: Task, step: float) -> Values:
    inputs = instance.inputs
    # An output cannot be read after an input is set, so a last short step brings the row's own.
    # If the FMU does not say that it matters, a discrete input still changes only after that step.
    follows = instance.description.depends_on_inputs(instance.outputs.scalars)
    needs_closing = inputs.is_interpolated if follows is None else follows
    found = []
    time = task.start
    for row, end in enumerate(task.times.tolist()):
        if end > time:
            marks = np.linspace(time, end, max(math.ceil((end - time) / step - _SLACK), 1) + 1)
            marks[-1] -= needs_closing * _CLOSING * (marks[1] - marks[0])
            for before, after in zip(marks[:-1].tolist(), marks[1:].tolist(), strict=True):
                inputs.set(row - 1, (before + after) / 2)
                _advance(instance, before, after)
            if needs_closing:
                inputs.set(row if follows else row - 1, end)
                _advance(instance, after, end)
            time = end
        found.append(instance.outputs.get())
    return np.array(found)


def _by_equal_steps(instance: Instance, task: Task, marks: Values) -> Values:
    """Between two steps, a continuous output is interpolated, and a discrete one held."""
    middles = (marks[:-1] + marks[1:]) / 2
    rows = np.searchsorted(task.times, middles, side="right") - 1
    found = [instance.outputs.get()]
    for number, row in enumerate(rows):
        instance.inputs.set(row, middles[number])
        _advance(instance, float(marks[number]), float(marks[number + 1]))
        found.append(instance.outputs.get())
    last = np.searchsorted(marks, task.times + _SLACK * (marks[1] - marks[0]), side="right") - 1
    columns = zip(instance.outputs.scalars, np.transpose(found), strict=True)
    return np.column_stack(
        [
            np.interp(task.times, marks, own) if of.is_continuous else own[last]
            for of, own in columns
        ]
    )


def simulate(description: Description, folder: str, task: Task) -> Values:
    """Row × output."""
    step = step_for(description, task)
    count = max(math.ceil((task.times[-1] - task.start) / step - _SLACK), 1)
    # A step past the last, since an FMU may end itself on reaching its stop time.
    instance = Instance(description, folder, "co_simulation", task, task.start + (count + 1) * step)
    if _has_equal_steps(description):
        found = _by_equal_steps(instance, task, task.start + step * np.arange(count + 1))
    else:
        found = _to_each_row(instance, task, step)
    instance.fmu.terminate()
    instance.fmu.freeInstance()
    return found
