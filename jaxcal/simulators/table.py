"""A table of runs made elsewhere as the simulator: there is no code to call."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.io.table import TableFile
from jaxcal.runtime.journal import digest
from jaxcal.settings.priors import shape_of
from jaxcal.settings.simulators import RunsCode
from jaxcal.simulators.base import Context, Restoring, Simulator, element_names


def _read(code: RunsCode, context: Context, outputs: Sequence[str]) -> pd.DataFrame:
    parameters, workspace = context.parameters, context.workspace
    free = [
        element
        for name, given in parameters.items()
        if not isinstance(given, float)
        for element in element_names(name, shape_of(given))
    ]
    names = [*code.inputs, *free, *outputs]
    file = TableFile(code.path, code, names)
    fixed = [name for name in parameters if isinstance(parameters[name], float) and file.has(name)]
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
    """`runs` has a column for each input, each calibrated parameter, and each output."""

    path = "a table of runs, with no code"
    has_code = False

    def __init__(self, runs: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self.runs, self.inputs, self.outputs = runs, tuple(inputs), tuple(outputs)

    @classmethod
    def from_settings(cls, settings: RunsCode, context: Context) -> Simulator:
        outputs = settings.output or context.outputs
        if len(outputs) != len(context.outputs):
            raise InputError(
                f"simulator.output: name a column for each of {', '.join(context.outputs)}."
            )
        if set(outputs) == set(context.outputs):
            outputs = context.outputs
        if settings.path.exists():
            return cls(_read(settings, context, outputs), settings.inputs, outputs)
        if not context.designing:
            raise InputError(
                f"simulator.path: there is no file {settings.path}. "
                "`jaxcal design` writes the points to run."
            )
        return cls(pd.DataFrame(), settings.inputs, outputs)

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> Simulator:
        return cls(pd.DataFrame(), described["inputs"], described["outputs"])

    def describe(self) -> dict[str, Any]:
        return {"kind": "runs", "inputs": self.inputs, "outputs": self.outputs}

    def finished_runs(self, parameters: Collection[str]) -> tuple[pd.DataFrame, Floats, Floats]:
        if self.runs.empty:
            return super().finished_runs(parameters)
        for name in [*parameters, *self.inputs, *self.outputs]:
            if name not in self.runs:
                hint = suggestion(name, map(str, self.runs.columns))
                raise InputError(f"The table of runs has no column '{name}'. {hint}")
        theta, outputs = (
            self.runs[key].to_numpy(float) for key in (list(parameters), list(self.outputs))
        )
        return self.runs[list(self.inputs)].astype(float), theta, outputs.T

    def identity(self) -> str:
        return digest(self.runs.to_csv())
