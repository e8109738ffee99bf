"""A table of runs made elsewhere as the simulator: there is no code to call."""

from collections.abc import Collection, Sequence
from typing import Any, NoReturn

import pandas as pd

from jaxcal.arrays import Array, Columns
from jaxcal.errors import InputError, suggestion
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator


def _refuse() -> NoReturn:
    raise InputError("A table of runs has no code to call. Use model m2 or m4.")


class RunsSimulator(Simulator):
    """`runs` has a column for each input, each calibrated parameter, and the output."""

    path = "a table of runs, with no code"

    def __init__(self, runs: pd.DataFrame, inputs: Sequence[str], output: str) -> None:
        self.runs, self.inputs, self.output = runs, tuple(inputs), output

    def columns(self, names: Collection[str]) -> pd.DataFrame:
        for name in names:
            if name not in self.runs:
                hint = suggestion(name, map(str, self.runs.columns))
                raise InputError(f"The table of runs has no column '{name}'. {hint}")
        return self.runs[list(names)].astype(float)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Array:
        _refuse()

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Array:
        _refuse()

    def identity(self) -> str:
        return digest(self.runs.to_csv())

    def describe(self) -> dict[str, Any]:
        return {"kind": "runs", "inputs": self.inputs, "output": self.output}
