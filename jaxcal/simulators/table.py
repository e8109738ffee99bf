"""A table of runs made elsewhere as the simulator: there is no code to call."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.io.table import TableFile
from jaxcal.runtime.journal import digest
from jaxcal.settings.simulators import RunsCode
from jaxcal.simulators.base import Context, Restoring, Simulator


def _read(code: RunsCode, context: Context) -> pd.DataFrame:
    parameters, workspace = context.parameters, context.workspace
    free = [name for name, given in parameters.items() if not isinstance(given, float)]
    names = [*code.inputs, *free, code.output]
    file = TableFile(code.path, code, names)
    fixed = [name for name in parameters if name not in free and file.has(name)]
    table = file.read([*names, *fixed], timed=False)
    table.drop("missing", table.values.isna().any(axis=1))
    workspace.warn(Topic.DATA, *table.warnings)
    if count := table.dropped.get("missing"):
        workspace.warn(Topic.DATA, f"{code.path}: {count} runs with a missing value were left out.")
    for name in fixed:
        if not np.allclose(table.values[name], parameters[name]):
            raise InputError(
                f"{code.path}: '{name}' is fixed at {parameters[name]:g}, but the runs have other "
                "values. Give it a prior, or remove those runs."
            )
    return table.values


class RunsSimulator(Simulator):
    """`runs` has a column for each input, each calibrated parameter, and the output."""

    path = "a table of runs, with no code"
    has_code = False

    def __init__(self, runs: pd.DataFrame, inputs: Sequence[str], output: str) -> None:
        self.runs, self.inputs, self.output = runs, tuple(inputs), output

    @classmethod
    def from_settings(cls, settings: RunsCode, context: Context) -> Simulator:
        if settings.path.exists():
            return cls(_read(settings, context), settings.inputs, settings.output)
        if not context.designing:
            raise InputError(
                f"simulator.path: there is no file {settings.path}. "
                "`jaxcal design` writes the points to run."
            )
        return cls(pd.DataFrame(), settings.inputs, settings.output)

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> Simulator:
        return cls(pd.DataFrame(), described["inputs"], described["output"])

    def describe(self) -> dict[str, Any]:
        return {"kind": "runs", "inputs": self.inputs, "output": self.output}

    def finished_runs(self, parameters: Collection[str]) -> tuple[pd.DataFrame, Floats, Floats]:
        if self.runs.empty:
            return super().finished_runs(parameters)
        for name in [*parameters, *self.inputs, self.output]:
            if name not in self.runs:
                hint = suggestion(name, map(str, self.runs.columns))
                raise InputError(f"The table of runs has no column '{name}'. {hint}")
        theta, outputs = (self.runs[key].to_numpy(float) for key in (list(parameters), self.output))
        return self.runs[list(self.inputs)].astype(float), theta, outputs

    def identity(self) -> str:
        return digest(self.runs.to_csv())
