"""A Functional Mock-up Unit, as Modelica tools and Simulink export it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from jaxcal.errors import InputError, shortlist
from jaxcal.seam import Extent, Run, Simulator
from jaxcal.settings.base import AnyCase, Finite, Positive
from jaxcal.settings.data import File, Seconds
from jaxcal.text import file_digest

if TYPE_CHECKING:
    from jaxcal.fmi.description import Description
    from jaxcal.fmi.instance import Task

_MOST_OTHER_OUTPUTS = 20  # that are read beside the observed ones, for an emulator to keep


class FMUSimulator(Simulator):
    """An FMU of FMI 2 or 3. Its arguments are the [keys of a config](existing-models.md#an-fmu)."""

    kind: Literal["fmu"] = "fmu"
    path: File
    key: None = None
    axis: str = "time"
    start: Finite | None = None
    step: Seconds | None = None
    tolerance: Positive | None = None
    interface: Annotated[Literal["co_simulation", "model_exchange"] | None, AnyCase] = None

    @cached_property
    def _description(self) -> "Description":
        from jaxcal.fmi.description import Description

        return Description.of(self.folder / self.path)

    @cached_property
    def _interface(self) -> str:
        return self._description.interface(self.interface)

    def extent(self) -> Extent:
        return "series"

    def story(self) -> str:
        version = self._description.model.fmiVersion
        interface = {"co_simulation": "co-simulation"}.get(self._interface, "model exchange")
        return f"an FMU for {interface} (FMI {version}), one process for each run"

    def files(self) -> Iterable[Path]:
        return [self.folder / self.path]

    def fingerprint(self) -> Iterable[object]:
        keys = (self.inputs, self.axis, self.start, self.step, self.tolerance, self._interface)
        return [*keys, *map(file_digest, self.files())]

    def parameters(self) -> Mapping[str, str]:
        return {name: own.unit for name, own in self._description.having("parameter").items()}

    def changed(self, changes: Mapping[str, Any]) -> Self:
        other = super().changed(changes)
        if (other.folder / other.path).exists():
            return other
        return other.model_copy(update={"path": other.path.resolve()})

    def _task(self, run: Run) -> tuple["Task", Any]:
        """With the place of each row among its times."""
        import numpy as np

        from jaxcal.arrays import flattened
        from jaxcal.fmi.instance import Task

        description = self._description
        times = run.x[self.axis]
        inputs = {name: run.x[name] for name in self.inputs if name != self.axis}
        if inputs and (falls := np.diff(times) < 0).any():
            before, after = times[falls.argmax() :][:2]
            raise InputError(
                f"simulator.axis: '{self.axis}' falls from {before:g} to {after:g}. Sort the rows; "
                "or, if they are of separate experiments, label those and set data.series."
            )
        for name, values in inputs.items():
            if not description.scalars[name].is_real and (is_broken := values % 1 != 0).any():
                raise InputError(
                    f"simulator.inputs: '{name}' takes whole numbers, but the data has "
                    f"{values[is_broken][0]:g}."
                )
        start = description.experiment("startTime") or 0.0 if self.start is None else self.start
        times = times - times.min() + start if run.zone else times
        if self.start is not None and times.min() < start:
            raise InputError(
                f"simulator.start: {start:g} s is after the first row, at {times.min():g} s."
            )
        offered = self.parameters()
        parameters = {k: own for k, own in flattened(run.theta).items() if k in offered}
        others = list(description.having("output"))[:_MOST_OTHER_OUTPUTS]
        outputs = tuple(dict.fromkeys([*run.outputs, *others]))
        order = np.argsort(times, kind="stable")
        start = float(min(start, times.min()))
        task = Task(times[order], inputs, parameters, outputs, start, self.step, self.tolerance)
        return task, np.argsort(order)

    def _check_names(self, run: Run) -> None:
        from jaxcal.arrays import flattened

        description = self._description
        for name in (name for name in self.inputs if name != self.axis):
            description.require(name, "input", "simulator.inputs")
        for name in run.outputs:
            description.require(name, None, "data.observed")
        for name, value in flattened(run.theta).items():
            scalar = description.require(name, "parameter", f"parameters.{name}")
            if not scalar.is_real and value % 1:
                raise InputError(f"parameters.{name}: it takes whole numbers. Fix it at one.")

    def check(self, run: Run) -> Iterator[str]:
        self._description.interface(self.interface)
        self._check_names(run)
        task = self._task(run)[0]
        fed = {self._description.scalars[name].address for name in task.inputs}
        inputs = self._description.having("input").items()
        if unfed := [name for name, own in inputs if own.address not in fed]:
            yield (
                f"{self.path.name} has the input {shortlist(unfed)}, which stays at its start "
                "value. Give it a column of the data, and name it in simulator.inputs."
            )
        lead = task.times[0] - task.start
        if task.inputs and self.start is None and lead > task.times[-1] - task.times[0]:
            yield (
                f"{self.path.name} starts {lead:g} s before the first row, and has that row's "
                f"inputs until then. Set simulator.start to {task.times[0]:g} to start there, or "
                f"to {task.start:g} if this is what you want."
            )

    @cached_property
    def _isolated(self) -> Callable[..., Any]:
        from jaxcal.fmi import unpacked
        from jaxcal.runtime.processes import Isolated

        path = self._description.path
        packed: Any = unpacked.Packed(path, self._interface, file_digest(path))
        return Isolated(packed, unpacked.__name__, self.timeout, is_fresh=True)

    def simulate(self, run: Run) -> Any:
        task, places = self._task(run)
        values = self._isolated(task, run.folder)
        return dict(zip(task.outputs, values[places].T, strict=True))
