"""A simulator of the public seam that is run once for each series of rows."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, length
from jaxcal.data import epoch_seconds, has_time, series_of
from jaxcal.errors import FailedRunError, InputError
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.examination import Behaviour
from jaxcal.simulators.run_tables import RunTable, run_table
from jaxcal.simulators.runner import Runner, output_column
from jaxcal.simulators.runs import as_points


def _series(outputs: tuple[str, ...], rows: int, with_others: bool, returned: Any) -> RunTable:
    columns = {name: output_column(returned, name, outputs, rows) for name in outputs}
    if not np.isfinite(list(columns.values())).any():
        raise FailedRunError("returned no finite value.")
    for name in returned if with_others and isinstance(returned, Mapping | pd.DataFrame) else ():
        with suppress(FailedRunError):
            columns.setdefault(str(name), output_column(returned, name, outputs, rows))
    return run_table(columns)


class SeriesRunner(Runner):
    extent = "series"

    def known_behaviour(self) -> Behaviour:
        evidence = "each run goes through a whole series"
        return Behaviour(True, evidence, knows_time=bool(self.axis or self.zone))

    def prepare(self, table: pd.DataFrame) -> Columns:
        if self.zone and not has_time(table):
            raise InputError("This simulator needs time stamps, in a column 'time' or the index.")
        time = {"time": epoch_seconds(table.index)} if self.zone else {}
        # A code of θ alone still gets a column, by which the rows are counted.
        return time | super().prepare(table) or {"": np.zeros(len(table))}

    def coordinates(self, prepared: Columns) -> Columns:
        days = {"time": prepared["time"] / 86400} if self.zone else {}
        return super().coordinates(prepared) | days

    def trial_inputs(self, table: pd.DataFrame) -> list[Columns]:
        return [self.prepare(table.iloc[rows]) for rows in series_of(table).values()]

    def _runs(
        self, x: Columns, thetas: Columns, workspace: Workspace, with_others: bool
    ) -> list[RunTable | None]:
        read = partial(_series, self.outputs, length(x), with_others)
        purpose = (self.outputs, with_others, *map(np.ascontiguousarray, x.values()))
        return self.run_each(x, as_points(thetas), read, workspace, *purpose)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        values = np.full((length(thetas), len(self.outputs), length(prepared)), np.nan)
        for number, table in enumerate(self._runs(prepared, thetas, workspace, False)):
            if table is not None:
                values[number] = [table[name] for name in self.outputs]
        return values if len(self.outputs) > 1 else values[:, 0]

    def run_whole(
        self, table: pd.DataFrame, thetas: Columns, workspace: Workspace
    ) -> list[RunTable | None]:
        order = np.argsort(np.concatenate(list(series_of(table).values())))
        places = self.places(table)

        def joined(parts: tuple[Any, ...]) -> RunTable | None:
            if any(part is None for part in parts):
                return None
            return run_table(places | dict(pd.concat(map(pd.DataFrame, parts)).iloc[order].items()))

        each = [self._runs(x, thetas, workspace, True) for x in self.trial_inputs(table)]
        return list(map(joined, zip(*each, strict=True)))
