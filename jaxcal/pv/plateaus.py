"""Power that stays level while the light changes: an inverter's limit, or a set-point."""

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Mask

BAND = 0.012  # of the level: a meter's scatter about a limit stays within it
_LEAST_ROWS, _LEAST_DAYS = 10, 5
_PILE = 2.5  # times the rows in each band below; without a limit, the top band holds the fewest
_SWING = 0.06  # by which the light must change meanwhile: five times the band
_LOW_DAY = 0.3  # of the highest power; below it a meter's rounding makes plateaus
_NEAR_DAYS = 7  # a set-point is taken to hold this long around a day that shows it


def ceiling(power: Floats, usual: Floats) -> float | None:
    """The level at which readings pile up at the top. `usual` is in proportion to the DC power."""
    if len(power) < 4 * _LEAST_ROWS:
        return None
    top = np.sort(power)[-1 - max(_LEAST_ROWS // 2, len(power) // 1000)]
    is_held = abs(power - top) <= BAND * top
    below = ((power < top * (1 - BAND)) & (power > top * (1 - 9 * BAND))).sum() / 8
    if top <= 0 or is_held.sum() < max(_LEAST_ROWS, _PILE * below):
        return None
    low, high = np.quantile(usual[is_held], [0.05, 0.95])
    return float(np.median(power[is_held])) if high > (1 + _SWING) * low else None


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
