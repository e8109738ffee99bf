"""One instance of an FMU, with the same calls under FMI 2 and 3."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import fmpy
import numpy as np
from numpy.typing import NDArray

from jaxcal.errors import FailedRunError
from jaxcal.fmi.description import Description

Values = NDArray[np.float64]


class Task(NamedTuple):
    """One simulation. Its `times` are the FMU's own, and never fall."""

    times: Values
    inputs: dict[str, Values]  # at those times
    parameters: dict[str, float]
    outputs: tuple[str, ...]
    start: float
    step: float | None
    tolerance: float | None


def ended_early(time: float) -> FailedRunError:
    return FailedRunError(f"was ended by the FMU at {time:g} s, before the last row.")


class _Block(NamedTuple):
    """Whole variables of one type, end to end."""

    type: str
    references: list[int]
    values: Values
    places: list[int]  # of the port's scalars among those values
    numbers: list[int]  # of those scalars in the port


class Port:
    """Some scalars of an instance, which are set or read together."""

    def __init__(self, instance: "Instance", names: Sequence[str]) -> None:
        self._fmu = instance.fmu
        self._description = description = instance.description
        self.scalars = [description.scalars[name] for name in names]
        by_type = defaultdict(list)
        for number, scalar in enumerate(self.scalars):
            by_type[scalar.variable.type].append(number)
        self._blocks = [self._block(*entry) for entry in by_type.items()]

    def _block(self, kind: str, numbers: list[int]) -> _Block:
        scalars = [self.scalars[number] for number in numbers]
        firsts: dict[int, int] = {}
        starts: list[float] = []
        for scalar in scalars:
            if scalar.variable.valueReference not in firsts:
                firsts[scalar.variable.valueReference] = len(starts)
                starts += scalar.starts
        if kind == "Enumeration":
            kind = "Integer" if self._description.is_version_2 else "Int64"
        places = [firsts[own.variable.valueReference] + own.place for own in scalars]
        return _Block(kind, list(firsts), np.array(starts), places, numbers)

    def set(self, values: Values) -> None:
        for block in self._blocks:
            block.values[block.places] = values[block.numbers]
            is_real = self.scalars[block.numbers[0]].is_real
            typed = block.values if is_real else block.values.astype(int)
            getattr(self._fmu, f"set{block.type}")(block.references, typed.tolist())

    def get(self) -> Values:
        values = np.empty(len(self.scalars))
        for block in self._blocks:
            count = () if self._description.is_version_2 else (len(block.values),)
            found = getattr(self._fmu, f"get{block.type}")(block.references, *count)
            values[block.numbers] = np.array(found, float)[block.places]
        return values


class Inputs:
    """A continuous one is interpolated between the rows, and a discrete one holds its value.
    Before the first row, each has that row's. Where a time comes twice, they jump."""

    def __init__(self, instance: "Instance", task: Task) -> None:
        self._port = Port(instance, list(task.inputs))
        self._times = task.times
        self._values = np.reshape(list(task.inputs.values()), (-1, len(task.times))).T
        is_continuous = np.array([scalar.is_continuous for scalar in self._port.scalars], bool)
        self._continuous = Port(instance, np.array(list(task.inputs), str)[is_continuous].tolist())
        self._is_continuous = is_continuous
        gaps = np.diff(task.times)[:, None]
        changes = np.diff(self._values, axis=0, append=self._values[-1:])
        self._slopes = np.zeros_like(changes)
        np.divide(changes[:-1] * is_continuous, gaps, out=self._slopes[:-1], where=gaps > 0)
        is_sudden = ~is_continuous | (gaps == 0)
        self.jumps = np.append(False, (changes[:-1] * is_sudden).any(axis=1))  # at each row

    @property
    def is_interpolated(self) -> bool:
        return bool(self._slopes.any())

    def _after(self, row: int, time: float) -> Values:
        if row < 0:
            return self._values[0]
        return self._values[row] + self._slopes[row] * (time - self._times[row])

    def set(self, row: int, time: float) -> None:
        """For a `time` between this `row` and the next. Before the first, the row is −1."""
        self._port.set(self._after(row, time))

    def set_continuous(self, row: int, time: float) -> None:
        self._continuous.set(self._after(row, time)[self._is_continuous])


def _log(*arguments: Any) -> None:
    """The message comes last, under either version."""
    print(arguments[-1].decode(errors="replace"), file=sys.stderr, flush=True)


class Instance:
    """Of an FMU that is unpacked in `folder`. It is initialised, and `stop` is its last time."""

    def __init__(
        self, description: Description, folder: str, interface: str, task: Task, stop: float
    ) -> None:
        self.description = description
        kind = "CoSimulation" if interface == "co_simulation" else "ModelExchange"
        self.fmu = fmu = fmpy.instantiate_fmu(folder, description.model, kind, logger=_log)
        self.inputs = Inputs(self, task)
        self.outputs = Port(self, task.outputs)
        Port(self, list(task.parameters)).set(np.array(list(task.parameters.values())))
        experiment = {"tolerance": task.tolerance, "startTime": task.start, "stopTime": stop}
        if description.is_version_2:
            fmu.setupExperiment(**experiment)
            fmu.enterInitializationMode()
        else:
            fmu.enterInitializationMode(**experiment)
        self.inputs.set(-1, task.start)
        fmu.exitInitializationMode()
