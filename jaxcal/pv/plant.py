"""The rules of a PV plant: its unit, its nights, its faults, and its weather files."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, Mask
from jaxcal.data import devices, epoch_seconds, has_time
from jaxcal.errors import InputError, suggestion
from jaxcal.fit import Fit
from jaxcal.io.table import Table
from jaxcal.pv import clock, diagnosis, fleet, limit, orientation, periods, plateaus, quality, rows
from jaxcal.pv.model import DARK, PVModel
from jaxcal.pv.power import HELD
from jaxcal.pv.weather import TYPICAL_YEARS, read_weather
from jaxcal.settings.data import Quality
from jaxcal.settings.priors import NamedPrior
from jaxcal.simulators.domain import Domain, calendar_days

if TYPE_CHECKING:
    from matplotlib.figure import Figure


GEOMETRY = ("latitude", "longitude", "tilt", "azimuth", "area", "kwp")
_BRIGHTEST_MEAN = 450.0  # W/m²: hardly any day's mean light passes it, and any clear noon does
# These three were chosen on the backtest's tuning years. A longer spell would carry a passing
# fault into the months ahead.
_SPELL = NamedPrior(prior="lognormal", median=12, sigma=1, bounds=(0, 48))
_DAILY_SD, _SLOW_SD = 0.05, NamedPrior(prior="lognormal", median=0.028, sigma=0.2)
_METER_SD = 0.01  # each device's own: with less, a fleet would be ranked more finely than is real
# A season of about what the light's spectrum leaves unexplained; and a slow drift whose size and
# time scale a record of years can learn. Beyond its bounds it would pass for a spell or a trend.
_OVER_YEARS = {
    "season_sd": 0.02,
    "slow_sd": _SLOW_SD.model_copy(update={"sigma": 0.7}),
    "slow_days": NamedPrior(prior="lognormal", median=60, sigma=1, bounds=(7, 180)),
}
_SAME_SITE_DEGREES = 0.5  # two minutes of solar time
_CAPTIONS = {
    "fleet": (
        "Devices, lowest first",
        "Each one's median and 90 % interval. Red ones lie beyond the dashed line with at least "
        "95 % probability, and are called credibly low.",
    ),
    "trend": (
        "Trend over the years",
        "Each month's measured energy, over what the plant would have given without ageing.",
    ),
}


@dataclass(frozen=True)
class Plant(Domain[PVModel]):
    simulator: PVModel

    needs_time = True
    unit = "W"
    lowest_output = 0.0
    usual_tails = 2.0  # a cloud's edge, between sensor and array, gives every plant some
    columns = ("ghi", "dhi", "dni", "poa_global", "temp_air", "temp_module")
    terms = (limit.PlateauNoise,)
    captions = _CAPTIONS
    can_move = True
    note_on_moving = (
        "Another plant: θ, the discrepancy and the size of the noise are carried over, scaled by "
        "size. The present soiling and drift are not. Differences in modules, mounting, shading "
        "and climate are not in the interval."
    )

    @property
    def needs_zone(self) -> bool:
        return bool(self.simulator.site)

    @property
    def highest_output(self) -> float:  # type: ignore[override]
        return self.simulator.setup.clipping or np.inf

    @property
    def _has_limit(self) -> bool:
        setup = self.simulator.setup
        return "ac_limit" in setup.parameters and not setup.hours

    @property
    def _ages(self) -> bool:
        return "ageing" in self.simulator.setup.parameters

    @property
    def change_over_years(self) -> str:
        return "the ageing" if self._ages else ""

    def ceilings(self, thetas: Columns, groups: Mapping[str, Indices]) -> Floats:
        if not self._has_limit:
            return super().ceilings(thetas, groups)
        limits = thetas["ac_limit"].reshape(len(thetas["ac_limit"]), -1)
        return limits[:, groups["ac_limit"]] if "ac_limit" in groups else limits

    def exposure(
        self, prepared: Columns, outputs: Floats, ceilings: Floats
    ) -> tuple[Floats, Floats]:
        return limit.exposure(prepared, outputs, ceilings)

    def noise_defaults(self, has_groups: bool) -> dict[str, Any]:
        defaults: dict[str, Any] = {"slow_sd": _SLOW_SD, "correlated_hours": _SPELL}
        defaults["shared"] = True  # one plant's devices have the same dust and the same sensor
        defaults |= {} if self.simulator.setup.hours else {"daily_sd": _DAILY_SD}
        defaults |= _OVER_YEARS if self._ages else {}
        return defaults | ({"relative_sd": _METER_SD} if has_groups else {})

    def needs_correlated_noise(self, calibrated: Collection[str]) -> str:
        return "ageing" if "ageing" in calibrated else ""

    def findings(self, fit: Fit) -> dict[str, Any]:
        ranking = fleet.ranked_devices(fit, self.simulator.efficiency)
        return {"fleet": ranking} if ranking else {}

    def sentences(self, summary: Mapping[str, Any]) -> list[str]:
        return [fleet.low_devices(summary["fleet"])] if "fleet" in summary else []

    def figures(self, fit: Fit) -> dict[str, "Figure"]:
        from jaxcal.pv import figures

        drawn = {"fleet": figures.fleet(fit.summary)} if "fleet" in fit.summary else {}
        # The trend needs the plant as new, which a stand-in for its posterior cannot give.
        has_trend = self._ages and "waves" not in fit.summary
        return drawn | ({"trend": figures.trend(fit, "ageing")} if has_trend else {})

    def summing(self, table: Table, weather: Table) -> PVModel | None:
        if not (weather.step_seconds or np.inf) <= periods.LONGEST_STEP < (table.step_seconds or 0):
            return None
        plant, hours = self.simulator.with_setup(parameters=()), weather.copy()
        plant = (
            plant
            if plant.is_oriented or "ghi" not in plant.light
            else plant.mounted(tilt=0, azimuth=0)
        )
        hours.values = hours.values.dropna(subset=[*plant.light, plant.sensor])
        sized = hours.values.assign(**dict.fromkeys(set(plant.inputs) - set(hours.values), 1.0))
        table.warnings += weather.warnings + diagnosis.diagnose(plant, sized, None)
        if len(sized):
            is_faulty = quality.impossible_light(sized, plant, plant.prepare(sized))
            hours.drop("fault", is_faulty | quality.stuck_temperature(plant, sized, Quality()))
        spans = periods.bounds(table)
        for name in set(table.units) & set(table.values) - table.sums:
            if table.units[name] == self.unit:
                table.values[name] *= (spans[1] - spans[0]) / (table.step_seconds or 1.0)
        return periods.with_hours(self.simulator, table, spans, hours)

    def _refuse_long_means(self, table: Table) -> None:
        if (table.step_seconds or 0) <= periods.LONGEST_STEP or rows.START in table.values:
            return
        light = table.values[self.simulator.light[0]]
        is_daily = (table.step_seconds or 0) > 20 * 3600 and light.max() < _BRIGHTEST_MEAN
        if table.sums or table.label in ("start", "end") or is_daily:
            raise InputError(
                f"{table.account.get('file', 'The data')}: its weather is a mean over "
                f"{(table.step_seconds or 0) / 3600:g} hours. Daily or monthly means of light and "
                "temperature would give a wrong efficiency. Give hourly weather: to calibrate, in "
                "data.weather, and each row of energy is then modelled as the sum of its hours."
            )

    def for_calibration(self, table: Table, observed: str, rules: Quality) -> PVModel:
        self._refuse_long_means(table)
        values, is_summed = table.values, rows.START in table.values
        if is_summed and rules.clipping:
            raise InputError(
                "data.quality.clipping cannot see a sum's hours. Use parameters.ac_limit."
            )
        origin = values[rows.START] if is_summed else epoch_seconds(values.index)
        plant = self.simulator.with_setup(origin=float(origin.min()), clipping=rules.clipping)
        plant = plant if is_summed else plant.with_setup(hours=None)
        if plant.setup.parameters:
            plant.check_parameters(plant.setup.parameters)
        if unknown := {"tilt", "azimuth"} & set(plant.calibrated_geometry):
            # Screening needs a plane, and a wrong one would drop the very rows that tell it.
            own = values.iloc[max(devices(values), key=len)]
            trial = orientation.Trial(plant, own, observed, True)
            best = trial.best_plane() if len(trial.rows) else (0.0, 0.0)
            found: dict[str, Any] = dict(zip(("tilt", "azimuth"), best, strict=True))
            plant = replace(plant, **{name: found[name] for name in unknown})
        if Plant(plant)._has_limit:
            table.values[HELD] = plateaus.held(
                values, observed, rows.usual_output(plant.prepare(values))
            )
        return plant

    def for_prediction(self, table: Table, observed: str) -> tuple[PVModel, Table]:
        plant = self.simulator.for_table(table.values)
        if not (has_time(table.values) and {*plant.light, plant.sensor} <= set(table.values)):
            return plant, table
        Plant(plant)._refuse_long_means(table)
        if (
            "ageing" in plant.setup.parameters
            and epoch_seconds(table.values.index).min() < plant.setup.origin - 366 * 86400
        ):
            table.warnings.append(
                "Some rows are dated before the calibration's first, as a typical year is, and get "
                "no ageing. For future years, set years= (--years)."
            )
        if plant.setup.hours:
            plant, summed = periods.summed(plant, table, observed)
            summed.warnings += table.warnings
            return plant, summed
        return plant.knowing_nights(table.values), table

    def diagnose(
        self, table: pd.DataFrame, observed: str | None, rules: Quality | None = None
    ) -> list[str]:
        return diagnosis.diagnose(self.simulator, table, observed, rules)

    def drop_faulty_readings(self, table: Table, observed: str, rules: Quality) -> None:
        quality.screen(table, quality.faulty_readings, self.simulator, observed, rules)

    def drop_unfit_rows(self, table: Table, observed: str, rules: Quality, merged: int) -> None:
        quality.screen(table, quality.unfit_rows, self.simulator, observed, rules)
        table.warnings += quality.too_many_faults(table.dropped, len(table.values) + merged)
        if (
            merged
            and (table.step_seconds or 0) > periods.LONGEST_STEP
            and not self.simulator.setup.hours
        ):
            table.warnings.append(
                "data.average takes the mean weather of many hours for an hour's, which biases the "
                "efficiency and mu_t. Average over 3 hours at most."
            )

    def is_active(self, prepared: Columns) -> Mask:
        if self.simulator.setup.hours:
            return prepared["plane"] > 0
        return prepared["plane"] > np.where(prepared.get("sin_elevation", 0.0) > 0, 0.0, DARK)

    def is_idle(self, times: pd.DatetimeIndex) -> Mask:
        return self.simulator.is_night(times)

    def days(self, times: pd.DatetimeIndex, least: int) -> Indices:
        """However few they are: the hours of one day share its weather."""
        return calendar_days(times)

    def total_factor(self, step_seconds: float) -> tuple[float, str]:
        return step_seconds / 3.6e6, "kWh"

    def drift_days(self, times: pd.DatetimeIndex, step_seconds: float) -> tuple[float, float]:
        """A spell of weather, and a season."""
        return 0.5, 90.0

    def moved(self, changes: Mapping[str, float]) -> tuple[PVModel, float]:
        for name in changes:
            if name not in GEOMETRY:
                raise InputError(f"plant: '{name}' cannot change. {suggestion(name, GEOMETRY)}")
        old, size = self.simulator, "area" if self.simulator.area else "kwp"
        if old.arrays or isinstance(old.kwp, str) or changes.keys() & {"area", "kwp"} - {size}:
            if changes.keys() - set(GEOMETRY[:2]):
                raise InputError(
                    "plant: only the site can change, or for a single array its mount and its size "
                    "as that was given."
                )
            return replace(old, **changes), 1.0  # type: ignore[arg-type]
        new = replace(old, **changes)  # type: ignore[arg-type]
        new = new.with_parameters([name for name in old.setup.parameters if name not in changes])
        # The errors were learnt at the old size, so the size scales the finished prediction.
        factor = getattr(new, size) / getattr(old, size)
        return replace(new, **{size: getattr(old, size)}), factor

    def read_standard(
        self, path: Path, number: int, changes: Mapping[str, float], minutes: float
    ) -> Table | None:
        if number >= len(TYPICAL_YEARS):
            raise InputError(f"At most {number} files can be predicted at once. Join them.")
        if (found := read_weather(path, TYPICAL_YEARS[number])) is None:
            return None
        table, site = found
        table.values.index += pd.Timedelta(minutes=minutes)
        if "ghi" in table.values and {"latitude", "longitude"} <= site.keys():
            flat = replace(
                self.simulator.mounted(tilt=0, azimuth=0),
                latitude=float(site["latitude"]),
                longitude=float(site["longitude"]),
            )
            if error := clock.clock_error(flat, table.values["ghi"].dropna()):
                table.warnings.append(
                    f"{path}: a likely clock offset. Its light matches the sun best with "
                    f"{error:+d} minutes added to its stamps. Check its time zone, or set "
                    f"data.time.shift_minutes={minutes + error:g}."
                )
        here = {key: changes.get(key, own) for key, own in self.simulator.site.items()}
        there = {key: float(site.get(key, here[key])) for key in here}
        if any(abs(here[key] - there[key]) > _SAME_SITE_DEGREES for key in here):
            table.warnings.append(
                f"{path} is for {there['latitude']:g}, {there['longitude']:g}, but the sun is set "
                f"for {here['latitude']:g}, {here['longitude']:g}. To move the plant, set "
                "simulator.latitude and simulator.longitude."
            )
        return table
