"""From the files of a config, or from arrays, to the rows that a calibration uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcal.data import UNREAD, Data, has_time, label_columns, sides_of
from jaxcal.datasets.resampling import average, join, keep_dates
from jaxcal.datasets.specification import Specification
from jaxcal.datasets.warm_up import back_to, warm_up_rows
from jaxcal.errors import InputError, suggestion
from jaxcal.io.table import Table, TableFile, in_section
from jaxcal.settings.data import Data as DataSettings
from jaxcal.settings.data import Quality, Selection, flag_columns
from jaxcal.simulators.base import BaseSimulator


@dataclass
class Field:
    """Field measurements as they were read. What is kept of them depends on the simulator."""

    simulator: BaseSimulator
    table: Table
    observed: tuple[str, ...]
    series: str | None = None
    rules: Quality = field(default_factory=Quality)
    selection: Selection = field(default_factory=Selection)
    weather: Table | None = None
    sd_columns: Mapping[str, str] = field(default_factory=dict)  # of the outputs that have one

    def _joined(self, whole: bool) -> tuple[Table, int]:
        table = self.table.copy()
        if not (self.weather and len(table.values)):
            return table, 0
        if summing := self.simulator.domain.summing(table, self.weather):
            self.simulator, table.warnings = summing, list(map(self._named, table.warnings))
            table.drop("no_weather", table.values[summing.inputs[0]].isna())
            table.account |= {f"weather {key}": own for key, own in self.weather.account.items()}
            return table, 0
        return table, join(table, self.weather, whole)

    def _named(self, message: str) -> str:
        """A message about the weather names the settings of the weather's own file."""
        if self.weather is None or "data.weather" in message:
            return message
        is_its_own = any(name in message for name in self.weather.values)
        return in_section("data.weather", message) if is_its_own else message

    def _average(self, table: Table) -> int:
        seconds = self.selection.average
        return average(table, seconds) if seconds and len(table.values) else 0

    def _mask_unusable(self, table: Table) -> None:
        """Blank each observation that lacks an input, a label or its own known sd."""
        missing = table.missing()
        own = {*self.observed, *self.sd_columns.values()} - set(self.simulator.inputs)
        lacks_input = missing.drop(columns=list(own), errors="ignore").any(axis=1)
        table.values = table.values.mask(missing)
        for name in self.observed:
            lacks_sd = missing.filter([self.sd_columns.get(name, "")]).any(axis=1)
            if len(self.observed) > 1 and (lost := (lacks_sd & ~missing[name]).sum()):
                table.warnings.append(f"{lost} values of {name} have no sd, and are left out.")
            table.values[name] = table.values[name].mask(lacks_input | lacks_sd)

    def _require_single_readings(self, table: Table, merged: int) -> None:
        """A mean or a difference of a limit and a value is neither."""
        for name in self.observed:
            sides = table.values.get(sides_of(name), pd.Series())
            is_mixed = merged or self.selection.cumulative or (sides % 1 != 0).any()
            if sides.any() and is_mixed:
                raise InputError(
                    f"{table.account.get('file', 'The data')}: '{name}' has censored values, which "
                    "cannot be averaged or differenced. Leave out data.average, data.cumulative "
                    "and data.repeated: mean, and give any weather at the measurements' own step."
                )

    def _observations(self, values: pd.DataFrame) -> dict[str, Any]:
        measured = values[list(self.observed)].to_numpy().T
        outputs, rows = np.nonzero(np.isfinite(measured))
        hidden = list(map(sides_of, self.observed))
        inputs = values.drop(columns=[*self.observed, *hidden], errors="ignore")
        sides = values.reindex(columns=hidden, fill_value=0.0).to_numpy().T[outputs, rows]
        return {
            "sides": sides if sides.any() else None,
            "inputs": inputs,
            "rows": rows,
            "observed": measured[outputs, rows],
            "outputs": outputs,
        }

    def complete_rows(self) -> tuple[Data, Table]:
        """The rows that are fit to use, and their table, which counts and explains the others."""
        (table, joined), domain = self._joined(False), self.simulator.domain
        observed = self.observed[0]  # a domain that has rules has one output
        for name in table.values.columns[table.values.isna().all()] if len(table.values) else ():
            message = f"The column for {name} has no values. Check data.columns.{name}."
            table.warnings.append(self._named(message))
        self._mask_unusable(table)
        table.drop("missing", table.values[list(self.observed)].isna().all(axis=1))
        if len(table.values):
            self.simulator = domain.for_calibration(table, observed, self.rules) or self.simulator
            domain = self.simulator.domain
            table.warnings += map(self._named, domain.diagnose(table.values, observed, self.rules))
            domain.drop_faulty_readings(table, observed, self.rules)
        merged = self._average(table)
        self._require_single_readings(table, joined + merged)
        if len(table.values):
            domain.drop_unfit_rows(table, observed, self.rules, merged)
        if not len(table.values):
            counts = ", ".join(f"{count} {reason}" for reason, count in table.dropped.items())
            raise InputError(
                f"{table.account.get('file', 'The data')}: no rows are left to calibrate on "
                f"({'dropped: ' + counts if counts else 'it has no data rows'}). "
                + (" ".join(table.warnings) or "Check the file and the data section.")
            )
        for name in self.observed:
            if table.values[name].isna().all():
                raise InputError(
                    f"{table.account.get('file', 'The data')}: '{name}' has no usable value. "
                    "Check its column, or leave it out of the observed ones."
                )
        data = Data(
            **self._observations(table.values),
            names=self.observed,
            units=tuple(table.units.get(name) or domain.unit for name in self.observed),
            dropped=table.dropped,
            step_seconds=table.step_seconds,
            rows_averaged=joined + merged,
            series=self.series,
        )
        return data, table

    def whole_record(self, complete: Data, strict: bool) -> Data:
        """The `complete` data, with the rows that lack an observation kept among the inputs.

        A row that lacks an input is an error if `strict`, and is otherwise left out.
        """
        table, inputs = self._joined(True)[0], self.simulator.inputs
        if strict:
            table.require(inputs)
        self._mask_unusable(table)
        table.drop(
            "missing", table.missing().filter([*inputs, *label_columns(table.values)]).any(axis=1)
        )
        self._average(table)
        return replace(complete, **self._observations(table.values))

    def warm_up(self, chosen: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
        """The rows of either file that lead up to the `chosen` inputs; and any warnings."""
        if self.table.earlier is None and self.weather is None:
            return chosen[:0], []
        longer = replace(self.table, values=pd.concat([self.table.earlier, self.table.values]))
        if self.weather:
            longer.values = back_to(self.weather, longer)
        longer = replace(self, table=longer)._joined(True)[0]
        return warm_up_rows(longer, chosen, self.simulator, self.selection)


def unread_columns(simulator: BaseSimulator) -> Literal["numbers", "all"] | None:
    """Which to keep, so as to tell when new data asks for a change that the code cannot make."""
    if simulator.domain.columns:
        return None  # it knows every column that could matter
    return "all" if simulator.gives_tables else "numbers"


def _check_keys(settings: DataSettings, known: Sequence[str], file: TableFile) -> None:
    for key in settings.columns.keys() - set(known):
        if not file.has(key) or suggestion(key, known).startswith("Did you"):
            raise InputError(
                f"data.columns: '{key}' is not used by this model. {suggestion(key, known)}"
            )
    for key in settings.units.keys() - set(known):
        if not file.has(key):
            raise InputError(f"data.units: there is no column '{key}'. {suggestion(key, known)}")


def has_stamps(settings: DataSettings) -> bool:
    """Whether the data's `time` is anything but a column of numbers."""
    try:
        TableFile(settings.path, settings, ["time"]).read(["time"], timed=False)
    except InputError:
        return True
    return False


def read_field(
    settings: DataSettings,
    simulator: BaseSimulator,
    specification: Specification,
    labels: Mapping[str, str],
    extra: Sequence[str],
) -> Field:
    """`labels` fills hidden columns. `extra` names columns that are read if the file has them."""
    domain, observed = simulator.domain, settings.observed
    named, sds = specification.process_inputs, specification.sd_columns
    timed = specification.has_drift or "time" in set(named) - set(simulator.inputs)
    extra = [*(name for name in named if name != "time"), *extra, *sds.values()]
    extra += [name for name in simulator.inputs if domain.columns and name not in domain.columns]
    candidates, own = [*(domain.columns or simulator.inputs), *extra], [*observed, *labels.values()]
    main = TableFile(settings.path, settings, [*own, *([] if settings.weather else candidates)])
    source = (
        TableFile(settings.weather.path, settings.weather, candidates, "data.weather")
        if settings.weather
        else main
    )
    _check_keys(settings, [*own, *candidates, "dni", "wind_speed", "time"], main)
    offered = [name for name in candidates if source.has(name) or name in source.reading.columns]
    simulator = simulator.for_table(pd.DataFrame(columns=offered), source.reading.columns)
    for name in set(observed) & set(simulator.inputs):
        raise InputError(f"data.observed: '{name}' is also an input of the simulator.")
    inputs = [name for name in simulator.inputs if name not in extra or not main.has(name)]
    inputs = list(dict.fromkeys([*inputs, *(name for name in extra if name in offered)]))
    others = [name for name in extra if name not in inputs and main.has(name)]
    in_time = (settings.time, settings.start, settings.end, settings.average, settings.weather)
    table = main.read(
        [*observed, *others, *(inputs if source is main else [])],
        timed=timed or domain.needs_time or any(in_time),
        needs_zone=domain.needs_zone,
        repeated="error" if domain.needs_time else "keep",
        counters=observed if settings.cumulative else (),
        targets=dict.fromkeys(observed, domain.unit) if domain.unit else {},
        labels=labels,
        censorable=flag_columns(settings.censored, observed),
        numbered=specification.has_covariance,
        unread=unread_columns(simulator),
    )
    weather = None
    if has_time(table.values):
        keep_dates(table, settings)
        if source is not main:
            its_own = {hidden: name for hidden, name in labels.items() if source.has(name)}
            weather = source.read(
                inputs,
                timed=True,
                needs_zone=domain.needs_zone or not domain.needs_time,
                repeated="error",
                labels=its_own,
            )
    if not simulator.gives_tables:  # of any other code, only a setting that never changed is kept
        varying = [
            k for k in table.values if k.startswith(UNREAD) and table.values[k].nunique() > 1
        ]
        table.values = table.values.drop(columns=varying)
        if table.earlier is not None:
            table.earlier = table.earlier.drop(columns=varying)
    rules = (settings.quality, settings)
    return Field(simulator, table, observed, settings.series, *rules, weather, sds)
