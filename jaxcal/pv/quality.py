"""Rules that screen PV measurements. They see the measurements alone, never a fit.

Each set of rules gives a mask for each reason, and sees one device at a time.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Mask
from jaxcal.data import devices, epoch_seconds
from jaxcal.io.table import Table
from jaxcal.pv import plateaus
from jaxcal.pv.model import PVModel
from jaxcal.pv.rows import START, usual_output
from jaxcal.settings.data import Quality

Verdicts = dict[str, Mask]

_POSSIBLE = {
    "ghi": (-50, 1600),
    "dhi": (-50, 1600),
    "dni": (-50, 1450),
    "poa_global": (-50, 1800),
    "temp_module": (-70, 110),
    "temp_air": (-70, 65),
}
_ABERRANT_FLOOR = 100.0  # W/m²: in weak light, large ratios are ordinary
_TELLING_LIGHT = 3 * _ABERRANT_FLOOR  # from here, the loss of a third passes that floor
_LEAST_STUCK_ROWS = 4
_FAULTS = ("outage", "aberrant", "stuck", "impossible_light")
_STILL_AIR = 8  # times `stuck_hours`: rounded to whole degrees, real air can be level all night
_FULL_DAY = 0.17  # the sine of 10°: with the sun higher, even a storm leaves some light
_DIFFUSE_EXCESS = (1.25, 25.0)  # a factor and W/m², by which two sound sensors can disagree
_DAYLIGHT_SHARE = 0.25  # a day's mean light, over that of its bright hours


def typical_yield(power: Floats, plane: Floats) -> float:
    """The median power for each W/m² in the plane, in the brighter half of the working rows."""
    if not len(power):
        return 0.0
    working = (power > 0.01 * np.quantile(power, 0.99)) & (plane > 0)
    if not working.any():
        return 0.0
    bright = working & (plane >= np.median(plane[working]))
    return float(np.median(power[bright] / plane[bright]))


def _stuck(values: Floats, seconds: Floats, hours: float) -> Mask:
    run = np.cumsum(np.diff(values, prepend=np.nan) != 0)
    times = pd.Series(seconds).groupby(run)
    lasting = times.transform("max") - times.transform("min") >= 3600 * hours
    return (lasting & (times.transform("size") >= _LEAST_STUCK_ROWS)).to_numpy()


def stuck_temperature(plant: PVModel, table: pd.DataFrame, rules: Quality) -> Mask:
    """A temperature that never changes at all is a user's stand-in for one, not a fault."""
    values = table[plant.sensor].to_numpy()
    if rules.stuck_hours is None or not np.ptp(values):
        return np.zeros(len(table), bool)
    return _stuck(values, epoch_seconds(table.index), _STILL_AIR * rules.stuck_hours)


def impossible_light(table: pd.DataFrame, plant: PVModel, columns: Columns) -> Mask:
    light = table[plant.light[0]].to_numpy()
    is_wrong = (light <= 0) & (columns.get("sin_elevation", 0.0) > _FULL_DAY)
    if "dhi" in plant.light:
        dhi, (factor, margin) = table["dhi"].to_numpy(), _DIFFUSE_EXCESS
        is_wrong |= (light > 2 * margin) & ((dhi <= 0) | (dhi > factor * light + margin))
    return is_wrong


def _light_scale(table: pd.DataFrame) -> float:
    return _DAYLIGHT_SHARE if START in table else 1.0


def _through_weak_light(is_faulty: Mask, plane: Floats, table: pd.DataFrame) -> Mask:
    """Weak light hides a fault. One that the bright rows show on both sides has lasted."""
    seen = pd.Series(is_faulty, dtype=float).where(plane > _light_scale(table) * _TELLING_LIGHT)
    return is_faulty | (seen.ffill() + seen.bfill() == 2).to_numpy()


def _at_the_limit(power: Floats, columns: Columns) -> Mask:
    """Such power is level and falls short of the light, and yet is sound."""
    top = plateaus.ceiling(power, usual_output(columns))
    return power >= (1 - plateaus.BAND) * (top or np.inf)


def faulty_readings(plant: PVModel, table: pd.DataFrame, observed: str, rules: Quality) -> Verdicts:
    """For single readings, before any averaging, so that a fault does not dilute a mean."""
    power, columns = table[observed].to_numpy(), plant.prepare(table)
    plane, is_hourly = columns["plane"], START not in table
    day, is_held, verdicts = plane > rules.night, _at_the_limit(power, columns), {}
    if rules.aberrant is not None:
        possible = [table[name].between(*_POSSIBLE[name]) for name in (*plant.light, plant.sensor)]
        verdicts["aberrant"] = day & ~np.all(possible, axis=0)
        verdicts["impossible_light"] = impossible_light(table, plant, columns) & is_hourly
    if rules.outage is not None:
        usual = typical_yield(power[~is_held], plane[~is_held])
        verdicts["outage"] = day & _through_weak_light(
            power <= rules.outage * usual * plane, plane, table
        )
    if rules.clipping is not None:
        verdicts["clipping"] = power >= rules.clipping
    if rules.curtailment and is_hourly:
        verdicts["curtailment"] = plateaus.curtailed(table[observed], usual_output(columns))
    if rules.stuck_hours is not None:
        seconds, light = epoch_seconds(table.index), table[plant.light[0]].to_numpy()
        level, lit = (_stuck(own, seconds, rules.stuck_hours) & (own > 0) for own in (power, light))
        verdicts["stuck"] = day & (
            (level & ~is_held) | lit | stuck_temperature(plant, table, rules)
        )
    return verdicts


def unfit_rows(plant: PVModel, table: pd.DataFrame, observed: str, rules: Quality) -> Verdicts:
    """For the rows as they will be fitted."""
    power, columns = table[observed].to_numpy(), plant.prepare(table)
    plane, scale = columns["plane"], _light_scale(table)
    verdicts, is_free = {"night": plane <= scale * rules.night}, ~_at_the_limit(power, columns)
    if rules.aberrant is not None and (usual := typical_yield(power[is_free], plane[is_free])) > 0:
        implied = power / usual
        off = (implied > rules.aberrant * plane) | (is_free & (plane > rules.aberrant * implied))
        off &= np.abs(implied - plane) > scale * _ABERRANT_FLOOR
        verdicts["aberrant"] = _through_weak_light(off, plane, table)
    return verdicts


def screen(
    table: Table,
    rules_of: Callable[..., Verdicts],
    plant: PVModel,
    observed: str,
    rules: Quality,
) -> None:
    """Drop each row for the first reason that it meets."""
    verdicts: Verdicts = {}
    for rows in devices(table.values):
        for reason, found in rules_of(plant, table.values.iloc[rows], observed, rules).items():
            verdicts.setdefault(reason, np.zeros(len(table.values), bool))[rows] = found
    left = np.ones(len(table.values), bool)
    for reason, is_faulty in verdicts.items():
        table.drop(reason, is_faulty[left])
        left &= ~is_faulty


def too_many_faults(dropped: Mapping[str, int], kept: int) -> list[str]:
    faults = sum(dropped.get(reason, 0) for reason in _FAULTS)
    if faults <= 0.15 * (faults + kept):
        return []
    return [
        f"{faults / (faults + kept):.0%} of the daylight rows were dropped as faults. Check the "
        "clock, the orientation, the units and the sensors; data.quality holds the rules."
    ]
