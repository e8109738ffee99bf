"""Energy by the day or the month, modelled as the sum of its hours of weather.

Such a row's value is its energy over the usual step, so it is a mean power in W.
"""

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.data import epoch_seconds, label_columns
from jaxcal.errors import InputError
from jaxcal.io.table import Table
from jaxcal.pv.model import PVModel
from jaxcal.pv.rows import END, SHARE, START

LONGEST_STEP = 3 * 3600  # over longer rows, the sun moves too far for one position to serve
_DAY = 86400
_LEAST_COVERED = 0.97  # of a row's daylight; what is missing is taken to be like the rest


def _span(step: float) -> pd.DateOffset | pd.Timedelta:
    if 27 * _DAY < step < 32 * _DAY:
        return pd.DateOffset(months=1)
    days = round(step / _DAY)
    return (
        pd.DateOffset(days=days) if abs(step - days * _DAY) <= 3600 else pd.Timedelta(seconds=step)
    )


def bounds(table: Table) -> tuple[Floats, Floats]:
    """Of each row. A date with no label stands for its own day, or its own month."""
    step, stamps = table.step_seconds or 0.0, table.values.index - table.to_centre
    span, label, zone = _span(step), table.label, stamps.tz
    clock = stamps.tz_localize(None)

    def seconds(times: pd.DatetimeIndex) -> Floats:
        return epoch_seconds(times.tz_localize(zone, ambiguous=True, nonexistent="shift_forward"))

    if label not in ("start", "end"):
        if span == pd.DateOffset(months=1):
            clock = clock.to_period("M").to_timestamp()
        elif not (label == "instant" and (clock == clock.normalize()).all()):
            clock = clock - pd.Timedelta(seconds=step / 2)
    if label != "end":
        return seconds(clock), seconds(clock + span)
    # A meter that is read by hand is not read on the very same day each month.
    ends, known = seconds(clock), np.unique(seconds(clock))
    before = known[np.searchsorted(known, ends) - 1]
    return np.where(abs((ends - before) / step - 1) < 0.5, before, seconds(clock - span)), ends


def _sums(times: Floats, values: Floats, starts: Floats, ends: Floats) -> Floats:
    running = np.append(0.0, np.cumsum(values))
    return running[np.searchsorted(times, ends)] - running[np.searchsorted(times, starts)]


def with_hours(
    plant: PVModel, table: Table, spans: tuple[Floats, Floats], weather: Table
) -> PVModel:
    """The `plant`, holding the `weather`. The `table` gains its means, missing where it has
    gaps."""
    names, step = [*plant.light, plant.sensor], weather.step_seconds or 0.0
    hours = weather.values[names].dropna()
    if len(hours.groupby(level=0).first()) < len(hours.reset_index().drop_duplicates()):
        raise InputError("Rows that are sums of hours need one weather for all devices.")
    hours = hours.groupby(level=0).first().sort_index()
    if hours.empty:
        raise InputError("The weather has no whole row. Check its columns.")
    plant, times = (
        plant.with_setup(hours=None).knowing_nights(hours),
        epoch_seconds(hours.index),
    )
    first = spans[0].min() + (times[0] - spans[0].min()) % step
    grid = np.arange(first, spans[1].max(), step)
    is_day = ~plant.is_night(pd.to_datetime(grid, unit="s", utc=True))
    wanted = _sums(grid, 1.0 * is_day, *spans)
    present = _sums(times, 1.0 * ~plant.is_night(hours.index), *spans)
    covered = np.where(wanted > 0, np.minimum(present / np.maximum(wanted, 1), 1.0), 1.0)
    counts = _sums(times, np.ones(len(times)), *spans)
    is_whole = (covered >= _LEAST_COVERED) & (counts > 0)
    if scaled := int((is_whole & (covered < 1)).sum()):
        table.warnings.append(
            f"{scaled} rows lack the weather for up to {1 - _LEAST_COVERED:.0%} of their daylight, "
            "which is taken to be like the rest of it."
        )
    for name in names:
        sums = _sums(times, hours[name].to_numpy(), *spans)
        table.values[name] = np.where(is_whole, sums / np.maximum(counts, 1), np.nan)
    share = step / (table.step_seconds or 1.0) / np.maximum(covered, _LEAST_COVERED)
    table.values = table.values.assign(**{START: spans[0], END: spans[1], SHARE: share})
    is_used = (
        (hours[names[0]] > 0).to_numpy() & (times >= spans[0].min()) & (times < spans[1].max())
    )
    if not is_used.any():
        raise InputError("data.weather: none of its light meets a measurement. Check both zones.")
    kept = {name: hours[name].to_numpy()[is_used] for name in names} | {"time": times[is_used]}
    return plant.with_setup(hours=kept, step_seconds=table.step_seconds)


def summed(plant: PVModel, weather: Table, observed: str) -> tuple[PVModel, Table]:
    """Rows like the calibration's, over the span of new `weather`, for each of its devices."""
    step, values = plant.setup.step_seconds, weather.values
    clock, span = values.index.tz_localize(None), _span(step)
    first = clock.min().normalize()
    first = first.replace(day=1) if span == pd.DateOffset(months=1) else first
    starts = pd.date_range(first, clock.max(), freq=span, name="time", unit="us")
    starts = starts.tz_localize(values.index.tz, ambiguous=True, nonexistent="shift_forward")
    labels, parts, half = label_columns(values), [], pd.Timedelta(seconds=step / 2)
    for _, own in values.groupby(labels, sort=False) if labels else [((), values)]:
        owner = starts.searchsorted(own.index, side="right") - 1
        part = own.groupby(owner).first().drop(columns=observed, errors="ignore")
        if observed in own:
            is_gap = own[observed].isna() & (own[plant.light[0]] > 0)
            energy = own[observed].groupby(owner).sum() * (weather.step_seconds or 0.0) / step
            part[observed] = energy.mask(is_gap.groupby(owner).any())
        parts.append(part.set_axis(starts[part.index] + half))
    table = Table(pd.concat(parts).sort_index(kind="stable"), step, half, label="start")
    return with_hours(plant, table, bounds(table), weather), table
