"""Rebuild the simulator of a stored result."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.pv.simulator import PVSimulator
from jaxcal.simulators import snapshot
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.command import CommandSimulator
from jaxcal.simulators.function import Function, FunctionSimulator
from jaxcal.simulators.table import RunsSimulator


def _ways_to_load(
    stored: dict[str, Any], given: Function | None
) -> Iterator[Callable[[], Function]]:
    if given is not None:
        yield lambda: given
        return
    if stored["source"] is not None:
        yield lambda: snapshot.from_source(stored["source"])
    if stored["program"] is not None:
        yield lambda: snapshot.from_program(stored["program"])


def _function(
    stored: dict[str, Any], table: pd.DataFrame, given: Function | None, path: Path
) -> Simulator:
    reason = "its source could not be stored"
    for load in _ways_to_load(stored, given):
        try:
            simulator = FunctionSimulator(load(), stored["inputs"], stored["source"])
            prepared = simulator.prepare(table)
            simulator.connect(prepared, stored["probe"]["theta"])
        except Exception as error:
            reason = f"{type(error).__name__}: {error}"
            continue
        if simulator.agrees_with(stored["probe"]):
            return simulator
        reason = "it no longer gives the outputs it was calibrated with"
    message = (
        f"{path}: its Python simulator cannot be used ({reason}). Pass the original function: "
        "jaxcal.load(folder, simulator=f)."
    )
    if given is not None:
        raise InputError(message)
    return _Unavailable(stored, message)


class _Unavailable(FunctionSimulator):
    """Lets a result open, and be stored again, without its code."""

    def __init__(self, stored: dict[str, Any], message: str) -> None:
        def refuse(x: Any, theta: Any) -> None:
            raise InputError(message)

        self.function, self.inputs, self._stored = refuse, tuple(stored["inputs"]), stored
        self.path, self._is_slow, self.uses_time = message, False, False

    def describe(self) -> dict[str, Any]:
        return self._stored


def restore_simulator(
    stored: dict[str, Any], table: pd.DataFrame, is_called: bool, given: Function | None, path: Path
) -> Simulator:
    """Stored source is run only if predictions need it, which an emulated model's do not."""
    settings = {key: value for key, value in stored.items() if key != "kind"}
    if stored["kind"] == "pv":
        return PVSimulator(**settings)
    if stored["kind"] == "command":
        return CommandSimulator(**settings)
    if stored["kind"] == "runs":
        return RunsSimulator(pd.DataFrame(), **settings)
    if is_called:
        return _function(stored, table, given, path)
    return _Unavailable(stored, "An emulated result does not call its code.")
