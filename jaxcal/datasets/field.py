"""From the files of a config, or from arrays, to the rows that a calibration uses."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxcal.data import SERIES, Data, has_time
from jaxcal.datasets.resampling import average, join, keep_dates
from jaxcal.errors import InputError, suggestion
from jaxcal.io.table import Table, TableFile
from jaxcal.settings.data import Data as DataSettings
from jaxcal.settings.data import Quality
from jaxcal.simulators.base import Simulator


@dataclass
class Field:
    """Field measurements as they were read. What is kept of them depends on the simulator."""

    simulator: Simulator
    table: Table
    observed: str
    series: str | None = None
    rules: Quality = field(default_factory=Quality)
    average_seconds: float | None = None
    weather: Table | None = None

    def _joined(self, whole: bool) -> tuple[Table, int]:
        table = self.table.copy()
        return table, join(table, self.weather, whole) if self.weather and len(table.values) else 0

    def _average(self, table: Table) -> int:
        seconds = self.average_seconds
        return average(table, seconds) if seconds and len(table.values) else 0

    def complete_rows(self) -> tuple[Data, Table]:
        """The rows that are fit to use, and their table, which counts and explains the others."""
        (table, joined), domain, observed = (
            self._joined(False),
            self.simulator.domain,
            self.observed,
        )
        for name in table.values.columns[table.values.isna().all()] if len(table.values) else ():
            table.warnings.append(f"The column for {name} has no values. Check data.columns.")
        table.drop("missing", table.missing().any(axis=1))
        if len(table.values):
            table.warnings += domain.diagnose(table.values, observed)
            domain.drop_faulty_readings(table, observed, self.rules)
        merged = self._average(table)
        if len(table.values):
            domain.drop_unfit_rows(table, observed, self.rules, merged)
        if not len(table.values):
            counts = ", ".join(f"{count} {reason}" for reason, count in table.dropped.items())
            raise InputError(
                f"{table.account.get('file', 'The data')}: no rows are left to calibrate on "
                f"({'dropped: ' + counts if counts else 'it has no data rows'}). "
                + (" ".join(table.warnings) or "Check the file and the data section.")
            )
        data = Data(
            table.values.drop(columns=observed),
            np.arange(len(table.values)),
            table.values[observed].to_numpy(),
            observed,
            table.units.get(observed) or domain.unit,
            table.dropped,
            table.step_seconds,
            joined + merged,
            self.series,
        )
        return data, table

    def whole_record(self, complete: Data, strict: bool) -> Data:
        """The `complete` data, with the rows that lack an observation kept among the inputs.

        A row that lacks an input is an error if `strict`, and is otherwise left out.
        """
        table, inputs = self._joined(True)[0], self.simulator.inputs
        if strict:
            table.require(inputs)
        missing = table.missing()
        table.values = table.values.mask(missing)
        table.values[self.observed] = table.values[self.observed].mask(missing.any(axis=1))
        table.drop("missing", missing.filter([*inputs, SERIES]).any(axis=1))
        self._average(table)
        observed = table.values.pop(self.observed).to_numpy()
        rows = np.flatnonzero(np.isfinite(observed))
        return replace(complete, inputs=table.values, rows=rows, observed=observed[rows])


def _check_keys(settings: DataSettings, known: Sequence[str], file: TableFile) -> None:
    for key in settings.columns.keys() - set(known):
        if not file.has(key) or suggestion(key, known).startswith("Did you"):
            raise InputError(
                f"data.columns: '{key}' is not used by this model. {suggestion(key, known)}"
            )
    for key in settings.units.keys() - set(known):
        if not file.has(key):
            raise InputError(f"data.units: there is no column '{key}'. {suggestion(key, known)}")


def read_field(
    settings: DataSettings, simulator: Simulator, extra: Sequence[str], timed: bool
) -> Field:
    """`extra` names further columns that are read if the file has them."""
    domain, observed, series = simulator.domain, settings.observed, settings.series
    candidates, labels = [*(domain.columns or simulator.inputs), *extra], filter(None, [series])
    own = [observed, *labels]
    main = TableFile(settings.path, settings, [*own, *([] if settings.weather else candidates)])
    source = (
        TableFile(settings.weather.path, settings.weather, candidates) if settings.weather else main
    )
    _check_keys(settings, [*own, *candidates, "dni", "wind_speed", "time"], main)
    offered = [name for name in candidates if source.has(name) or name in source.reading.columns]
    simulator = simulator.for_table(pd.DataFrame(columns=offered))
    if observed in simulator.inputs:
        raise InputError(f"data.observed: '{observed}' is also an input of the simulator.")
    inputs = list(dict.fromkeys([*simulator.inputs, *(name for name in extra if name in offered)]))
    others = [name for name in extra if name not in inputs and main.has(name)]
    in_time = (settings.time, settings.start, settings.end, settings.average, settings.weather)
    table = main.read(
        [observed, *others, *(inputs if source is main else [])],
        timed=timed or domain.needs_time or any(in_time),
        needs_zone=domain.needs_time,
        targets={observed: domain.unit} if domain.unit else {},
        series=series,
    )
    weather = None
    if has_time(table.values):
        keep_dates(table, settings)
        if source is not main:
            labelled = series if series and source.has(series) else None
            weather = source.read(inputs, timed=True, needs_zone=True, series=labelled)
    return Field(simulator, table, observed, series, settings.quality, settings.average, weather)
