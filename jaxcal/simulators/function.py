"""A Python function as the simulator: compiled if JAX can trace it, else called as it is."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns
from jaxcal.errors import InputError, suggestion
from jaxcal.runtime.executors import each_finished
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators import snapshot
from jaxcal.simulators.base import Simulator, epoch_seconds, has_time
from jaxcal.simulators.compiled import at_each, evaluate_compiled
from jaxcal.simulators.runs import Point, as_points, run_points

Function = Callable[[Any, Any], Any]

# Below this, starting worker processes would take longer than the runs themselves.
_SLOW_SECONDS = 0.25


class _Named(dict):
    """Turns the function's KeyError into a message that says which name is missing."""

    def __init__(self, values: Columns, setting: str) -> None:
        super().__init__(values)
        self.setting = setting

    def __missing__(self, name: str) -> None:
        raise InputError(
            f"The simulator asks for '{name}', which is not among its {self.setting}. "
            f"{suggestion(str(name), self)}"
        )


def _call(function: Function, x: Columns, theta: Columns) -> Array:
    # Copies, so that a function which works in place cannot alter the data.
    columns = {name: np.array(column) for name, column in x.items()}
    with jax.enable_x64(True):
        output = np.asarray(function(_Named(columns, "inputs"), _Named(theta, "parameters")), float)
    rows = len(next(iter(x.values())))
    if output.shape not in ((), (rows,)):
        raise InputError(
            f"The simulator returned an array of shape {output.shape} for {rows} rows. "
            "It must return one value a row."
        )
    return np.broadcast_to(output, rows)


def _attempt(function: Function, x: Columns, theta: Columns) -> Array | Exception:
    try:
        with np.errstate(all="ignore"):
            return _call(function, x, theta)
    except InputError:
        raise
    except Exception as error:
        return error


def _run_one(function: Function, parameters: Sequence[str], point: Point, _: str) -> float | str:
    x = {name: [value] for name, value in point.items() if name not in parameters}
    outcome = _attempt(function, x, {name: point[name] for name in parameters})
    if isinstance(outcome, Exception):
        return f"raised {type(outcome).__name__}: {outcome}"
    return float(outcome[0]) if np.isfinite(outcome[0]) else f"returned {outcome[0]}."


class FunctionSimulator(Simulator):
    def __init__(
        self, function: Function, inputs: Sequence[str], source: snapshot.Source | None = None
    ) -> None:
        self.function, self.inputs, self.uses_time = function, tuple(inputs), False
        self.source = source or snapshot.of_function(function)
        self.path = "a Python function, called once for each run"
        self.probe: dict[str, Any] | None = None
        self._is_slow = False

    def identity(self) -> str:
        # Without its source there is no telling whether stored work came from this function.
        return digest(self.source or time.time_ns())

    def prepare(self, table: pd.DataFrame) -> Columns:
        time = {"time": epoch_seconds(table.index)} if has_time(table) else {}
        return time | super().prepare(table)

    def coordinates(self, prepared: Columns) -> Columns:
        days = {"time": prepared["time"] / 86400} if self.uses_time else {}
        return super().coordinates(prepared) | days

    def connect(self, prepared: Columns, theta: dict[str, float]) -> None:
        if self.probe is not None:
            return
        try:
            thetas = {name: np.array([value]) for name, value in theta.items()}
            jax.eval_shape(partial(at_each, self.function), prepared, thetas)
        except Exception as error:
            self.path = (
                f"a Python function that JAX cannot trace ({type(error).__name__}), "
                "called from Python without gradients"
            )
        else:
            self.traced, self.path = self.function, "a JAX function, compiled and batched"
        try:
            started = time.perf_counter()
            outputs = _call(self.function, prepared, theta)
            self._is_slow = time.perf_counter() - started > _SLOW_SECONDS
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The simulator raised {type(error).__name__}: {error}. It was called as "
                f"f(x, theta) with theta = {theta}."
            ) from error
        self.probe = {"theta": theta, "outputs": outputs[:50].tolist(), "columns": list(prepared)}

    def agrees_with(self, probe: dict[str, Any]) -> bool:
        """Whether the function gives what an earlier one gave on the calibration rows."""
        assert self.probe is not None
        margin = 1e-9 * np.abs(np.nan_to_num(probe["outputs"])).max()
        return np.allclose(self.probe["outputs"], probe["outputs"], 1e-6, margin, equal_nan=True)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Array:
        if self.traced is not None:
            try:
                return evaluate_compiled(self.traced, prepared, thetas)
            except KeyError as error:
                raise InputError(f"The simulator asks for {error}, which the data lacks.") from None
        tasks = [(self.function, prepared, theta) for theta in as_points(thetas)]
        executor = workspace.executor if self._is_slow else None
        outputs = np.full((len(tasks), len(next(iter(prepared.values())))), np.nan)
        for number, outcome in each_finished(executor, _attempt, tasks):
            if isinstance(outcome, Exception):
                workspace.warn(f"The simulator raised {type(outcome).__name__} at some θ.")
            else:
                outputs[number] = outcome
        return outputs

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Array:
        points = as_points(self.prepare(table) | thetas)
        task = partial(_run_one, self.function, list(thetas))
        identity, started = self.identity(), time.perf_counter()
        first = run_points(task, identity, points[:1], workspace, None)
        slow = time.perf_counter() - started > _SLOW_SECONDS or workspace.runs.replayed
        executor = workspace.executor if slow or workspace.executor_chosen else None
        return np.append(first, run_points(task, identity, points[1:], workspace, executor))

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(self.prepare(table))

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        if has_time(field) and "time" not in self.inputs:
            return points.set_index(pd.to_datetime(points.pop("time"), unit="s", utc=True))
        return points

    def describe(self) -> dict[str, Any]:
        program = None
        if self.traced is not None and self.probe is not None:
            program = snapshot.export(self.function, self.probe["columns"], self.probe["theta"])
        return {
            "kind": "python",
            "inputs": self.inputs,
            "source": self.source,
            "program": program,
            "probe": self.probe,
        }
