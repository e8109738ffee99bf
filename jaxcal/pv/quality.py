"""Rules that screen PV measurements. They see the measurements alone, never a fit.

Each function yields a reason and the rows it applies to, among the rows that earlier rules left.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Mask
from jaxcal.data import epoch_seconds
from jaxcal.settings.data import Quality

if TYPE_CHECKING:
    from jaxcal.pv.simulator import PVSimulator

Verdicts = Iterator[tuple[str, Mask]]

_POSSIBLE = {
    "ghi": (-50, 1600),
    "dhi": (-50, 1600),
    "poa_global": (-50, 1800),
    "temp_air": (-70, 65),
}
_ABERRANT_FLOOR = 100.0  # W/m²: in weak light, large ratios are ordinary
_LEAST_STUCK_ROWS = 4
_FAULTS = ("outage", "aberrant", "stuck")


def typical_yield(power: Floats, plane: Floats) -> float:
    """The median power for each W/m² in the plane, in the brighter half of the working rows."""
    working = (power > 0.01 * np.quantile(power, 0.99)) & (plane > 0)
    if not working.any():
        return 0.0
    bright = working & (plane >= np.median(plane[working]))
    return float(np.median(power[bright] / plane[bright]))


def _stuck(values: Floats, seconds: Floats, hours: float) -> Mask:
    run = np.cumsum(np.diff(values, prepend=np.nan) != 0)
    times = pd.Series(seconds).groupby(run)
    lasting = times.transform("max") - times.transform("min") >= 3600 * hours
    return (lasting & (times.transform("size") >= _LEAST_STUCK_ROWS)).to_numpy() & (values > 0)


def _in_turn(verdicts: Mapping[str, Mask]) -> Verdicts:
    left = np.ones(len(next(iter(verdicts.values()), ())), bool)
    for reason, rows in verdicts.items():
        yield reason, rows[left]
        left &= ~rows


def faulty_readings(
    simulator: "PVSimulator", table: pd.DataFrame, observed: str, rules: Quality
) -> Verdicts:
    """For single readings, before any averaging, so that a fault does not dilute a mean."""
    power, plane = table[observed].to_numpy(), simulator.prepare(table)["plane"]
    day, verdicts = plane > rules.night, {}
    if rules.aberrant is not None:
        possible = [table[name].between(*_POSSIBLE[name]) for name in simulator.inputs]
        verdicts["aberrant"] = day & ~np.all(possible, axis=0)
    if rules.outage is not None:
        verdicts["outage"] = day & (power <= rules.outage * typical_yield(power, plane) * plane)
    if rules.clipping is not None:
        verdicts["clipping"] = power >= rules.clipping
    if rules.stuck_hours is not None:
        seconds, light = epoch_seconds(table.index), table[simulator.inputs[0]].to_numpy()
        frozen = [_stuck(values, seconds, rules.stuck_hours) for values in (power, light)]
        verdicts["stuck"] = day & np.any(frozen, axis=0)
    return _in_turn(verdicts)


def unfit_rows(
    simulator: "PVSimulator", table: pd.DataFrame, observed: str, rules: Quality
) -> Verdicts:
    """For the rows as they will be fitted."""
    power, plane = table[observed].to_numpy(), simulator.prepare(table)["plane"]
    verdicts = {"night": plane <= rules.night}
    if rules.aberrant is not None and (usual := typical_yield(power, plane)) > 0:
        implied = power / usual
        off = (implied > rules.aberrant * plane) | (plane > rules.aberrant * implied)
        verdicts["aberrant"] = off & (np.abs(implied - plane) > _ABERRANT_FLOOR)
    return _in_turn(verdicts)


def too_many_faults(dropped: Mapping[str, int], kept: int) -> list[str]:
    faults = sum(dropped.get(reason, 0) for reason in _FAULTS)
    if faults <= 0.15 * (faults + kept):
        return []
    return [
        f"{faults / (faults + kept):.0%} of the daylight rows were dropped as faults. Check the "
        "clock, the orientation and the units, or relax data.quality."
    ]
