"""Power that stays level while the light changes: an inverter's limit, or a set-point."""

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Mask
from jaxcal.data import devices

BAND = 0.012  # of the level: a meter's scatter about a limit stays within it
_LEAST_ROWS, _LEAST_DAYS = 10, 5
_CHANCE = 4.0  # standard deviations by which the top must hold more rows than a band lower down
_WASTED = 1.025  # times the light for each watt lower down: sound plants come to under 1.01
_SWING = 0.06  # by which the light must change meanwhile: five times the band
_LOW_DAY = 0.3  # of the highest power; below it a meter's rounding makes plateaus
_NEAR_DAYS = 7  # a set-point is taken to hold this long around a day that shows it


def ceiling(power: Floats, usual: Floats, is_expected: bool = False) -> float | None:
    """The level at which readings pile up at the top. `usual` is in proportion to the DC power.

    If a ceiling `is_expected`, less evidence will do.
    """
    if len(power) < 4 * _LEAST_ROWS:
        return None
    ordered = np.sort(power)
    top = ordered[-1 - max(_LEAST_ROWS // 2, len(power) // 1000)]

    def counts(shares: Floats) -> Floats:
        ends = np.searchsorted(ordered, top * (shares[:, None] + [-BAND / 3, BAND / 3]))
        return ends[:, 1] - ends[:, 0]

    def light_a_watt(level: float, width: float) -> float:
        is_near = abs(power / level - 1) <= width
        return float(np.quantile(usual[is_near] / power[is_near], 0.9)) if is_near.any() else 0.0

    shares = np.linspace(1 - 2.5 * BAND, 1, 16)
    piled, below = counts(shares), counts(np.linspace(0.9, 0.96, 8)).mean()
    if top <= 0 or piled.max() < max(_LEAST_ROWS, below + (not is_expected) * _CHANCE * below**0.5):
        return None
    level = float(np.median(power[abs(power / top - shares[piled.argmax()]) <= BAND / 3]))
    # Clear days also pile up near their noon, but they waste no light there.
    is_wasting = light_a_watt(level, BAND / 3) > _WASTED * light_a_watt(0.92 * level, 0.03)
    return level if is_wasting else None


def held(table: pd.DataFrame, observed: str, usual: Floats) -> Floats:
    """One for each row at its device's ceiling, zero for the others, and −1 if none is seen."""
    found, power = np.full(len(table), -1.0), table[observed].to_numpy()
    for own in devices(table):
        if level := ceiling(power[own], usual[own], is_expected=True):
            above = power[own][power[own] >= level] / level - 1
            scatter = np.clip(3 * np.sqrt(np.mean(above**2)), 1e-4, BAND)
            found[own] = power[own] >= (1 - scatter) * level
    return found


def daily_levels(power: pd.Series, usual: Floats) -> pd.Series:
    """For each day whose power has a flat top, its level; empty if only a few have."""
    rows = pd.DataFrame({"power": power.to_numpy(), "usual": usual}, _days(power))
    highest = rows["power"].groupby(level=0).transform("max")
    is_top = (rows["power"] >= (1 - BAND) * highest) & (highest > _LOW_DAY * power.quantile(0.99))
    days = rows[is_top].groupby(level=0)
    swing = days["usual"].max() / days["usual"].min().clip(lower=1e-9) - 1
    levels = days["power"].median()[(days.size() >= 3) & (swing > _SWING)]
    # Chance gives a flat top now and then, but not the same one on several days.
    gaps = abs(levels.to_numpy()[:, None] / levels.to_numpy() - 1)
    is_near = abs(levels.index.to_numpy()[:, None] - levels.index.to_numpy()) <= 4 * _NEAR_DAYS
    return levels[((gaps < BAND) & is_near).sum(axis=1) >= _LEAST_DAYS]


def _days(power: pd.Series) -> np.ndarray:
    dates = power.index.tz_localize(None).normalize()
    return np.asarray((dates - dates.min()).days)


def curtailed(power: pd.Series, usual: Floats) -> Mask:
    """Rows that reach the set-point of their day or of a day nearby, or whose light would."""
    levels, days, values = daily_levels(power, usual), _days(power), power.to_numpy()
    levels = levels.reindex(range(days.max() + 1))
    limit = levels.rolling(2 * _NEAR_DAYS + 1, 1, center=True).min().to_numpy()[days]
    is_free = ~(values >= (1 - 2 * BAND) * limit) & (usual > 0.2 * usual.max())
    factor = np.median(values[is_free] / usual[is_free]) if is_free.any() else 0.0
    is_held = np.maximum(values, factor * usual) >= (1 - 2 * BAND) * limit
    return is_held | (values >= (1 - 2 * BAND) * (ceiling(values, usual) or np.inf))
