"""The rules of a PV plant: its unit, its nights, its faults, and its weather files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Indices, Mask
from jaxcal.errors import InputError, suggestion
from jaxcal.io.table import Table
from jaxcal.pv import diagnosis, quality
from jaxcal.pv.weather import TYPICAL_YEARS, read_weather
from jaxcal.settings.data import Quality
from jaxcal.simulators.domain import Domain, calendar_days

if TYPE_CHECKING:
    from jaxcal.pv.simulator import PVSimulator

GEOMETRY = ("latitude", "longitude", "tilt", "azimuth", "area")
_SAME_SITE_DEGREES = 0.5  # two minutes of solar time


@dataclass(frozen=True)
class Plant(Domain):
    simulator: "PVSimulator"

    needs_time = True
    unit = "W"
    lowest_output = 0.0
    usual_tails = 2.0  # a cloud's edge, between sensor and array, gives every plant some
    columns = ("ghi", "dhi", "poa_global", "temp_air")

    def diagnose(self, table: pd.DataFrame, observed: str | None) -> list[str]:
        return diagnosis.diagnose(self.simulator, table, observed)

    def drop_faulty_readings(self, table: Table, observed: str, rules: Quality) -> None:
        for reason, rows in quality.faulty_readings(self.simulator, table.values, observed, rules):
            table.drop(reason, rows)

    def drop_unfit_rows(self, table: Table, observed: str, rules: Quality, merged: int) -> None:
        for reason, rows in quality.unfit_rows(self.simulator, table.values, observed, rules):
            table.drop(reason, rows)
        table.warnings += quality.too_many_faults(table.dropped, len(table.values) + merged)

    def is_active(self, prepared: Columns) -> Mask:
        # After sunset a pyranometer still reads a few W/m² of offset.
        return prepared["plane"] > np.where(prepared["sin_elevation"] > 0, 0.0, 5.0)

    def is_idle(self, times: pd.DatetimeIndex) -> Mask:
        return self.simulator.sun_at(times)["sin_elevation"] <= 0

    def days(self, times: pd.DatetimeIndex, least: int) -> Indices:
        """However few they are: the hours of one day share its weather."""
        return calendar_days(times)

    def total_factor(self, step_seconds: float) -> tuple[float, str]:
        return step_seconds / 3.6e6, "kWh"

    def drift_days(self, times: pd.DatetimeIndex, step_seconds: float) -> tuple[float, float]:
        """A spell of weather, and a season."""
        return 0.5, 90.0

    def moved(self, changes: Mapping[str, float]) -> tuple["PVSimulator", float]:
        for name in changes:
            if name not in GEOMETRY:
                raise InputError(f"plant: '{name}' cannot change. {suggestion(name, GEOMETRY)}")
        old, new = self.simulator, replace(self.simulator, **changes)  # type: ignore[arg-type]
        # The errors were learnt at the old size, so the size scales the finished prediction.
        return replace(new, area=old.area), new.area / old.area

    def read_standard(self, path: Path, number: int, changes: Mapping[str, float]) -> Table | None:
        if number >= len(TYPICAL_YEARS):
            raise InputError(f"At most {number} files can be predicted at once. Join them.")
        if (found := read_weather(path, TYPICAL_YEARS[number])) is None:
            return None
        table, site = found
        here = {key: changes.get(key, getattr(self.simulator, key)) for key in GEOMETRY[:2]}
        there = {key: float(site.get(key, here[key])) for key in here}
        if any(abs(here[key] - there[key]) > _SAME_SITE_DEGREES for key in here):
            table.warnings.append(
                f"{path} is for {there['latitude']:g}, {there['longitude']:g}, but the sun is set "
                f"for {here['latitude']:g}, {here['longitude']:g}. To move the plant, set "
                "simulator.latitude and simulator.longitude."
            )
        return table
