"""Read the files to predict at, by default as the calibration's own file was read."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from jaxcal.analysis.forecast import needed_columns
from jaxcal.calibration.fit import Fit
from jaxcal.errors import InputError
from jaxcal.io.field import PV_COLUMNS, average, keep_dates
from jaxcal.io.table import Table, TableFile
from jaxcal.io.times import find_time, time_names
from jaxcal.io.weather import TYPICAL_YEARS, read_weather
from jaxcal.pv.diagnosis import diagnose
from jaxcal.pv.simulator import PVSimulator
from jaxcal.settings.data import Selection
from jaxcal.simulators.base import has_time


def _adapted(file: TableFile, overridden: Selection) -> None:
    """Names remembered from the calibration apply only where this file has them."""
    columns = {
        name: column
        for name, column in file.reading.columns.items()
        if name in overridden.columns or file.sheet.find(column) is not None
    }
    lost = file.reading.columns.keys() - columns.keys() - overridden.units.keys()
    units = {name: unit for name, unit in file.reading.units.items() if name not in lost}
    file.reading = file.reading.model_copy(update={"columns": columns, "units": units})
    named = overridden.time is not None and overridden.time.column is not None
    if not named and any(file.sheet.find(name) is None for name in time_names(file.time)):
        file.time = file.time.model_copy(update={"column": None})


def _plain_table(path: Path, fit: Fit, settings: Selection, overridden: Selection) -> Table:
    simulator, observed = fit.encoder.simulator, settings.observed or fit.data.name
    is_pv = isinstance(simulator, PVSimulator)
    optional = [observed, *filter(None, [fit.encoder.sd_column])]
    candidates = [*needed_columns(fit, simulator), *(PV_COLUMNS if is_pv else ())]
    file = TableFile(path, settings, [*candidates, *optional])
    _adapted(file, overridden)
    simulator = simulator.for_table(
        pd.DataFrame(columns=[n for n in set(candidates) if file.has(n)])
    )
    names = [*needed_columns(fit, simulator), *filter(file.has, optional)]
    timed = simulator.needs_time or fit.encoder.timed or overridden.time is not None
    timed |= has_time(fit.data.table) and bool(find_time(file.sheet, file.time))
    targets = {observed: "W"} if is_pv else {}
    table = file.read(names, timed=timed, needs_zone=simulator.needs_time, targets=targets)
    if table.values.empty:
        raise InputError(f"{path}: there are no data rows. Check the file.")
    if isinstance(simulator, PVSimulator):
        table.warnings += diagnose(
            simulator, table.values.dropna(subset=list(simulator.inputs)), None
        )
    table.values = table.values.rename(columns={observed: fit.data.name})
    return table


def read_new(
    paths: Sequence[Path],
    fit: Fit,
    remembered: dict,
    overridden: Selection,
    plant: dict[str, float],
) -> Table:
    changes = overridden.model_dump(exclude_unset=True)
    nested = {k: (remembered.get(k) or {}) | v for k, v in changes.items() if isinstance(v, dict)}
    settings = Selection.model_validate(remembered | changes | nested)
    simulator, tables = fit.encoder.simulator, []
    for path, year in zip(paths, TYPICAL_YEARS, strict=False):
        standard = read_weather(path, year) if isinstance(simulator, PVSimulator) else None
        if standard is None:
            tables.append(_plain_table(path, fit, settings, overridden))
            continue
        tables.append(standard[0])
        here = {key: plant.get(key, getattr(simulator, key)) for key in ("latitude", "longitude")}
        there = {key: float(standard[1].get(key, here[key])) for key in here}
        if any(abs(here[key] - there[key]) > 0.5 for key in here):
            standard[0].warnings.append(
                f"{path} is for {there['latitude']:g}, {there['longitude']:g}, but the sun is set "
                f"for {here['latitude']:g}, {here['longitude']:g}. To move the plant, set "
                "simulator.latitude and simulator.longitude."
            )
    if len(tables) < len(paths):
        raise InputError(f"At most {len(tables)} files can be predicted at once. Join them.")
    table = tables[0]
    for other in tables[1:]:
        _append(table, other)
    if has_time(table.values):
        keep_dates(table, settings)
        if settings.average:
            average(table, settings.average)
    for reason in table.dropped.keys() & {"no_time", "repeated"}:
        table.warnings.append(f"{table.dropped[reason]} rows were left out ({reason}).")
    return table


def _append(table: Table, other: Table) -> None:
    name, timed = other.account["file"], has_time(table.values)
    if (other.step_seconds, has_time(other.values)) != (table.step_seconds, timed):
        raise InputError(f"{name}: its time step differs from the first file's. Predict it apart.")
    values = other.values.tz_convert(table.values.index.tz) if timed else other.values
    if timed and values.index.isin(table.values.index).any():
        raise InputError(f"{name}: its times overlap an earlier file's. Predict it apart.")
    joined = pd.concat([table.values, values], ignore_index=not timed)
    table.values, table.warnings = joined.sort_index(), table.warnings + other.warnings
    for reason, count in other.dropped.items():
        table.dropped[reason] = table.dropped.get(reason, 0) + count
