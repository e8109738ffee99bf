"""From the files of a config, or from arrays, to the rows that a calibration uses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.calibration.problem import FieldData
from jaxcal.errors import InputError, suggestion
from jaxcal.io.table import Table, TableFile
from jaxcal.pv import quality
from jaxcal.pv.diagnosis import diagnose
from jaxcal.pv.simulator import PVSimulator
from jaxcal.settings.data import Data, Quality, Selection
from jaxcal.simulators.base import Simulator, epoch_seconds, has_time

PV_COLUMNS = ("ghi", "dhi", "poa_global", "temp_air")


class Field(NamedTuple):
    simulator: Simulator
    data: FieldData
    account: dict[str, str]
    warnings: list[str]


def keep_dates(table: Table, selection: Selection) -> None:
    if selection.start is None and selection.end is None:
        return
    days = table.values.index.tz_localize(None).normalize()
    first, last = (
        pd.Timestamp(day) for day in (selection.start or days.min(), selection.end or days.max())
    )
    outside = (days < first) | (days > last)
    if outside.all():
        raise InputError(
            f"{table.account['file']}: its rows run from {days.min():%Y-%m-%d} to "
            f"{days.max():%Y-%m-%d}, so none lies between data.start and data.end. Change those."
        )
    table.drop("outside_dates", outside)


def average(table: Table, seconds: float) -> int:
    """Each mean stands at the mean time of its readings. Returns how many rows were merged away."""
    if table.step_seconds and seconds < 0.99 * table.step_seconds:
        raise InputError(
            f"data.average: the rows are already {table.step_seconds:g} s apart. Raise it."
        )
    index = table.values.index
    clock = epoch_seconds(index)
    bins = (clock + (index[0].utcoffset().total_seconds() if len(index) else 0)) // seconds
    centres = pd.Series(clock).groupby(bins).mean().round(3)
    centres = pd.DatetimeIndex(pd.to_datetime(centres, unit="s", utc=True), name="time")
    table.values = (
        table.values.groupby(bins).mean().set_axis(centres.tz_convert(index.tz).as_unit("us"))
    )
    table.step_seconds, table.to_centre = seconds, pd.Timedelta(0)
    return len(index) - len(table.values)


def _join(table: Table, weather: Table) -> int:
    """The finer record is averaged over the rows of the coarser. Returns the rows merged away."""
    own_step, other_step = table.step_seconds or 0.0, weather.step_seconds or 0.0
    is_finer = own_step < 0.9 * other_step
    coarse, fine = (weather, table) if is_finer else (table, weather)
    reach = pd.Timedelta(seconds=max(own_step, other_step) / 2)
    owner = coarse.values.index.get_indexer(fine.values.index, "nearest", tolerance=reach)
    if (owner < 0).all():
        raise InputError("data.weather: none of its times meets a measurement. Check both zones.")
    lag = np.median(
        np.abs(epoch_seconds(fine.values.index) - epoch_seconds(coarse.values.index)[owner])
    )
    if abs(own_step - other_step) < 0.1 * own_step and 0.2 * own_step < lag <= own_step:
        table.warnings.append(
            f"Weather and measurements are stamped {lag / 60:.0f} minutes apart, and were paired "
            "anyway. Check data.time.label and data.weather.time.label."
        )
    means = fine.values[owner >= 0].groupby(owner[owner >= 0]).mean()
    means = means.set_axis(coarse.values.index[means.index])
    zone = table.values.index.tz
    table.drop("no_weather", owner < 0 if is_finer else ~table.values.index.isin(means.index))
    before = len(table.values)
    table.values = coarse.values.join(means, how="inner").tz_convert(zone)
    table.step_seconds = coarse.step_seconds
    table.account |= {f"weather {key}": text for key, text in weather.account.items()}
    table.warnings += weather.warnings
    return before - len(table.values)


def to_field(
    table: Table,
    observed: str,
    simulator: Simulator,
    rules: Quality,
    average_seconds: float | None = None,
) -> FieldData:
    """Drops and counts the rows that cannot be used."""
    for name in table.values.columns[table.values.isna().all()] if len(table.values) else ():
        table.warnings.append(f"The column for {name} has no values. Check data.columns.")
    table.drop("missing", ~np.isfinite(table.values.to_numpy()).all(axis=1))
    is_pv = isinstance(simulator, PVSimulator) and len(table.values) > 0
    if is_pv:
        assert isinstance(simulator, PVSimulator)
        table.warnings += diagnose(simulator, table.values, observed)
        for reason, rows in quality.faulty_readings(simulator, table.values, observed, rules):
            table.drop(reason, rows)
    merged = average(table, average_seconds) if average_seconds and len(table.values) else 0
    if is_pv and len(table.values):
        assert isinstance(simulator, PVSimulator)
        for reason, rows in quality.unfit_rows(simulator, table.values, observed, rules):
            table.drop(reason, rows)
        table.warnings += quality.doubts(table.dropped, len(table.values) + merged)
    if not len(table.values):
        counts = ", ".join(f"{count} {reason}" for reason, count in table.dropped.items())
        raise InputError(
            f"{table.account.get('file', 'The data')}: no rows are left to calibrate on "
            f"({'dropped: ' + counts if counts else 'it has no data rows'}). "
            + (" ".join(table.warnings) or "Check the file and the data section.")
        )
    return FieldData(
        table.values.drop(columns=observed),
        table.values[observed].to_numpy(),
        observed,
        table.units.get(observed) or simulator.output_unit,
        table.dropped,
        table.step_seconds,
        merged,
    )


def _check_keys(settings: Data, known: Sequence[str], file: TableFile) -> None:
    for key in settings.columns.keys() - set(known):
        if not file.has(key) or suggestion(key, known).startswith("Did you"):
            raise InputError(
                f"data.columns: '{key}' is not used by this model. {suggestion(key, known)}"
            )
    for key in settings.units.keys() - set(known):
        if not file.has(key):
            raise InputError(f"data.units: there is no column '{key}'. {suggestion(key, known)}")


def read_field(settings: Data, simulator: Simulator, extra: Sequence[str], timed: bool) -> Field:
    """`extra` names further columns that are read if the file has them."""
    is_pv, observed = isinstance(simulator, PVSimulator), settings.observed
    candidates = [*(PV_COLUMNS if is_pv else simulator.inputs), *extra]
    main = TableFile(settings.path, settings, [observed, *([] if settings.weather else candidates)])
    source = (
        TableFile(settings.weather.path, settings.weather, candidates) if settings.weather else main
    )
    _check_keys(settings, [observed, *candidates, "dni", "wind_speed", "time"], main)
    offered = [name for name in candidates if source.has(name) or name in source.reading.columns]
    simulator = simulator.for_table(pd.DataFrame(columns=offered))
    if observed in simulator.inputs:
        raise InputError(f"data.observed: '{observed}' is also an input of the simulator.")
    inputs = list(dict.fromkeys([*simulator.inputs, *(name for name in extra if name in offered)]))
    own = [name for name in extra if name not in inputs and main.has(name)]
    timed = (
        timed
        or simulator.needs_time
        or any((settings.time, settings.start, settings.end, settings.average, settings.weather))
    )
    table = main.read(
        [observed, *own, *(inputs if source is main else [])],
        timed=timed,
        needs_zone=simulator.needs_time,
        targets={observed: "W"} if is_pv else {},
    )
    merged = 0
    if has_time(table.values):
        keep_dates(table, settings)
        if source is not main:
            merged = _join(table, source.read(inputs, timed=True, needs_zone=True))
    data = to_field(table, observed, simulator, settings.quality, settings.average)
    return Field(
        simulator,
        replace(data, rows_averaged=data.rows_averaged + merged),
        table.account,
        table.warnings,
    )
