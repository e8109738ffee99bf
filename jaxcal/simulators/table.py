"""A table of runs made elsewhere as the simulator: there is no code to call."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, element_names
from jaxcal.data import Data
from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.io.frames import require_real
from jaxcal.io.table import TableFile
from jaxcal.runtime.journal import digest
from jaxcal.settings.priors import shape_of
from jaxcal.settings.simulators import RunsCode
from jaxcal.simulators.base import BaseSimulator, Context, Restoring


def read_runs(code: RunsCode, context: Context, outputs: Sequence[str] | None) -> pd.DataFrame:
    """With no `outputs` named, a line is a whole run, and every other column is one of them."""
    if not code.path.exists():
        if context.designing:
            return pd.DataFrame()
        raise InputError(
            f"simulator.path: there is no file {code.path}. "
            "`jaxcal design` writes the points to run."
        )
    parameters, workspace = context.parameters, context.workspace
    free = [
        element
        for name, given in parameters.items()
        if not isinstance(given, float)
        for element in element_names(name, shape_of(given))
    ]
    names = free if outputs is None else [*code.inputs, *free, *outputs]
    file = TableFile(code.path, code, names, "simulator")
    fixed = [name for name in parameters if isinstance(parameters[name], float) and file.has(name)]
    table = file.read([*names, *fixed], timed=False, others=outputs is None)
    table.drop("missing", table.values[[*names, *fixed]].isna().any(axis=1))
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


class RunsSimulator(BaseSimulator):
    """`runs` has a column for each input, each calibrated parameter, and each output."""

    path = "a table of runs, with no code"
    has_code = False

    def __init__(self, runs: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        require_real(runs, "The table of runs")
        self.runs, self.inputs, self.outputs = runs, tuple(inputs), tuple(outputs)

    @classmethod
    def from_settings(cls, settings: RunsCode, context: Context) -> BaseSimulator:
        outputs = settings.output or context.outputs
        if len(outputs) != len(context.outputs):
            raise InputError(
                f"simulator.output: name a column for each of {', '.join(context.outputs)}."
            )
        if set(outputs) == set(context.outputs):
            outputs = context.outputs
        return cls(read_runs(settings, context, outputs), settings.inputs, outputs)

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> BaseSimulator:
        return cls(pd.DataFrame(), described["inputs"], described["outputs"])

    def describe(self) -> dict[str, Any]:
        return {"kind": "runs", "inputs": self.inputs, "outputs": self.outputs}

    def _numbers(self, names: Collection[str]) -> Floats:
        if self.runs.empty:
            return np.zeros((0, len(names)))
        for name in names:
            if name not in self.runs:
                hint = suggestion(name, map(str, self.runs.columns))
                raise InputError(f"The table of runs has no column '{name}'. {hint}")
        return self.runs[list(names)].to_numpy(float)

    def finished_runs(self, parameters: Collection[str]) -> tuple[pd.DataFrame, Floats, Floats]:
        theta, inputs, outputs = map(self._numbers, (parameters, self.inputs, self.outputs))
        return pd.DataFrame(inputs, columns=list(self.inputs)), theta, outputs.T

    def blank_columns(self, data: Data) -> list[str]:
        return list(self.outputs)

    def identity(self) -> str:
        return digest(
            list(self.runs), np.ascontiguousarray(self.runs.select_dtypes("number"), float)
        )
