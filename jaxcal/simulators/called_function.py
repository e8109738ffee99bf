"""Call and examine a Python function: compiled if JAX can trace it, else called as it is."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, flattened, length
from jaxcal.data import epoch_seconds, has_time, series_of
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.runtime.compute import float64_in_every_thread
from jaxcal.runtime.executors import each_finished
from jaxcal.runtime.journal import digest
from jaxcal.runtime.processes import Isolated
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators import calling, examination
from jaxcal.simulators.base import BaseSimulator, ByRow, Function, Point
from jaxcal.simulators.batch import Independent, at_each, evaluate_compiled
from jaxcal.simulators.clocks import advice_for_restart, suspects
from jaxcal.simulators.examination import Behaviour
from jaxcal.simulators.isolation import guarded
from jaxcal.simulators.operations import CallingBack, operations_of
from jaxcal.simulators.run_tables import RunTable
from jaxcal.simulators.runs import Task, as_columns, as_points, run_each

# Below this, starting worker processes would take longer than the runs themselves.
_SLOW_SECONDS = 0.25
_PLAINLY_SLOW_SECONDS = 10.0  # longer than compiling usually takes


def _in_words(theta: Point) -> str:
    return shortlist((f"{name} = {value:.6g}" for name, value in flattened(theta).items()), 12)


class CalledFunction(BaseSimulator):
    """`rows` is `auto`, `independent` or `series`. `passed` columns reach the function if the
    table has them, but are not among its inputs."""

    def __init__(
        self,
        function: Function,
        inputs: Sequence[str],
        *,
        outputs: Sequence[str] = (),
        rows: str = "auto",
        uses_time: bool = False,
        passed: Sequence[str] = (),
    ) -> None:
        self.function, self.inputs, self.passed = function, tuple(inputs), tuple(passed)
        self.placed_labels = self.passed
        self.outputs = tuple(outputs)
        self.rows, self.uses_time, self.behaviour = rows, uses_time, None
        self.path = "a Python function, called once for each run"
        self._is_slow = False
        self._failures: dict[str, str] = {}
        self._batched: calling.Traced | None = None  # a code with a callback, for many θ at once

    @cached_property
    def _code(self) -> calling.Traced:
        """As it is called from Python."""
        return calling.Traced(guarded(self.function), self.outputs)

    def prepare(self, table: pd.DataFrame) -> Columns:
        time = {"time": epoch_seconds(table.index)} if has_time(table) else {}
        passed = {name: table[name].to_numpy(float) for name in self.passed if name in table}
        # A function of θ alone still gets a column, by which the rows are counted.
        return time | super().prepare(table) | passed or {"": np.zeros(len(table))}

    def coordinates(self, prepared: Columns) -> Columns:
        days = {"time": prepared["time"] / 86400} if self.uses_time else {}
        return super().coordinates(prepared) | days

    def _on_first_series(self, table: pd.DataFrame, theta: Point) -> tuple[Columns, Point]:
        rows = next(iter(series_of(table).values()))
        return self.prepare(table.iloc[rows]), calling.on_rows(theta, rows, self.is_series)

    def _trace(self, prepared: Columns, theta: Point) -> None:
        traced, self.traced = calling.Traced(self.function, self.outputs), None
        thetas = {name: np.array([value]) for name, value in theta.items()}
        self.calls.spend(1)
        try:
            one = {name: values[0] for name, values in thetas.items()}
            traced = replace(traced, operations=operations_of(traced, prepared, one))
            if not traced.operations.calls_back:
                jax.eval_shape(partial(at_each, traced), prepared, thetas)
        except Exception as error:
            self.path = (
                f"a Python function that JAX cannot trace ({type(error).__name__}), "
                "called from Python without gradients"
            )
            return
        if traced.operations.calls_back:
            self.path = "a JAX function with a callback, compiled and called without gradients"
            self._code = calling.Traced(guarded(self.function, CallingBack), self.outputs)
            self._batched = None if isinstance(self._code.function, Isolated) else traced
        else:
            self.path = "a JAX function, compiled and batched"
            self.traced = self._code = traced

    def _connect(self, prepared: Columns, theta: Point) -> Floats:
        """Trace the function if JAX can. Returns its outputs."""
        self._trace(prepared, theta)
        if isinstance(self._code.function, Isolated | CallingBack):
            self.calls.spend(1)
            calling.attempt(self._code, prepared, theta)  # starting it must not be timed
        self.calls.spend(1)
        started = time.perf_counter()
        outcome = calling.attempt(self._code, prepared, theta)
        self._is_slow = time.perf_counter() - started > _SLOW_SECONDS
        if isinstance(outcome, Exception):
            advice = [f" {advice_for_restart(name)}" for name, _ in suspects(prepared)]
            raise InputError(
                f"The simulator raised {type(outcome).__name__}: {outcome}. It was called as "
                f"f(x, theta) with {_in_words(theta)}.{''.join(advice[:1])}"
            ) from outcome
        return outcome

    def _on_whole_record(
        self, table: pd.DataFrame, call: calling.Counted, series: list[Indices]
    ) -> Behaviour:
        """A code with independent rows must take a parameter by group as one value a row."""
        theta, found = call.thetas[0], Behaviour(self.rows == "series", "simulator.rows says so")
        grouped = [name for name, own in theta.items() if isinstance(own, ByRow)]
        if grouped and not found.is_series and call(series[0], 0) is None:
            found = Behaviour(True, f"it fails unless {shortlist(grouped)} is one number")

        def connected() -> Floats:
            self.behaviour, call.is_series = found, found.is_series
            return self._connect(*self._on_first_series(table, theta))

        outputs = connected()
        noise = examination.scatter(call, series[0], outputs)
        if not found.is_series:
            found = examination.on_whole_record(call, series, len(call.thetas), noise, self._limit)
            outputs = connected() if grouped and found.is_series else outputs
        knows_time = found.is_series and call.knows_time(series, outputs)
        return replace(found, scatter=noise, knows_time=knows_time)

    def examine(
        self, table: pd.DataFrame, thetas: list[Point], emulated: bool, workspace: Workspace
    ) -> None:
        prepared, series = self.prepare(table), list(series_of(table).values())
        # A costly code is tried at one θ, away from the priors' centre, where a term may vanish.
        tried = thetas[-1:] if emulated else thetas
        call = calling.Counted(self._code, prepared, tried, self.calls)
        found = Behaviour(True, "simulator.rows says so")
        if emulated:
            call.keep_in(workspace.runs, self.identity())
        if not emulated:
            found = self._on_whole_record(table, call, series)
        elif self.rows != "series":
            found = examination.on_few_rows(call, examination.telling_rows(prepared), series)
        if found.is_series and self.rows == "independent":
            raise InputError(
                f"simulator.rows: independent does not hold for this function: {found.evidence}. "
                "Its rows depend on one another, so set rows to series or auto."
            )
        if found.is_series:
            found = replace(found, restarting_clock=call.restarting_clock(series, found.scatter))
        self.behaviour = replace(found, calls=call.count)

    @property
    def _limit(self) -> float:
        """When in doubt a code is a series, unless its user says otherwise."""
        is_declared = self.rows == "independent"
        return examination.SOLVER_TOLERANCE if is_declared else examination.SINGLE_PRECISION

    def _dependence_at(self, table: pd.DataFrame, theta: Point, limit: float) -> Behaviour:
        call = calling.Counted(self._code, self.prepare(table), [theta], self.calls)
        series, noise = list(series_of(table).values()), (self.behaviour or Behaviour()).scatter
        return examination.on_whole_record(call, series, 1, noise, limit)

    def confirm(self, table: pd.DataFrame, theta: Point) -> None:
        if self.is_series:
            return
        if (found := self._dependence_at(table, theta, examination.SOLVER_TOLERANCE)).is_series:
            raise InputError(
                f"At the θ that fits best, {_in_words(theta)}, the simulator's rows depend on "
                f"one another: {found.evidence}. Set simulator.rows to series."
            )

    def _evaluated_and_stored(
        self, prepared: Columns, thetas: Columns, workspace: Workspace
    ) -> list[Floats | None]:
        self.path = "a Python function, called once for each θ"
        task = partial(calling.run_rows, self._code, prepared)
        identity = digest(self.identity(), *prepared.values())
        return self._run_each(task, identity, as_points(thetas), workspace, max_failures=1.0)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        several = [len(self.outputs)] * (len(self.outputs) > 1)
        blank = np.full((*several, length(prepared)), np.nan)
        if workspace.planned_runs:
            found = self._evaluated_and_stored(prepared, thetas, workspace)
            return np.array([blank if outputs is None else outputs for outputs in found])
        self.calls.spend(length(thetas))
        if self._batched and not self._is_slow:
            try:
                with float64_in_every_thread():
                    return evaluate_compiled(self._batched, Independent(prepared), thetas)
            except (NotImplementedError, RuntimeError, ValueError):
                self._batched = None  # it takes no batches, or fails at some θ of this one
        tasks = [(self._code, prepared, theta) for theta in as_points(thetas)]
        executor = workspace.executor if self._is_slow else None
        outputs = np.repeat(blank[None], len(tasks), axis=0)
        for number, outcome in each_finished(executor, calling.attempt, tasks):
            if isinstance(outcome, Exception):
                kind, where = type(outcome).__name__, _in_words(tasks[number][2])
                message = f"The simulator raised {kind} at some θ, first at {where}: {outcome}"
                workspace.warn(Topic.SIMULATOR, self._failures.setdefault(kind, message))
            else:
                outputs[number] = outcome
        return outputs

    def _run_each(
        self, task: Task, identity: str, points: list[Point], workspace: Workspace, **options: Any
    ) -> list:
        """The first runs show whether the others are worth sending to other processes. One slow
        run may only have compiled something, or have been interrupted."""
        run = partial(run_each, task, identity, workspace=workspace, tally=self.calls, **options)
        done: list = []
        seconds: list[float] = []
        while not (self._is_slow or workspace.executor_chosen) and len(done) < len(points) - 1:
            replayed = workspace.runs.replayed
            started = time.perf_counter()
            done += run(points=[points[len(done)]], executor=None)
            if workspace.runs.replayed == replayed:
                seconds.append(time.perf_counter() - started)
                if seconds[-1] <= _SLOW_SECONDS:
                    break
                self._is_slow = len(seconds) > 1 or seconds[0] > _PLAINLY_SLOW_SECONDS
        is_sent = workspace.executor_chosen or (self._is_slow and len(points) > 1)
        return done + run(
            points=points[len(done) :], executor=workspace.executor if is_sent else None
        )

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        task = partial(calling.run_one, self._code, list(thetas))
        found = self._run_each(
            task, self.identity(), as_points(self.prepare(table) | thetas), workspace
        )
        return as_columns(found, len(self.outputs))

    def run_whole(
        self, table: pd.DataFrame, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        self.path, places = "a Python function, called once for each θ", self.places(table)
        series = list(series_of(table).values()) if self.is_series else [np.arange(len(table))]
        task = partial(calling.run_whole, self._code, self.prepare(table), series, places)
        identity = digest(*places.values())
        return self._run_each(task, identity, as_points(thetas), workspace, calls_a_run=len(series))

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self.prepare(table))

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        if has_time(field) and "time" not in self.inputs:
            return points.set_index(pd.to_datetime(points.pop("time"), unit="s", utc=True))
        return points
