"""Drive a simulator of the public seam: check it, and store, count and share out its runs."""

import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcal.arrays import Columns, Floats, flattened
from jaxcal.errors import FailedRunError, InputError, Topic, shortlist, suggestion
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.seam import Extent, Run, Simulator
from jaxcal.simulators.base import BaseSimulator, ByRow, Function, Point
from jaxcal.simulators.examination import Behaviour
from jaxcal.simulators.function import FunctionSimulator
from jaxcal.simulators.one_run import Packed, Reader, outcome_of
from jaxcal.simulators.recipe import NOT_STORED, Recipe
from jaxcal.simulators.runs import Task, run_each
from jaxcal.text import file_digest

MEET_THE_DATA = ("inputs", "key", "axis")  # so no scenario may change them


def output_column(returned: Any, name: str, outputs: Collection[str], rows: int) -> Floats:
    """One output of what a run `returned`. The only one of the `outputs` may come bare."""
    is_named = isinstance(returned, Mapping | pd.DataFrame)
    if is_named and name not in returned:
        hint = suggestion(name, map(str, returned))
        raise InputError(f"The simulator returns no output '{name}'. {hint}")
    if returned is None or not (is_named or len(outputs) < 2):
        raise InputError("simulate must return a mapping, with a column for each output.")
    try:
        values = np.asarray(returned[name] if is_named else returned, float).ravel()
    except (TypeError, ValueError):
        raise FailedRunError(f"returned something other than numbers for {name}.") from None
    if len(values) != rows:
        raise FailedRunError(f"returned {len(values)} values of {name} for {rows} rows.")
    return values


def _outcome(
    finish: Callable[..., NDArray[Any] | str], run: Run, point: Point, key: str
) -> NDArray[Any] | str:
    """Where a run gives one row, its `point` holds the inputs too."""
    x = {name: np.array([point[name]]) for name in run.x if name in point}
    theta = {name: value for name, value in point.items() if name not in x}
    return finish(run=replace(run, x=dict(run.x) | x, theta=theta), key=key)


