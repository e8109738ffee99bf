"""Which mount, or which reading of the light, explains a plant's power best."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from jaxcal.arrays import Floats, spread_indices
from jaxcal.data import epoch_seconds
from jaxcal.pv import rows
from jaxcal.pv.model import PVModel

LEAST_ROWS = 40
_MOST_ROWS = 1501
_GOOD_FIT = 0.015  # a mean miss over the mean power, below which nothing is looked for
_BETTER = 0.7  # of that miss: the errors of real sensors let a wrong mount gain far less
_OTHER_PLANE = 8.0  # degrees between two normals: less changes a year's energy by about 1 %
_KEPT = 0.9  # of the rows; outages and snow are among the others
_LAGS = (-180, -120, -90, -60, -45, -30, 30, 45, 60, 90, 120, 180)  # minutes


def _miss(power: Floats, usual: Floats, temperature: Floats) -> float:
    """Of the best multiple of the `usual` output, with a free temperature coefficient."""
    basis, is_kept = np.column_stack([usual, usual * temperature]), np.ones(len(power), bool)
    for _ in range(3):
        misses = abs(power - basis @ np.linalg.lstsq(basis[is_kept], power[is_kept])[0])
        is_kept = misses <= np.quantile(misses, _KEPT)
    return float(misses[is_kept].mean() / power.mean())


def _lowest(loss: Callable[[Floats], float], starts: list[tuple[float, float]]) -> Floats:
    start = np.array(min(starts, key=lambda own: loss(np.array(own))), float)
    options = {
        "initial_simplex": start + 10 * np.eye(3, 2, -1),
        "xatol": 1,
        "fatol": 1,
        "maxfev": 40,
    }
    return minimize(loss, start, method="Nelder-Mead", options=options).x


def angle_between(first: tuple[float, float], second: tuple[float, float]) -> float:
    """In degrees, between the normals of two planes, each given by its tilt and azimuth."""
    (a, b), (c, d) = np.radians(first), np.radians(second)
    cosine = np.cos(a) * np.cos(c) + np.sin(a) * np.sin(c) * np.cos(b - d)
    return float(np.degrees(np.arccos(min(cosine, 1.0))))


class Trial:
    """Tries other explanations on some of the rows that are `free` of any ceiling."""

    def __init__(self, plant: PVModel, table: pd.DataFrame, observed: str, free: Any) -> None:
        power = table[observed]
        working = np.flatnonzero(free & (power > 0.03 * power.quantile(0.99)).to_numpy())
        self.plant, self.table = plant, table
        self.rows = working[spread_indices(len(working), _MOST_ROWS)]
        self.some, self.power = table.iloc[self.rows], power.to_numpy()[self.rows]

    def miss(self, plant: PVModel, some: pd.DataFrame | None = None) -> float:
        usual = rows.usual_output(plant.prepare(self.some if some is None else some))
        return _miss(self.power, usual, self.some[self.plant.sensor].to_numpy())

    def best_plane(self) -> tuple[float, float]:
        def plane(point: Floats) -> tuple[float, float]:
            return float(np.clip(point[0], 0, 90)), float(point[1] % 360)

        def loss(point: Floats) -> float:
            tilt, azimuth = plane(point)
            return self.miss(self.plant.mounted(tilt=tilt, azimuth=azimuth))

        return plane(_lowest(loss, list(product((20.0, 55.0), np.arange(0.0, 360, 45)))))

    def _other_mounts(self) -> Iterator[tuple[float, str]]:
        plant, (tilt, azimuth) = self.plant, self.best_plane()
        own = rows.mount_of(plant.each_array[0])
        given = None if plant.arrays or "tilt" not in own else (own["tilt"], own["azimuth"])
        if given is None or angle_between(given, (tilt, azimuth)) > _OTHER_PLANE:
            yield (
                self.miss(plant.mounted(tilt=tilt, azimuth=azimuth)),
                f"a wrong azimuth or tilt: one plane with simulator.tilt: {tilt:.0f} and "
                f"simulator.azimuth: {azimuth:.0f}. Set those, or give them priors under "
                "parameters",
            )
        for angle, gcr in product((45, 55, 60), (0.25, 0.35, 0.45, 0.55)):
            yield (
                self.miss(plant.mounted(tracker={"max_angle": angle, "gcr": gcr})),
                f"a tracker. Set simulator.tracker: {{max_angle: {angle}, gcr: {gcr}}}, or the "
                "plant's own values",
            )
        for slope in (10, 15, 20, 25, 30, 35, 40, 50):
            pair = [{"tilt": slope, "azimuth": side, "area": 1.0} for side in (90, 270)]
            yield (
                self.miss(plant.mounted(arrays=pair)),
                f"an east-west roof with a tilt near {slope}. List each side in simulator.arrays",
            )

    def _other_readings(self, usual: Floats) -> Iterator[tuple[float, str]]:
        plant, seconds = self.plant, epoch_seconds(self.table.index)
        temperature = self.some[plant.sensor].to_numpy()
        for minutes in _LAGS:
            moved = np.interp(seconds[self.rows] + 60 * minutes, seconds, usual)
            yield (
                _miss(self.power, moved, temperature),
                f"a clock offset of the power against the weather, of {minutes:+d} minutes. If "
                "they are in two files, check data.time against data.weather.time. Within one "
                "file, data.time.shift_minutes moves both and cannot mend it",
            )
        if "poa_global" in plant.light and plant.site and rows.mount_of(plant.each_array[0]):
            yield (
                self.miss(
                    replace(plant, irradiance="ghi"), self.some.assign(ghi=self.some["poa_global"])
                ),
                "that poa_global is horizontal light. Name its column in data.columns.ghi instead",
            )

    def better_explanation(self, usual: Floats) -> str | None:
        """A warning, if the plant as it was described fits far worse than another."""
        if len(self.rows) < LEAST_ROWS or (own := self.miss(self.plant)) < _GOOD_FIT:
            return None
        found = list(self._other_readings(usual))
        if "ghi" in self.plant.light and not self.plant.calibrated_geometry:
            found += self._other_mounts()
        miss, story = min(found)
        if miss > _BETTER * own:
            return None
        return (
            f"The model does not fit this plant. A likely cause is {story}. That would cut the "
            f"mean miss from {own:.1%} to {miss:.1%}."
        )
