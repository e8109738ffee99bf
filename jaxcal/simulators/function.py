"""A Python function as the simulator, and how a stored result keeps it and knows it again."""

import copy
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.errors import InputError
from jaxcal.runtime.journal import digest
from jaxcal.settings.simulators import PythonCode
from jaxcal.simulators import calling, snapshot
from jaxcal.simulators.as_source import source_of
from jaxcal.simulators.base import BaseSimulator, ByRow, Context, Function, Point, Restoring
from jaxcal.simulators.called_function import CalledFunction
from jaxcal.simulators.examination import Behaviour
from jaxcal.simulators.snapshot import CHANGED, NOT_STORED, deferred, unusable

_KNOWN_ROWS = 50  # by whose outputs a stored function is known again


class FunctionSimulator(CalledFunction):
    """`source` is what a stored result keeps of the function. It is found if it is not given."""

    changeable = ("function",)

    def __init__(
        self,
        function: Function,
        inputs: Sequence[str],
        source: snapshot.Source | None = None,
        *,
        outputs: Sequence[str] = (),
        rows: str = "auto",
        uses_time: bool = False,
        passed: Sequence[str] = (),
    ) -> None:
        super().__init__(
            function, inputs, outputs=outputs, rows=rows, uses_time=uses_time, passed=passed
        )
        self.source = source or source_of(function)
        # Some outputs, by which the function is known again when a result is loaded.
        self.fingerprint: dict[str, Any] | None = None
        self.known_as: str | None = None  # the identity of the code whose place it takes
        self._program: str | None = None
        self._storage_warning: str | None = None
        self._created, self._is_restored = time.time_ns(), False

    @classmethod
    def from_settings(cls, settings: PythonCode, context: Context) -> BaseSimulator:
        file, _, name = settings.function.rpartition(":")
        function, source = snapshot.from_file(Path(file), name, "simulator.function")
        is_stamp = "time" in settings.inputs and context.time is not None
        inputs = [name for name in settings.inputs if not (is_stamp and name == "time")]
        passed = [name for name in inputs if name in context.labels]
        inputs = [name for name in inputs if name not in passed]
        return cls(
            function,
            inputs,
            source,
            outputs=context.outputs,
            rows=settings.rows,
            uses_time=is_stamp,
            passed=passed,
        )

    def identity(self) -> str:
        # Without its source there is no telling whether stored work came from this function.
        return self.known_as or digest(self.source or self._created, self.outputs)

    def confirm(self, table: pd.DataFrame, theta: Point) -> None:
        prepared, own = self._on_first_series(table, theta)
        self.calls.spend(1)
        self.fingerprint = {
            "theta": own,
            "outputs": calling.call(self._code, prepared, own)[..., :_KNOWN_ROWS].tolist(),
            "columns": list(prepared),
            "by_row": [name for name, value in own.items() if isinstance(value, ByRow)],
        }
        super().confirm(table, theta)

    def describe(self) -> dict[str, Any]:
        if self._program is None and self.traced is not None and (known := self.fingerprint):
            self.calls.spend(1)
            self._program = snapshot.export(
                self.function, known["columns"], known["theta"], known["by_row"]
            )
        return {
            "kind": "python",
            "inputs": self.inputs,
            "outputs": self.outputs,
            "passed": self.passed,
            "placed_labels": self.placed_labels,
            "uses_time": self.uses_time,
            "identity": self.identity(),
            "source": self.source,
            "program": self._program,
            "fingerprint": self.fingerprint,
            "behaviour": self.behaviour and asdict(self.behaviour),
        }

    def storage_warning(self, table: pd.DataFrame) -> str | None:
        if self._is_restored:
            return None
        if self._storage_warning is None:  # finding out calls the code
            self._storage_warning = self._why_not_stored(table)
        return self._storage_warning or None

    def _why_not_stored(self, table: pd.DataFrame) -> str:
        reason = NOT_STORED if self.source is None else ""
        if self.source is not None and self.fingerprint is not None:
            found, reason = self._first_that_works(
                [partial(snapshot.from_source, self.source)], table
            )
            reason = "" if found else f"from its source alone, {reason}"
        if not reason:
            return ""
        when = "Once loaded, the result"
        if self.describe()["program"]:
            when = "Its exported program is sure to load for six months only. Then the result"
        return (
            f"The simulator cannot be stored for good: {reason}. {when} will need the function "
            "again for any work that calls it: jaxcal.load(folder, simulator=f)."
        )

    def _with_function(self, function: Function) -> "FunctionSimulator":
        code = copy.copy(self)
        vars(code).pop("_code", None)
        code.function, code._is_restored = function, True
        code.traced = code._batched = None
        return code

    def fault(self, table: pd.DataFrame) -> str:
        """Why it does not give the outputs of its fingerprint on these rows, if it does not."""
        try:
            return "" if self._is_unchanged(table) else CHANGED
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    def _first_that_works(
        self, loaders: Iterable[Callable[[], Function]], table: pd.DataFrame
    ) -> tuple["FunctionSimulator | None", str]:
        """With a function that still gives the same outputs, or else why there is none."""
        reason = NOT_STORED
        for load in loaders:
            try:
                code = self._with_function(load())
            except Exception as error:
                reason = f"{type(error).__name__}: {error}"
                continue
            if not (reason := code.fault(table)):
                return code, ""
        return None, reason

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> BaseSimulator:
        """Stored source is run only if predictions need it, which an emulator's seldom do."""
        options = {key: described[key] for key in ("outputs", "passed", "uses_time")}
        code = cls(calling.Refusal(stored.refusal), described["inputs"], **options)
        code.source, code._program = described["source"], described["program"]
        code.fingerprint, behaviour = described["fingerprint"], described["behaviour"]
        code.behaviour, code._is_restored = behaviour and Behaviour(**behaviour), True
        code.known_as = described["identity"]
        code.placed_labels = tuple(described.get("placed_labels", ()))  # as its runs were stored
        if stored.refusal:
            return code
        if not stored.is_called:
            code.is_unproven = True
            return code._with_function(deferred(code.source, stored.path))
        loaders = snapshot.loaders(code.source, code._program)
        working, reason = code._first_that_works(loaders, stored.data.inputs)
        return working or code._with_function(calling.Refusal(unusable(stored.path, reason)))

    def stand_in(self, function: Function) -> "FunctionSimulator":
        code = self._with_function(function)
        code.known_as, code.source = self.identity(), source_of(function)
        code._program, code._is_restored, code.is_unproven = None, False, False
        code._storage_warning = None
        return code

    def changed(self, changes: Mapping[str, Any]) -> "FunctionSimulator":
        function, source = changes["function"], None
        if isinstance(function, str) and ":" in function:
            file, _, name = function.rpartition(":")
            function, source = snapshot.from_file(Path(file), name, "simulator.function")
        if not callable(function):
            raise InputError(
                "simulator.function: give a function f(x, theta), or its file and name as in "
                f"code.py:f, not {function!r:.60}."
            )
        return FunctionSimulator(
            function,
            self.inputs,
            source,
            outputs=self.outputs,
            rows="series" if self.is_series else "auto",
            uses_time=self.uses_time,
            passed=self.passed,
        )

    def _is_unchanged(self, table: pd.DataFrame) -> bool:
        assert self.fingerprint is not None
        theta, before = self.fingerprint["theta"], self.fingerprint["outputs"]
        outputs = self._connect(self._on_first_series(table, {})[0], theta)[..., :_KNOWN_ROWS]
        if self.behaviour is None:  # format 1 took rows to be independent, unchecked
            self.behaviour = self._dependence_at(table, theta, self._limit)
        margin = 1e-9 * np.abs(np.nan_to_num(before)).max() + 8 * self.behaviour.scatter
        return np.allclose(outputs, before, 1e-6, margin, equal_nan=True)