@dataclass(eq=False)
class Runner(BaseSimulator):
    """Nothing but `simulator` needs the code or its files, so a stored result opens without."""

    recipe: Recipe
    outputs: tuple[str, ...] = ()
    zone: str | None = None  # of the data's stamps, if the simulator reads them
    # Of a stored result: the identity that it was calibrated with, and why it must not run.
    known_as: str | None = None
    refusal: str = ""

    extent: ClassVar[Extent]
    is_program = True

    def __post_init__(self) -> None:
        keys = self.recipe.keys
        self.key: str | None = keys.get("key")
        self.axis: str | None = keys.get("axis")
        named = dict.fromkeys([*filter(None, [self.axis]), *keys["inputs"]])
        self.inputs = tuple(name for name in named if not (self.zone and name == "time"))
        self.changeable = tuple(key for key in keys if key not in MEET_THE_DATA)
        self.axes = (self.axis,) if self.axis and not self.zone else ()
        self.behaviour = None
        self.path = "a stored simulator"
        self.units: dict[str, str] = {}  # of the parameters
        self.digests: dict[str, str] = {}  # of its files, when it was calibrated
        self._last_seen = ""  # the state of its files, at its last runs
        self._parameters: Collection[str] = ()

    def _require_runnable(self) -> None:
        if self.refusal:
            raise InputError(self.refusal)
        if sys.platform == "win32":
            raise InputError(
                "simulator.kind: this kind needs Linux or macOS; on Windows its runs could not be "
                "stopped. Use WSL, or make the runs yourself with `jaxcal design` and kind: runs."
            )

    @cached_property
    def _maker(self) -> Callable[[], Simulator]:
        if self.recipe.is_users:
            self._require_runnable()
        return self.recipe.maker()

    @cached_property
    def simulator(self) -> Simulator:
        return self._maker()

    @cached_property
    def _packed(self) -> Packed:
        return Packed(cloudpickle.dumps(self._maker), self._version, self.recipe.is_users)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("simulator", "_offered")}

    @cached_property
    def _version(self) -> str:
        """Of the code as it is now, by which its runs are stored."""
        several = self.outputs if len(self.outputs) > 1 else ()
        # Without its source there is no telling whether stored runs came from this class.
        own = [self.recipe.source or np.random.default_rng().random()] * self.recipe.is_users
        version = digest(*self.simulator.fingerprint(), *several, *own)
        return digest(version, self.key, self.axis, self.zone) if self.gives_tables else version

    def identity(self) -> str:
        return self.known_as or self._version

    @cached_property
    def _offered(self) -> Mapping[str, str] | None:
        return self.simulator.parameters()

    def takes(self, name: str) -> bool:
        return self._offered is None or name in self._offered

    def check_parameters(self, names: Collection[str]) -> None:
        self._require_runnable()
        self._parameters = set(names)
        offered = self._offered or {}
        self.units = {name: offered[name] for name in names if offered.get(name)}

    def parameter_unit(self, name: str) -> str:
        return self.units.get(name, "")

    def trial_inputs(self, table: pd.DataFrame) -> list[Columns]:
        """Those with which the simulator is checked."""
        return [self.prepare(table)]

    def known_behaviour(self) -> Behaviour:
        return Behaviour()

    def examine(
        self, table: pd.DataFrame, thetas: list[Point], emulated: bool, workspace: Workspace
    ) -> None:
        simulator = self.simulator
        theta = {
            name: value
            for name, value in thetas[-1].items()
            if name in self._parameters or flattened({name: value}).keys() <= set(self._parameters)
        }
        theta |= {name: own[0] for name, own in theta.items() if isinstance(own, ByRow)}
        for x in self.trial_inputs(table):
            workspace.warn(Topic.SIMULATOR, *simulator.check(self._run(x, theta)) or ())
        for name in sorted(name for name in self._parameters if not self.takes(name)):
            hint = suggestion(name, self._offered or ())
            raise InputError(f"parameters.{name}: the simulator has no such parameter. {hint}")
        self.behaviour = self.known_behaviour()
        self.path = simulator.story()
        self.digests = self._file_digests()
        self._last_seen = self._state_of_files()

    def _run(self, x: Columns, theta: Point) -> Run:
        return Run(x, theta, self.outputs, self.zone, self.simulator.timeout)

    def _file_digests(self) -> dict[str, str]:
        return {str(file): file_digest(file) for file in self.simulator.files()}

    def _state_of_files(self) -> str:
        return digest(self._file_digests(), *self.simulator.fingerprint())

    def _follow_edits(self, workspace: Workspace) -> None:
        """Runs of an edited file must not be stored as those of the file that it was."""
        self._require_runnable()
        latest = self._state_of_files()
        if self._last_seen and latest != self._last_seen:
            workspace.warn(Topic.SIMULATOR, *self.edits())
            self.known_as = self.identity()
            for name in ("simulator", "_version", "_packed", "_offered"):
                vars(self).pop(name, None)
            latest = self._state_of_files()
        self._last_seen = latest

    def run_each(
        self, x: Columns, points: list[Point], read: Reader, workspace: Workspace, *purpose: object
    ) -> list[NDArray[Any] | None]:
        """What is `read` of each run, or None. Runs are stored apart by their `purpose`."""
        self._follow_edits(workspace)
        simulator = self.simulator
        root = workspace.runs_folder
        keep = simulator.keep_runs and root is not None
        finish = partial(outcome_of, self._packed, read=read, root=root, keep=keep)
        task: Task = partial(_outcome, finish, self._run(x, {}))
        version = digest(self._version, *purpose) if purpose else self._version
        limit = simulator.max_failures
        return run_each(task, version, points, workspace, workspace.executor, self.calls, limit)

    def edits(self) -> list[str]:
        present = (name for name in self.digests if Path(name).is_file())
        edited = [name for name in present if file_digest(Path(name)) != self.digests[name]]
        warning = (
            f"{shortlist(edited)} has changed since the calibration began, and this answer may mix "
            "both versions. Restore it, and name the changed copy in a scenario, as "
            "simulator.template does."
        )
        return [warning] if edited else []

    def changed(self, changes: Mapping[str, Any]) -> "Runner":
        changes = dict(changes)
        if isinstance(changes.get("folder"), str | Path):
            changes["folder"] = (self.simulator.folder / changes["folder"]).resolve()
        recipe = self.recipe.with_keys_of(self.simulator.changed(changes))
        return replace(self, recipe=recipe, known_as=None)

    def stand_in(self, function: Function) -> FunctionSimulator | None:
        if self.key:
            return None  # a function gets no text
        options: dict[str, Any] = {"outputs": self.outputs, "uses_time": bool(self.zone)}
        code = FunctionSimulator(function, self.inputs, **options)
        if not self.gives_tables:
            code.known_as = self.identity()
            code.behaviour = self.behaviour
        return code

    def storage_warning(self, table: pd.DataFrame) -> str | None:
        if self.recipe.is_users and self.recipe.source is None:
            return f"The simulator cannot be stored, since {NOT_STORED}."
        return None

    def describe(self) -> dict[str, Any]:
        return {
            "kind": self.recipe.kind,
            "keys": self.recipe.keys,
            "source": self.recipe.source,
            "extent": self.extent,
            "outputs": self.outputs,
            "zone": self.zone,
            "identity": self.known_as or vars(self).get("_version"),
            "story": self.path,
            "units": self.units,
            "digests": self.digests,
            "gives_every_row": self.gives_every_row,
        }
