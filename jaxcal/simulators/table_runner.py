"""A simulator of the public seam that is run once for each θ, and gives a table of its outputs."""

from functools import partial

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, length
from jaxcal.data import Data, epoch_seconds, labels_of
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.run_tables import AXIS, KEY, RunTable, key_numbers, read_at
from jaxcal.simulators.runner import Runner
from jaxcal.simulators.runs import as_points
from jaxcal.simulators.written_tables import Wanted, as_run_table


class TableRunner(Runner):
    """Its lines are matched to the rows by the column `key`, along the column `axis`, or both."""

    extent = "table"
    gives_tables = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.labels = (self.key,) if self.key else ()

    def check_data(self, data: Data) -> None:
        if not self.key or (known := self.simulator.labels()) is None:
            return
        labels = data.inputs[labels_of(self.key)].dropna()
        if len(absent := labels[~np.isin(key_numbers(labels), key_numbers(known))]):
            raise InputError(
                f"The simulator gives no {self.key} {shortlist(map(repr, absent))}, which the data "
                f"has. {suggestion(absent.iloc[0], known)}"
            )

    def trial_inputs(self, table: pd.DataFrame) -> list[Columns]:
        return [{}]

    def places(self, table: pd.DataFrame) -> Columns:
        places = {KEY: key_numbers(table[labels_of(self.key)])} if self.key else {}
        if self.zone:
            return places | {AXIS: epoch_seconds(table.index)}
        return places | ({AXIS: table[self.axis].to_numpy(float)} if self.axis else {})

    def prepare(self, table: pd.DataFrame) -> Columns:
        return super().prepare(table) | self.places(table)

    def coordinates(self, prepared: Columns) -> Columns:
        days = {"time": prepared[AXIS] / 86400} if self.zone else {}
        return super().coordinates(prepared) | days

    def _tables(
        self, places: Columns, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        wanted = Wanted(places, self.outputs, self.key, self.axis, self.zone)
        return self.run_each({}, as_points(thetas), partial(as_run_table, wanted), workspace)

    def run_whole(
        self, table: pd.DataFrame, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        return self._tables(self.places(table), thetas, workspace)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        places = {name: prepared[name] for name in (KEY, AXIS) if name in prepared}
        values = np.full((length(thetas), len(self.outputs), length(places)), np.nan)
        for number, table in enumerate(self._tables(places, thetas, workspace)):
            if table is not None:
                values[number] = [read_at(table, places, name) for name in self.outputs]
        return values if len(self.outputs) > 1 else values[:, 0]
