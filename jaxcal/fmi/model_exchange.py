"""Integrate an FMU that gives only its equations, with FMPy's CVode, from event to event."""

import math
from collections.abc import Callable
from ctypes import c_double, c_void_p
from typing import Any

import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import fmi2Discard
from fmpy.sundials import CVodeSolver
from fmpy.sundials.libraries import sundials_cvode

from jaxcal.errors import FailedRunError
from jaxcal.fmi.description import Description
from jaxcal.fmi.instance import Instance, Task, Values, ended_early

# Far tighter than a plot needs, since a calibration takes differences of runs.
_TOLERANCE = 1e-8
_MOST_STEPS = 1_000_000  # between two rows; the timeout ends a run sooner
_SAME_TIME = 1e-13  # relative: CVode refuses a shorter step

_set_stop_time = sundials_cvode.CVodeSetStopTime
_set_stop_time.argtypes = [c_void_p, c_double]


class _Solver(CVodeSolver):
    """An exception cannot pass through CVode, which would go on with stale derivatives."""

    def _status(self, callback: Callable[..., int], *arguments: Any) -> int:
        try:
            return callback(*arguments)
        except FMICallException as error:
            return 1 if error.status == fmi2Discard else -1  # a positive one shortens the step

    def f(self, *arguments: Any) -> int:
        return self._status(super().f, *arguments)

    def g(self, *arguments: Any) -> int:
        return self._status(super().g, *arguments)


class _Integration:
    def __init__(self, instance: Instance, task: Task) -> None:
        self.instance = instance
        self.fmu = fmu = instance.fmu
        self.time = task.start
        self.row = -1  # the last that was reached
        self.next_event = math.inf
        self._settle()
        model = instance.description.model
        is_version_2 = instance.description.is_version_2
        self.solver = _Solver(
            nx=model.numberOfContinuousStates,
            nz=model.numberOfEventIndicators,
            get_x=fmu.getContinuousStates,
            set_x=fmu.setContinuousStates,
            get_dx=fmu.getDerivatives if is_version_2 else fmu.getContinuousStateDerivatives,
            get_z=fmu.getEventIndicators,
            get_nominals=fmu.getNominalsOfContinuousStates,
            set_time=self._set_time,
            input=self,
            startTime=task.start,
            maxStep=task.step or math.inf,
            relativeTolerance=task.tolerance or _TOLERANCE,
            maxNumSteps=_MOST_STEPS,
        )

    def _set_time(self, time: float) -> None:
        self.fmu.setTime(time)
        self.instance.inputs.set_continuous(self.row, time)

    def apply(self, time: float) -> None:
        """FMPy's solver sets inputs only as it looks for events. Here they come with each time."""

    def _settle(self) -> None:
        """Iterate an event to its end."""
        is_version_2 = self.instance.description.is_version_2
        update = self.fmu.newDiscreteStates if is_version_2 else self.fmu.updateDiscreteStates
        is_changing = True
        while is_changing:
            is_changing, has_ended, _, _, has_next, next_event = update()
            if has_ended:
                raise ended_early(self.time)
        self.next_event = next_event if has_next else math.inf
        self.fmu.enterContinuousTimeMode()

    def _event(self) -> None:
        self.fmu.enterEventMode()
        self.instance.inputs.set(self.row, self.time)
        self._settle()
        self.solver.reset(self.time)

    def _has_reached(self, time: float) -> bool:
        return self.time >= time or math.isclose(self.time, time, rel_tol=_SAME_TIME)

    def _step_towards(self, end: float) -> bool:
        """Returns whether it ended at an event of the states."""
        _set_stop_time(self.solver.cvode_mem, end)  # or it would step over a short pulse
        try:
            _, crossings, self.time = self.solver.step(self.time, end)
        except RuntimeError as error:
            raise FailedRunError(f"could not be integrated past {self.time:g} s: {error}") from None
        self._set_time(self.time)
        wants_event, has_ended = self.fmu.completedIntegratorStep()
        if has_ended:
            raise ended_early(self.time)
        return bool(wants_event or crossings.any())

    def to_next_row(self, time: float) -> Values:
        while not self._has_reached(time):
            is_event = self._has_reached(self.next_event)
            is_event = is_event or self._step_towards(min(time, self.next_event))
            if is_event or self._has_reached(self.next_event):
                self._event()
        self.row += 1
        if self.instance.inputs.jumps[self.row]:
            self._event()
        return self.instance.outputs.get()


def simulate(description: Description, folder: str, task: Task) -> Values:
    """Row × output."""
    stop = task.times[-1] + max(task.times[-1] - task.start, 1.0) / len(task.times)
    instance = Instance(description, folder, "model_exchange", task, float(stop))
    integration = _Integration(instance, task)
    found = [integration.to_next_row(time) for time in task.times.tolist()]
    instance.fmu.terminate()
    instance.fmu.freeInstance()
    return np.array(found)
