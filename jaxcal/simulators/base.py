"""What the rest of jaxcal needs from a numerical code. A new kind builds on `seam.py` instead."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, Floats, Values, length
from jaxcal.data import Data, epoch_seconds, has_time, series_of
from jaxcal.errors import InputError
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Time
from jaxcal.simulators.domain import Domain
from jaxcal.simulators.examination import Behaviour
from jaxcal.simulators.run_tables import KEY, ONLY_OUTPUT, RunTable, key_numbers, run_table
from jaxcal.simulators.tally import Tally

Function = Callable[[Any, Any], Any]
TracedFunction = Callable[[Values, Values], Array]
Point = dict[str, Any]  # a number for each name, or for a parameter of many values an array


class ByRow(np.ndarray):
    """Marks the values of a parameter by group, whose last axis runs over the rows."""


class Context(NamedTuple):
    """What a simulator may need of the rest of its config."""

    parameters: Mapping[str, Any]
    outputs: tuple[str, ...]
    time: Time | None  # of the data, if it is set
    labels: tuple[str, ...]  # the columns that label series and groups
    designing: bool  # runs are being proposed, so there need be none yet
    workspace: Workspace


class Restoring(NamedTuple):
    """What a simulator may need of the stored result that it belongs to."""

    path: Path
    data: Data
    is_called: bool  # false under an emulator, which calls it for new rows at most
    refusal: str = ""  # why stored code must not run, if it must not


class BaseSimulator(ABC):
    """A code f(x, θ). If it has several `outputs`, they take an axis before that of the rows."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...] = ()  # their names, if the code tells them apart
    path: str  # how the code is called, in words
    has_code = True
    is_program = False  # so that each call starts a process
    changeable: tuple[str, ...] = ()  # the keys that a scenario may change
    gives_tables = False  # one run writes all that it can, and takes no inputs
    gives_every_row = False  # of the data, so that those which were not measured are kept
    labels: tuple[str, ...] = ()  # the columns of text by which rows find their lines in those
    axes: tuple[str, ...] = ()  # the columns of numbers that do the same
    placed_labels: tuple[str, ...] = ()  # that the code gets too, and that so tell rows apart
    # A pure JAX function of (prepared, θ), if there is one; it must hash the same every time.
    traced: TracedFunction | None = None
    is_unproven = False  # its code was stored, and has not been seen to give the same outputs
    behaviour: Behaviour | None = Behaviour()  # None until the code has been examined

    @classmethod
    def from_settings(cls, settings: Any, context: Context) -> "BaseSimulator":
        """From its section of a config."""
        return cls(**settings.model_dump(exclude={"kind"}))

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> "BaseSimulator":
        """From what `describe` gave."""
        return cls(**{key: value for key, value in described.items() if key != "kind"})

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Plain data from which the simulator can be rebuilt, with its `kind`."""

    @cached_property
    def calls(self) -> Tally:
        return Tally()

    def count_afresh(self) -> None:
        vars(self).pop("calls", None)

    def calls_a_run(self, table: pd.DataFrame) -> int:
        """How many it takes to give all the rows of `table` at one θ."""
        return len(series_of(table)) if self.is_series else 1

    @property
    def domain(self) -> Domain[Any]:
        return Domain()

    @property
    def is_series(self) -> bool:
        """Whether a row's output depends on the other rows of its series, or on their order."""
        return self.behaviour is not None and self.behaviour.is_series

    @property
    def needs_whole_runs(self) -> str:
        """Why an emulator cannot take each row for a run of its own, if it cannot."""
        if self.behaviour and self.is_series:
            return f"this is a series code: {self.behaviour.evidence}"
        return "one run gives a whole table" if self.gives_tables else ""

    @property
    def story(self) -> str:
        """How the code is called, and what was found out about its rows."""
        if not (found := self.behaviour) or not found.evidence:
            return self.path
        kind = "It is a series code" if found.is_series else "Its rows are independent"
        trials = f" ({found.calls} trial calls)" if found.calls else ""
        return f"{self.path}. {kind}: {found.evidence}{trials}"

    def prepare(self, table: pd.DataFrame) -> Columns:
        """Whatever does not depend on θ, one value a row."""
        return {name: table[name].to_numpy(float) for name in self.inputs}

    def examine(
        self, table: pd.DataFrame, thetas: list[Point], emulated: bool, workspace: Workspace
    ) -> None:
        """Find the code's `behaviour` on the rows of `table`, at the first of `thetas` or more."""

    def confirm(self, table: pd.DataFrame, theta: Point) -> None:
        """Raise InputError if the code's `behaviour` does not hold at the `theta` that fits."""

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        """θ × row, for independent rows or one whole series. Used if nothing is `traced`."""
        raise InputError("A table of runs has no code to call. Use model m2 or m4.")

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        """Row i at θ number i, for an emulator; NaN where a run failed."""
        raise InputError("A table of runs has no code to call. Use model m2 or m4.")

    def places(self, table: pd.DataFrame) -> Columns:
        """Where each row is found in a run's table: here, by a hash of all that it depends on."""
        labels = [name for name in self.placed_labels if name in table]
        rows = table[[*self.inputs, *labels]].astype(float).reset_index(drop=True)
        if has_time(table):
            rows[KEY] = epoch_seconds(table.index)
        rows[""] = key_numbers([self.identity()])[0]
        for own in series_of(table).values() if self.is_series else ():
            whole = key_numbers([digest(np.ascontiguousarray(rows.iloc[own]))])[0]
            rows.loc[own, ""] = whole + np.arange(len(own))
        return {KEY: (pd.util.hash_pandas_object(rows, index=False).to_numpy() >> 12).astype(float)}

    def run_whole(
        self, table: pd.DataFrame, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        """One run of all the rows for each θ, for an emulator; None where it failed."""
        places, values = self.places(table), self.evaluate(self.prepare(table), thetas, workspace)
        return [
            run_table(
                places | dict(zip(self.outputs or (ONLY_OUTPUT,), np.atleast_2d(own), strict=True))
            )
            if np.isfinite(own).any()
            else None
            for own in values
        ]

    def finished_tables(self) -> list[RunTable]:
        """Of the whole runs made elsewhere."""
        return []

    def check_data(self, data: Data) -> None:
        """Raise InputError if some observation is one that the code does not give."""

    def blank_columns(self, data: Data) -> list[str]:
        """Those that a user fills in, after making the runs of a design elsewhere."""
        return []

    def finished_runs(self, parameters: Collection[str]) -> tuple[pd.DataFrame, Floats, Floats]:
        """The inputs, the `parameters` and the outputs (output × run) of runs made elsewhere."""
        return (
            pd.DataFrame(),
            np.zeros((0, len(parameters))),
            np.zeros((max(len(self.outputs), 1), 0)),
        )

    def stand_in(self, function: Function) -> "BaseSimulator | None":
        """A simulator that calls the user's `function` in place of this one's code, if one can."""
        return None

    def changed(self, changes: Mapping[str, Any]) -> "BaseSimulator":
        """With other values for some of its `changeable` keys."""
        return self

    def edits(self) -> list[str]:
        """A warning, if files of its own are known to have changed since the calibration."""
        return []

    def storage_warning(self, table: pd.DataFrame) -> str | None:
        """If a stored result will not be able to run this code on the rows of `table` for good."""
        return None

    def identity(self) -> str:
        """Changes whenever stored outputs of this code may no longer hold."""
        return digest(self.describe())

    def check_outputs(self, names: Collection[str]) -> None:
        """Raise InputError if the code cannot give so many outputs."""
        if len(names) > max(len(self.outputs), 1):
            raise InputError(f"This simulator has one output, but {len(names)} are observed.")

    def takes(self, name: str) -> bool:
        """Whether it may have a parameter of this flat name."""
        return True

    def check_parameters(self, names: Collection[str]) -> None:
        """Raise InputError if the code cannot work with exactly these, a vector's each apart."""

    def parameter_unit(self, name: str) -> str:
        return ""

    def coordinates(self, prepared: Columns) -> Columns:
        """The variables in which the code and its error are smoothest."""
        return {name: prepared[name] for name in self.inputs}

    def output_scale(self, prepared: Columns) -> Floats:
        """A known positive factor of the output, which an emulator need not learn."""
        return np.ones(length(prepared))

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        """The columns that a space-filling design may choose freely."""
        return table[list(self.inputs)]

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        """The inverse of `design_variables`."""
        return points

    def with_parameters(self, names: Collection[str]) -> "BaseSimulator":
        """The simulator to use, given the `names` of its parameters."""
        return self

    def for_table(self, table: pd.DataFrame, named: Collection[str] = ()) -> "BaseSimulator":
        """The simulator to use, given the columns that `table` has, and those the user `named`."""
        return self
