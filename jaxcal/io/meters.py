"""From the readings of a counter to what it counted in each row."""

import numpy as np
import pandas as pd

from jaxcal.data import devices, epoch_seconds, has_time

_SPIKE = 3.0  # times the usual largest step: more is a counter coming back from a false zero


def _steps(readings: pd.Series, step_seconds: float | None) -> np.ndarray:
    counts = readings.to_numpy()
    steps = np.diff(counts, prepend=np.nan)
    if step_seconds:
        steps[np.diff(epoch_seconds(readings.index), prepend=np.nan) > 1.5 * step_seconds] = np.nan
    if not (steps > 0).any():
        return np.where(steps < 0, np.nan, steps)
    most = _SPIKE * np.quantile(steps[steps > 0], 0.95)
    # After a reset the counter holds what came since, unless it is a new meter with a past.
    steps = np.where(steps < 0, counts, steps)
    was_false = np.append(steps[1:] > most, False) & (np.diff(counts, prepend=np.nan) < 0)
    return np.where((steps > most) | was_false, np.nan, steps)


def counted(values: pd.DataFrame, name: str, step_seconds: float | None) -> np.ndarray:
    """Each device's first row is missing, as is a row after a gap, or around a false reading."""
    found = np.full(len(values), np.nan)
    for rows in devices(values):
        found[rows] = _steps(values[name].iloc[rows], step_seconds if has_time(values) else None)
    return found
