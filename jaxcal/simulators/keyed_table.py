"""A table of whole runs made elsewhere: one line a run, and one column an observation."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats
from jaxcal.data import Data, labels_of
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io.lines import as_labels
from jaxcal.io.names import without_unit
from jaxcal.settings.simulators import RunsCode
from jaxcal.simulators.base import BaseSimulator, Context, Restoring
from jaxcal.simulators.run_tables import KEY, RunTable, key_numbers, run_table
from jaxcal.simulators.table import RunsSimulator, read_runs


class KeyedRunsSimulator(RunsSimulator):
    """The field's column `key` names the column of `runs` that each observation is of."""

    path = "a table of whole runs, with no code"
    gives_tables = True

    def __init__(
        self, runs: pd.DataFrame, inputs: Sequence[str], outputs: Sequence[str], key: str
    ) -> None:
        super().__init__(runs.rename(columns=str), inputs, outputs)
        self.key, self.labels = key, (key,)
        if len(twice := self.runs.columns[self.runs.columns.duplicated()]):
            raise InputError(f"The table of runs has two columns named '{twice[0]}'. Rename one.")

    @classmethod
    def from_settings(cls, settings: RunsCode, context: Context) -> BaseSimulator:
        runs = read_runs(settings, context, None)
        return cls(runs, settings.inputs, context.outputs, str(settings.key))

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> BaseSimulator:
        return cls(pd.DataFrame(), *(described[key] for key in ("inputs", "outputs", "key")))

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"kind": "keyed_runs", "key": self.key}

    def places(self, table: pd.DataFrame) -> Columns:
        return {KEY: key_numbers(table[labels_of(self.key)])}

    def prepare(self, table: pd.DataFrame) -> Columns:
        return super().prepare(table) | self.places(table)

    def _columns(self, output: str) -> dict[str, str]:
        """From each label to its column. With several outputs, `hare_1900` is hare's `1900`."""
        names = list(self.runs.select_dtypes("number"))
        bare = Counter(map(without_unit, names))
        found = {without_unit(name): name for name in names if bare[without_unit(name)] == 1}
        found |= dict(zip(as_labels(pd.Series(names, dtype=str)), names, strict=True))
        found = {str(label).casefold(): name for label, name in found.items()}
        prefix = f"{output.casefold()}_"
        return found | {k.removeprefix(prefix): found[k] for k in found if k.startswith(prefix)}

    def check_data(self, data: Data) -> None:
        if self.runs.empty:
            return
        labels, owners = data.inputs[labels_of(self.key)].iloc[data.rows], dict[str, int]()
        for number, span in data.spans.items():
            columns = self._columns(data.names[number])
            if absent := [own for own in labels.iloc[span] if own.casefold() not in columns]:
                raise InputError(
                    f"The table of runs has no column of numbers for {self.key} "
                    f"{shortlist(map(repr, absent))}. {suggestion(absent[0], self.runs)}"
                )
            for label in labels.iloc[span]:
                if owners.setdefault(columns[label.casefold()], number) != number:
                    raise InputError(
                        f"Several outputs are observed at {self.key} '{label}', but the table of "
                        f"runs has one column for them. Name each as {data.names[number]}_{label}."
                    )

    def blank_columns(self, data: Data) -> list[str]:
        labels = data.inputs[labels_of(self.key)].iloc[data.rows]
        if len(data.names) > 1:
            labels = [f"{data.names[n]}_{own}" for n, own in zip(data.outputs, labels, strict=True)]
        return list(dict.fromkeys(labels))

    def finished_runs(self, parameters: Collection[str]) -> tuple[pd.DataFrame, Floats, Floats]:
        theta = self._numbers(parameters)
        return pd.DataFrame(index=range(len(theta))), theta, np.zeros((0, len(theta)))

    def finished_tables(self) -> list[RunTable]:
        columns = {output: self._columns(output) for output in self.outputs}
        labels = list(dict.fromkeys(label for own in columns.values() for label in own))
        keys, numbers = key_numbers(labels), self.runs.select_dtypes("number")
        blocks = {
            output: numbers.reindex(columns=[own.get(k, KEY) for k in labels]).to_numpy(float)
            for output, own in columns.items()
        }
        return [
            run_table({KEY: keys} | {output: own[run] for output, own in blocks.items()})
            for run in range(len(self.runs))
        ]
