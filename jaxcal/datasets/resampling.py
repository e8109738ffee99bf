"""Bring rows to other times: a span of dates, longer steps, or those of a second file."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.data import epoch_seconds, has_time, label_columns
from jaxcal.errors import InputError
from jaxcal.io.table import Table
from jaxcal.settings.data import Selection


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
    table.earlier = table.values[days < first]
    table.drop("outside_dates", outside)


def step_numbers(index: pd.Index, seconds: float) -> Floats:
    """Of each stamp, in steps of `seconds` from the local midnight."""
    offset = index[0].utcoffset().total_seconds() if len(index) else 0
    return (epoch_seconds(index) + offset) // seconds


def average(table: Table, seconds: float) -> int:
    """Each mean stands at the mean time of its readings. Returns how many rows were merged away."""
    if table.step_seconds and seconds < 0.99 * table.step_seconds:
        raise InputError(
            f"data.average: the rows are already {table.step_seconds:g} s apart. Raise it."
        )
    index = table.values.index
    clock = epoch_seconds(index)
    bins = step_numbers(index, seconds)
    labels = label_columns(table.values)
    keys = [bins, *(table.values[name].array for name in labels)]
    groups = table.values.assign(**{"\0": clock}).groupby(keys)
    means = groups.mean(numeric_only=True)
    for name in labels:
        means[name] = groups[name].first()
    centres = pd.to_datetime(means.pop("\0").round(3).to_numpy(), unit="s", utc=True)
    centres = centres.tz_convert(index.tz).as_unit("us").rename("time")
    table.values = means.set_axis(centres).sort_index(kind="stable")
    table.step_seconds, table.to_centre = seconds, pd.Timedelta(0)
    return len(index) - len(table.values)


def _with_absent_rows(own: pd.DataFrame, times: pd.Index, step: float) -> pd.DataFrame:
    """With an empty row at each step in which there are `times`, but no row yet."""
    slots = np.unique(np.round((epoch_seconds(times) - epoch_seconds(own.index)[0]) / step))
    grid = (own.index[0] + pd.to_timedelta(slots * step, unit="s")).as_unit("us")
    grid = grid[(grid > own.index[0]) & (grid < own.index[-1])]
    near = own.index.get_indexer(grid, "nearest", tolerance=pd.Timedelta(seconds=step / 2))
    return own.reindex(own.index.union(grid[near < 0]))


def _join_one(table: Table, weather: Table, whole: bool) -> None:
    own_step, other_step = table.step_seconds or 0.0, weather.step_seconds or 0.0
    is_finer, own, other = own_step < 0.9 * other_step, table.values, weather.values
    reach = pd.Timedelta(seconds=max(own_step, other_step) / 2)
    if whole and is_finer:
        other = other[own.index[0] - reach : own.index[-1] + reach]
    elif whole and own_step:
        own = _with_absent_rows(own, other.index, own_step)
    coarse, fine = (other, own) if is_finer else (own, other)
    owner = coarse.index.get_indexer(fine.index, "nearest", tolerance=reach)
    if (owner < 0).all():
        raise InputError("data.weather: none of its times meets a measurement. Check both zones.")
    lag = np.median(np.abs(epoch_seconds(fine.index) - epoch_seconds(coarse.index)[owner]))
    if abs(own_step - other_step) < 0.1 * own_step and 0.2 * own_step < lag <= own_step:
        table.warnings.append(
            f"Weather and measurements are stamped {lag / 60:.0f} minutes apart, and were paired "
            "anyway. Check data.time.label and data.weather.time.label."
        )
    means = fine[owner >= 0].groupby(owner[owner >= 0]).mean()
    means = means.set_axis(coarse.index[means.index])
    if not whole:
        table.drop("no_weather", owner < 0 if is_finer else ~own.index.isin(means.index))
    table.values = coarse.join(means, how="left" if whole else "inner").tz_convert(own.index.tz)


def join(table: Table, weather: Table, whole: bool) -> int:
    """The finer record is averaged over the rows of the coarser. Returns the rows merged away.

    With `whole`, a time that either file lacks stays as a row, with its values missing.
    """
    table.drop("missing", table.values[label_columns(table.values)].isna().any(axis=1))
    before, parts = len(table.values) + sum(table.dropped.values()), []
    names = label_columns(table.values)
    sets = table.values.groupby(names, sort=False) if names else [((), table.values)]
    for texts, own in sets:
        labels, other = dict(zip(names, texts, strict=True)), weather.values
        for name in label_columns(other):
            other = other[other[name] == labels[name]].drop(columns=name)
        part = replace(table, values=own.drop(columns=names))
        _join_one(part, replace(weather, values=other), whole)
        parts.append(part.values.assign(**labels))
    table.values = pd.concat(parts).sort_index(kind="stable")
    if (table.step_seconds or 0.0) < 0.9 * (weather.step_seconds or 0.0):
        table.step_seconds = weather.step_seconds
    table.account |= {f"weather {key}": text for key, text in weather.account.items()}
    table.warnings, table.gaps = table.warnings + weather.warnings, weather.gaps | table.gaps
    return before - len(table.values) - sum(table.dropped.values())


def over_years(table: Table, years: Sequence[int]) -> None:
    """Repeat one year of rows in each of the calendar `years`."""
    if not has_time(table.values):
        raise InputError("years: the new data needs time stamps.")
    index = table.values.index
    offset = dt.timezone(min(index[0].utcoffset(), index[len(index) // 2].utcoffset()))
    clock = index.tz_convert(offset).tz_localize(None)
    if not 360 <= (clock.max() - clock.min()).days <= 366:
        raise InputError(
            f"years: it repeats one year of weather, but the new data spans "
            f"{(clock.max() - clock.min()).days + 1} days. Give one whole year, or a typical one."
        )
    is_kept = ~((clock.month == 2) & (clock.day == 29)) & (
        clock < clock.min() + pd.DateOffset(years=1)
    )
    values, clock = table.values[is_kept], clock[is_kept]
    parts = [
        own.set_axis(clock[clock.year == old] + pd.DateOffset(years=int(new - old)))
        for new in years
        for old, own in values.groupby(clock.year)
    ]
    table.values = pd.concat(parts).sort_index(kind="stable").tz_localize(offset)
