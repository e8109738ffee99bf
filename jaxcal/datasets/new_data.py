"""Read the files to predict at, by default as the calibration's own file was read."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcal.analysis.situation import needed_columns
from jaxcal.data import has_time, label_columns, sides_of, wanted_labels
from jaxcal.datasets.field import unread_columns
from jaxcal.datasets.resampling import average, keep_dates
from jaxcal.datasets.warm_up import warm_up_rows
from jaxcal.errors import InputError
from jaxcal.fit import Fit
from jaxcal.io.table import Table, TableFile
from jaxcal.io.times import find_time, time_names
from jaxcal.settings.data import Selection, flag_columns
from jaxcal.text import files_named


def _adapted(file: TableFile, overridden: Selection) -> None:
    """Names remembered from the calibration apply only where this file has them."""
    columns = {
        name: column
        for name, column in file.reading.columns.items()
        if name in overridden.columns or file.sheet.find(column) is not None
    }
    lost = file.reading.columns.keys() - columns.keys() - overridden.units.keys()
    units = {name: unit for name, unit in file.reading.units.items() if name not in lost}
    where = {
        name: values
        for name, values in file.reading.where.items()
        if name in overridden.where or file.sheet.find(name) is not None
    }
    file.reading = file.reading.model_copy(
        update={"columns": columns, "units": units, "where": where}
    )
    named = overridden.time is not None and overridden.time.column is not None
    if not named and any(file.sheet.find(name) is None for name in time_names(file.time)):
        file.time = file.time.model_copy(update={"column": None})


def _plain_table(path: Path, fit: Fit, settings: Selection, overridden: Selection) -> Table:
    simulator, names = fit.problem.simulator, fit.data.names
    observed, domain = settings.observed or names, simulator.domain
    if len(observed) != len(names):
        raise InputError(f"data.observed: give a column for each of {', '.join(names)}.")
    series, groups = (
        settings.series or fit.data.series,
        (*fit.problem.layout.columns, *simulator.labels),
    )
    optional = [*observed, *filter(None, (own.noise.sd_column for own in fit.problem.errors))]
    optional += [name for name in fit.data.table if name in (fit.data.series, *groups)]
    candidates = [*needed_columns(fit, simulator), *domain.columns]
    file = TableFile(path, settings, [*candidates, *optional, *groups])
    _adapted(file, overridden)
    offered = pd.DataFrame(columns=[name for name in set(candidates) if file.has(name)])
    simulator = simulator.for_table(offered)
    flags = dict(zip(observed, flag_columns(settings.censored, names).values(), strict=True))
    has_drift = any(output.markov for output in fit.model.outputs)
    timed = domain.needs_time or has_drift or overridden.time is not None
    table = file.read(
        [*needed_columns(fit, simulator), *filter(file.has, optional)],
        timed=timed or (has_time(fit.data.table) and bool(find_time(file.sheet, file.time))),
        needs_zone=domain.needs_zone,
        repeated="error" if domain.needs_time else "keep",
        counters=list(filter(file.has, observed)) if settings.cumulative else (),
        targets=dict.fromkeys(observed, domain.unit) if domain.unit else {},
        labels=wanted_labels(
            series if series and (settings.series or file.has(series)) else None, groups
        ),
        censorable={
            name: flag if flag and file.has(flag) else None for name, flag in flags.items()
        },
        unread=unread_columns(simulator),
    )
    if table.values.empty:
        raise InputError(f"{path}: there are no data rows. Check the file.")
    table.warnings += simulator.domain.diagnose(
        table.values.dropna(subset=list(simulator.inputs)), None
    )
    renamed = dict(zip(observed, names, strict=True))
    renamed |= {sides_of(theirs): sides_of(ours) for theirs, ours in renamed.items()}
    table.values = table.values.rename(columns=renamed)
    return table


def _settings(remembered: dict, overridden: Selection) -> Selection:
    changes = overridden.model_dump(exclude_unset=True)
    nested = {k: (remembered.get(k) or {}) | v for k, v in changes.items() if isinstance(v, dict)}
    return Selection.model_validate(remembered | changes | nested)


def other_columns(
    path: Path, read: Sequence[str], remembered: dict, overridden: Selection
) -> pd.DataFrame:
    """Those beside the ones that were `read`, such as the rows' names, as they were written."""
    file = TableFile(path, _settings(remembered, overridden), read)
    _adapted(file, overridden)
    sheet = file.sheet
    used = {sheet.find(file.reading.columns.get(name, name)) for name in read}
    has_text = sheet.cells.fillna("").ne("").any().to_numpy()
    others = [int(at) for at in np.flatnonzero(has_text) if at not in used]
    return pd.DataFrame({sheet.name(at): sheet.cells.iloc[:, at].to_numpy() for at in others})


def read_new(
    paths: Sequence[Path],
    fit: Fit,
    remembered: dict,
    overridden: Selection,
    plant: dict[str, float],
) -> Table:
    settings = _settings(remembered, overridden)
    simulator = fit.problem.simulator
    minutes = settings.time.shift_minutes if settings.time else 0.0
    table, *others = (
        simulator.domain.read_standard(path, number, plant, minutes)
        or _plain_table(path, fit, settings, overridden)
        for number, path in enumerate(files_named(paths))
    )
    for other in others:
        _append(table, other)
    if has_time(table.values):
        keep_dates(table, settings)
        longer = table.copy()
        if settings.average:
            average(table, settings.average)
        if table.earlier is not None and simulator.is_series:
            longer.values = pd.concat([longer.earlier, longer.values])
            table.earlier, warnings = warm_up_rows(longer, table.values, simulator, settings)
            table.warnings += warnings
    for reason in table.dropped.keys() & {"no_time", "repeated"}:
        table.warnings.append(f"{table.dropped[reason]} rows were left out ({reason}).")
    return table


def _append(table: Table, other: Table) -> None:
    name, timed = other.account["file"], has_time(table.values)
    if (other.step_seconds, has_time(other.values)) != (table.step_seconds, timed):
        raise InputError(f"{name}: its time step differs from the first file's. Predict it apart.")
    values = other.values.tz_convert(table.values.index.tz) if timed else other.values
    if timed and not label_columns(values) and values.index.isin(table.values.index).any():
        raise InputError(f"{name}: its times overlap an earlier file's. Predict it apart.")
    joined = pd.concat([table.values, values], ignore_index=not timed)
    table.values, table.warnings = joined.sort_index(kind="stable"), table.warnings + other.warnings
    table.gaps = {}
    for reason, count in other.dropped.items():
        table.dropped[reason] = table.dropped.get(reason, 0) + count
