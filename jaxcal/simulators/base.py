"""What the rest of jaxcal needs from a numerical code."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns
from jaxcal.errors import InputError, suggestion
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

TracedFunction = Callable[[Columns, Columns], Array]


def epoch_seconds(index: pd.Index) -> Array:
    return pd.DatetimeIndex(index).as_unit("us").asi8 / 1e6


def has_time(table: pd.DataFrame) -> bool:
    return isinstance(table.index, pd.DatetimeIndex)


class Simulator(ABC):
    """A code f(x, θ) with one output a row. Tables carry time, if any, in their index."""

    inputs: tuple[str, ...]
    path: str  # how the code is called, in words
    needs_time = False
    output_unit = ""
    lowest_output = -np.inf
    # A pure JAX function of (prepared, θ), if there is one; it must hash the same every time.
    traced: TracedFunction | None = None

    def prepare(self, table: pd.DataFrame) -> Columns:
        """Whatever does not depend on θ, one value a row."""
        return {name: table[name].to_numpy(float) for name in self.inputs}

    def connect(self, prepared: Columns, theta: dict[str, float]) -> None:  # noqa: B027
        """Called before the code itself goes into a likelihood, with a typical θ."""

    @abstractmethod
    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Array:
        """Every row at every θ: an array of θ × row."""

    @abstractmethod
    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Array:
        """Row i at θ number i; NaN where a run failed."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data from which the simulator can be rebuilt."""

    def identity(self) -> str:
        """Changes whenever stored outputs of this code may no longer hold."""
        return digest(self.describe())

    def check_parameters(self, names: Collection[str]) -> None:  # noqa: B027
        """Raise InputError if the code cannot work with exactly these parameters."""

    def parameter_unit(self, name: str) -> str:
        return ""

    def coordinates(self, prepared: Columns) -> Columns:
        """The variables in which the code and its error are smoothest."""
        return {name: prepared[name] for name in self.inputs}

    def output_scale(self, prepared: Columns) -> Array | None:
        """A known positive factor of the output, which an emulator need not learn."""
        return None

    def is_active(self, prepared: Columns) -> Array | None:
        """False on rows whose output is exactly zero whatever θ is."""
        return None

    def is_idle(self, times: pd.DatetimeIndex) -> Array:
        """True at times when there is no output whatever the inputs, so a missing row is no gap."""
        return np.zeros(len(times), bool)

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        """The columns that a space-filling design may choose freely."""
        return table[list(self.inputs)]

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        """The inverse of `design_variables`."""
        return points

    def total_factor(self, step_seconds: float) -> tuple[float, str]:
        """What one row weighs in a total, and the total's unit."""
        return 1.0, self.output_unit

    def for_table(self, table: pd.DataFrame) -> "Simulator":
        """The simulator to predict with, given the columns that new data has."""
        return self

    def moved(self, changes: dict[str, float]) -> tuple["Simulator", float]:
        """The same kind of system elsewhere, and the factor by which its output scales."""
        raise InputError("Only the PV simulator can predict another plant.")


def select_variables(
    simulator: Simulator, table: pd.DataFrame, prepared: Columns, names: Collection[str]
) -> Array:
    """Named columns, from the simulator's coordinates, the table, or the time in days."""
    available = prepared | {str(name): table[name] for name in table.columns}
    if has_time(table):
        available["time"] = epoch_seconds(table.index) / 86400
    available |= simulator.coordinates(prepared)
    for name in names:
        if name not in available:
            raise InputError(f"There is no input '{name}'. {suggestion(name, available)}")
    columns = [np.asarray(available[name], float) for name in names]
    return np.column_stack(columns) if columns else np.zeros((len(table), 0))
