"""Whether the light keeps time with the sun: the clock, summer time, and a sensor's plane."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from jaxcal.arrays import Floats, Indices, spread_indices
from jaxcal.pv import orientation, rows
from jaxcal.pv.model import PVModel

LEAST_MINUTES = 20
_CLEARLY = 1.25  # times as many clear hours
_SUMMER_TIME = (40, 80)  # minutes between the seasons' offsets
# Months that are wholly in or out of summer time, wherever in the northern hemisphere it is kept.
_NORTHERN_SUMMER, _NORTHERN_WINTER = (4, 5, 6, 7, 8, 9, 10), (11, 12, 1, 2, 3)


def _clear_hours(plant: PVModel, light: pd.Series, minutes: Indices) -> Floats:
    """For each shift: how many readings are one multiple of the clear sky, as clear hours are."""
    shifts = pd.to_timedelta(np.tile(minutes, len(light)), unit="min")
    sun = plant.sun_at(light.index.repeat(len(minutes)) + shifts)
    up = np.maximum(sun["sin_elevation"], 1e-3)
    facing = up if light.name == "ghi" else np.maximum(sun["cos_incidence"], 0.0)
    clear = 0.7 ** (up**-0.678) * (facing + 0.1)  # Meinel's beam, and a tenth of it as diffuse
    ratios = np.log(light.to_numpy() / np.maximum(clear, 1e-9).reshape(len(light), -1).T)
    counts = np.array([np.histogram(row, 400, (-2, 2))[0] for row in ratios], float)
    return gaussian_filter1d(counts, 4).max(axis=1)


def _bright(values: pd.Series, count: int) -> pd.Series:
    light = values / max(values.quantile(0.99), 1e-300)
    light = light[light > 0.1]
    return light.iloc[spread_indices(len(light), count)]


def clock_error(plant: PVModel, values: pd.Series) -> int:
    """The minutes to add to the stamps to match the sun; zero unless the evidence is clear."""
    few, many = _bright(values, 509), _bright(values, 2003)
    if len(few) < orientation.LEAST_ROWS:
        return 0
    coarse = np.arange(-720, 720, 30)
    fine = np.append(0, coarse[_clear_hours(plant, few, coarse).argmax()] + np.arange(-25, 30, 5))
    merits = _clear_hours(plant, many, fine)
    shift = int(fine[merits.argmax()])
    return shift if abs(shift) >= LEAST_MINUTES and merits.max() > _CLEARLY * merits[0] else 0


def dawn_error(plant: PVModel, values: pd.Series) -> int | None:
    """The minutes that make dim light best follow the sun's height, whichever way a sensor faces.

    None if the record holds too little of dawn and dusk.
    """
    dim = values.clip(0, 0.04 * values.quantile(0.99))
    dim = dim.iloc[np.sort(np.random.default_rng(0).permutation(len(dim))[:2003])]
    if len(dim) < 4 * orientation.LEAST_ROWS or (dim < 0.2 * dim.max()).mean() < 0.1:
        return None
    minutes = np.arange(-120, 125, 10)
    shifts = pd.to_timedelta(np.tile(minutes, len(dim)), unit="min")
    up = plant.sun_at(dim.index.repeat(len(minutes)) + shifts)["sin_elevation"]
    expected = ((up + 0.03) / 0.15).clip(0, 1).reshape(len(dim), -1).T
    return int(minutes[((expected - (dim / dim.max()).to_numpy()) ** 2).sum(axis=1).argmin()])


def _summer_time(plant: PVModel, values: pd.Series) -> str | None:
    seasons = [values[values.index.month.isin(own)] for own in (_NORTHERN_SUMMER, _NORTHERN_WINTER)]
    summer, winter = (
        dawn_error(plant, own) for own in seasons[:: 1 if plant.site["latitude"] > 0 else -1]
    )
    if (
        summer is None
        or winter is None
        or not _SUMMER_TIME[0] <= abs(summer - winter) <= _SUMMER_TIME[1]
    ):
        return None
    if summer < winter:
        return (
            f"The clock seems to keep summer time: {values.name} comes {winter - summer} minutes "
            "later in summer than in winter. Set data.time.zone to a name such as Europe/Paris, "
            "not a fixed offset."
        )
    return (
        f"The clock seems not to keep summer time: {values.name} comes {summer - winter} minutes "
        "earlier in summer than in winter. Set data.time.zone to a fixed offset, not a name."
    )


def _other_plane(plant: PVModel, values: pd.Series, minutes: int) -> str | None:
    """For light in the plane. It must beat the given mount even with its clock moved by `minutes`,
    unless dawn and dusk say that the clock is right."""
    if len(light := _bright(values, 2003)) < orientation.LEAST_ROWS:
        return None
    dawn = dawn_error(plant, values) if minutes else 0
    if dawn is not None and minutes and abs(dawn - minutes) < abs(dawn):
        return None

    def merit(**mount: object) -> float:
        return _clear_hours(plant.mounted(**mount), light, np.zeros(1, int))[0]

    own, found = rows.mount_of(plant.each_array[0]), []
    given = _clear_hours(plant, light, np.array([0, minutes * (dawn is None)])).max()
    if "tilt" in own:
        merits = [
            merit(tracker={"max_angle": a, "gcr": g}) for a, g in product((45, 60), (0.3, 0.45))
        ]
        found.append((max(merits), "a tracker. Set simulator.tracker"))
    if minutes and "tilt" in own:
        for azimuth in (own["azimuth"] + np.arange(-90, 95, 5)) % 360:
            story = f"a wrong azimuth, not a wrong clock. Set simulator.azimuth near {azimuth:.0f}"
            found.append((merit(tilt=own["tilt"], azimuth=azimuth), story))
    best, story = max(found, default=(0.0, ""))
    if best <= _CLEARLY * given:
        return None
    return f"{values.name} does not follow the sun as this plane would. A likely cause is {story}."


def clock_warning(plant: PVModel, values: pd.Series) -> str | None:
    """`values` are the light's, under its name."""
    is_flat = values.name == "ghi"
    if not plant.site or not (is_flat or rows.mount_of(plant.each_array[0])):
        return None
    if found := _summer_time(plant, values):
        return found
    minutes = clock_error(plant, values)
    if not is_flat and (found := _other_plane(plant, values, minutes)):
        return found
    if not minutes or "clock_offset" in plant.calibrated_geometry:
        return None
    dawn = dawn_error(plant, values) if is_flat and abs(minutes) > 2 * LEAST_MINUTES else None
    if dawn is not None and abs(dawn) < abs(minutes) / 3:
        return (
            f"ghi peaks {abs(minutes)} minutes {'late' if minutes < 0 else 'early'}, though dawn "
            "and dusk are on time, so its sensor is not level. If it lies in the array's plane, "
            "name it in data.columns.poa_global instead."
        )
    mend = "data.time.label (start, center or end)" if abs(minutes) < 45 else "data.time.zone"
    return (
        f"A likely clock offset: {values.name} matches the sun best with {minutes:+d} minutes "
        f"added to the stamps. Check {mend} and the longitude, or add {minutes} to "
        "data.time.shift_minutes."
    )
