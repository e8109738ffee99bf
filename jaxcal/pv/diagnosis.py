"""Signs that a PV table was misread, or that the plant is not as it was described."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from jaxcal.arrays import Columns, Floats
from jaxcal.data import devices, epoch_seconds
from jaxcal.errors import InputError
from jaxcal.pv import clock, orientation, plateaus, power, quality, rows
from jaxcal.pv.model import PVModel
from jaxcal.settings.data import Quality

_LEAST_ROWS = orientation.LEAST_ROWS
_HOTTEST = {"temp_air": 52.0, "temp_module": 88.0}  # °C: hardly any reading on Earth passes these
_WARMING = 17.0  # K for each kW/m²: the air gains under 10, and a module over 20
_LEAST_FAULTS = 10
_LEAST_LOSS = 2.0  # % over the record: a smaller trend hides in the slow drift
_PLAUSIBLE = {"eta": (0.02, 0.5), "derate": (0.1, 2.5)}


def _warming(table: pd.DataFrame, sensor: str, plane: Floats) -> float | None:
    """How the temperature follows the light from one hour to the next."""
    hourly = (
        pd.DataFrame({"heat": table[sensor], "light": plane}).resample("h").mean().diff().dropna()
    )
    hourly = hourly[(hourly["light"].abs() > 50) & (hourly["heat"] != 0)]
    if len(hourly) < _LEAST_ROWS:
        return None
    return float(1000 * (hourly["heat"] / hourly["light"]).median())


def _warmest_season(plant: PVModel, table: pd.DataFrame, columns: Columns) -> float:
    """A median that the air nowhere passes, where the noon sun stands as high as it does here."""
    if not plant.site:
        return _HOTTEST["temp_air"]
    noon = pd.Series(columns["sin_elevation"], table.index).resample("D").max().median()
    return max(4 + 0.65 * float(np.degrees(np.arcsin(noon))), 15.0)


def _of_temperature(plant: PVModel, table: pd.DataFrame, columns: Columns) -> Iterator[str]:
    name, values = plant.sensor, table[plant.sensor]
    warming, is_air = _warming(table, name, columns["plane"]), name == "temp_air"
    is_hot = (values > _HOTTEST[name]).mean() > 0.02 and values.nunique() > _LEAST_FAULTS
    if values.median() > 200:
        yield f"{name} is around {values.median():.0f}. If in K, set data.units.{name}: K."
    elif is_air and warming and warming > _WARMING:
        yield (
            f"temp_air rises by {warming:.0f} K for each kW/m² of light, as a module does and the "
            "air does not. If it is the module temperature, name it in data.columns.temp_module "
            "instead."
        )
    elif is_hot or (
        is_air and len(table) >= 24 and values.median() > _warmest_season(plant, table, columns)
    ):
        yield (
            f"{name} is around {values.median():.0f} and reaches {values.max():.0f}, too warm for "
            f"°C at this place and season. If in °F (Fahrenheit), set data.units.{name}: F."
        )
    elif not is_air and warming is not None and warming < _WARMING / 2:
        yield (
            "temp_module hardly rises with the light. If it is the air's temperature, name it in "
            "data.columns.temp_air instead."
        )
    if (is_stuck := quality.stuck_temperature(plant, table, Quality())).any():
        yield (
            f"{name} is stuck in {is_stuck.sum()} rows from {table.index[is_stuck][0]:%Y-%m-%d}. A "
            "calibration drops them (data.quality.stuck_hours), but a prediction takes them as "
            "given."
        )


def _of_weather(
    plant: PVModel, table: pd.DataFrame, columns: Columns, clock_warning: str | None
) -> Iterator[str]:
    name = plant.light[0]
    yield from _of_temperature(plant, table, columns)
    if len(table) >= 24 and 0.1 < table[name].max() < 2:
        yield f"{name} never passes 2. If it is in kW/m2, set data.units.{name}: kW/m2."
    elif clock_warning:
        yield clock_warning
    elif (is_wrong := quality.impossible_light(table, plant, columns)).sum() >= _LEAST_FAULTS:
        yield (
            f"The light is impossible in {is_wrong.sum()} rows from "
            f"{table.index[is_wrong][0]:%Y-%m-%d}: none in full day, or dhi at odds with ghi. A "
            "calibration drops them (data.quality.aberrant), but a prediction takes them as given."
        )


def _refuse_a_counter(values: pd.Series, plane: Floats) -> None:
    steps = np.diff(values)
    rising = steps >= 0
    if len(values) < 24 or rising.mean() < 0.85 or not np.ptp(steps[rising]) * np.ptp(plane[1:]):
        return
    with np.errstate(all="ignore"):
        of_steps = np.corrcoef(steps[rising].clip(max=np.quantile(steps, 0.99)), plane[1:][rising])
        of_values = np.corrcoef(values, plane)
    if of_steps[0, 1] > max(0.6, of_values[0, 1] + 0.2):
        raise InputError(
            f"{values.name} is a cumulative meter: it only rises, and its steps follow the light. "
            f"Set data.cumulative: true, and its unit of energy in data.units.{values.name}."
        )


def _of_unit(plant: PVModel, values: pd.Series, columns: Columns) -> Iterator[str]:
    efficiency = quality.typical_yield(values.to_numpy(), columns["plane"] * columns["size"])
    low, high = _PLAUSIBLE[plant.efficiency]
    if efficiency > 0 and not low < efficiency < high:
        units = {"kW": 1e3, "MW": 1e6, "W": 1e-3}
        likely = [unit for unit, factor in units.items() if low < efficiency * factor < high]
        mend = "Check data.units."
        for unit in likely[:1]:
            mend = f"If it is in {unit}, set data.units.{values.name}: {unit}."
        what, key = ("an efficiency", "area") if plant.efficiency == "eta" else ("a derate", "kwp")
        yield (
            f"A likely wrong power unit: {values.name} implies {what} of {efficiency:.3g}. "
            f"{mend} Otherwise check simulator.{key}."
        )


def _of_plateaus(plant: PVModel, values: pd.Series, usual: Floats, rules: Quality) -> str | None:
    if rules.curtailment:
        return None
    top, levels = plateaus.ceiling(values.to_numpy(), usual), plateaus.daily_levels(values, usual)
    highest = min(rules.clipping or np.inf, values.quantile(0.999))
    if (lower := levels[levels < (1 - 4 * plateaus.BAND) * highest]).size:
        return (
            f"A likely moving set-point: {values.name} is held near {lower.median():,.0f} W on "
            f"{len(lower)} days, though it reaches {values.max():,.0f} W on others. Set "
            "data.quality.curtailment: true to leave the curtailed rows out."
        )
    if top is None or "ac_limit" in plant.setup.parameters:
        return None
    if rules.clipping is not None and abs(top / rules.clipping - 1) <= plateaus.BAND:
        return None
    mend = f"Set parameters.ac_limit: {top:.0f}, or give it a prior."
    if rules.clipping is not None:
        return (
            f"The clipping is at {top:,.0f} W, but predictions stop at data.quality.clipping, "
            f"{rules.clipping:,.0f} W. {mend} Then leave the other out."
        )
    return f"Likely clipping: {values.name} stays at {top:,.0f} W while the light changes. {mend}"


def _of_trend(plant: PVModel, values: pd.Series, usual: Floats) -> Iterator[str]:
    """Each month against the same month a year later, so that seasons cancel."""
    if "ageing" in plant.setup.parameters or not len(values):
        return
    is_lit = usual > 0.25 * usual.max()
    months = np.asarray(values.index.year * 12 + values.index.month)[is_lit]
    ratios = (values[is_lit] / usual[is_lit]).groupby(months).median()
    changes = (
        100 * (ratios.reindex(ratios.index + 12).to_numpy() / ratios.where(ratios > 0) - 1).dropna()
    )
    if len(changes) < 9 or not changes.any():
        return
    years, rate = np.ptp(epoch_seconds(values.index)) / rows.YEAR_SECONDS, changes.median()
    if abs(rate) * years > _LEAST_LOSS and stats.wilcoxon(changes).pvalue < 0.05:
        yield (
            f"{values.name} has a trend over the years, of {rate:+.1f} % a year for the same "
            "light, "
            "which the model lacks. Set parameters.ageing: {prior: normal, mean: 0, sd: 2}."
        )


def _of_settings(plant: PVModel) -> Iterator[str]:
    if "ghi" in plant.light:
        return
    if unused := [name for name in power.GEOMETRIC if name in plant.setup.parameters]:
        yield (
            f"Light that is measured in the plane cannot tell {' or '.join(unused)}, so that stays "
            "as its prior has it. Give ghi to calibrate it."
        )
    if len(plant.each_array) > 1:
        yield "poa_global is taken to be the light on every array. If they face apart, give ghi."


def diagnose(
    plant: PVModel, table: pd.DataFrame, observed: str | None, rules: Quality | None = None
) -> list[str]:
    """Of a fleet, the device with most rows stands for all, but for their ceilings."""
    if table.empty:
        return []
    each = [table.iloc[own] for own in sorted(devices(table), key=len, reverse=True)]
    table, is_summed = each[0], rows.START in table
    columns = plant.prepare(table)
    mistimed = None if is_summed else clock.clock_warning(plant, table[plant.light[0]])
    warnings = [] if is_summed else list(_of_weather(plant, table, columns, mistimed))
    if observed is None:
        return warnings
    values, usual = table[observed], rows.usual_output(columns)
    _refuse_a_counter(values, columns["plane"])
    is_free = np.ones(len(table), bool) if is_summed else ~plateaus.curtailed(values, usual)
    if not (is_summed or mistimed):
        trial = orientation.Trial(plant, table, observed, is_free)
        warnings += filter(None, [trial.better_explanation(usual)])
    for own in () if is_summed else each:
        light = usual if own is table else rows.usual_output(plant.prepare(own))
        if found := _of_plateaus(plant, own[observed], light, rules or Quality()):
            warnings.append(found)
            break
    trend = _of_trend(plant, values[is_free], usual[is_free])
    return [*warnings, *_of_unit(plant, values, columns), *trend, *_of_settings(plant)]
