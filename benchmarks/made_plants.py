"""Simulated PV plants with known truth: pvlib's models, on its weather year for Greensboro."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pvlib
from scipy.signal import lfilter

SITE = {"latitude": 36.1, "longitude": -79.95}


def in_the_plane(weather: pd.DataFrame, site: dict[str, float], mount: Any) -> pd.DataFrame:
    """`poa_global`, and the `effective` light that passes the cover, on one of pvlib's mounts."""
    sun = pvlib.solarposition.spa_python(weather.index, **site)
    angles = (sun["zenith"], sun["azimuth"])
    facing = mount.get_orientation(*angles)
    tilt = pd.Series(facing["surface_tilt"], weather.index).fillna(0).clip(lower=1e-3)
    azimuth = pd.Series(facing["surface_azimuth"], weather.index).fillna(180)
    extra = pvlib.irradiance.get_extra_radiation(weather.index, method="nrel")
    light = (weather["dni"], weather["ghi"], weather["dhi"], extra)
    plane = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, *angles, *light, albedo=0.2, model="perez"
    ).fillna(0)
    diffuse = pvlib.iam.martin_ruiz_diffuse(tilt, 0.17)
    sky, ground = (diffuse["sky"], diffuse["ground"]) if isinstance(diffuse, dict) else diffuse
    beam = pvlib.iam.martin_ruiz(pvlib.irradiance.aoi(tilt, azimuth, *angles), 0.17)
    effective = plane["poa_direct"] * beam + plane["poa_sky_diffuse"] * sky
    return plane[["poa_global"]].assign(effective=effective + plane["poa_ground_diffuse"] * ground)


def dc_power(weather: pd.DataFrame, site: dict[str, float], mount: Any) -> pd.Series:
    """In W, of 10 kWp."""
    plane = in_the_plane(weather, site, mount)
    cell = pvlib.temperature.ross(plane["poa_global"], weather["temp_air"], 45.0)
    return pvlib.pvsystem.pvwatts_dc(plane["effective"], cell, 1e4, -0.004)


@cache
def weather_year() -> pd.DataFrame:
    """With `poa_global` and `temp_module` of a plane that faces south at 30°."""
    path = Path(pvlib.__file__).parent / "data/723170TYA.CSV"
    table = pvlib.iotools.read_tmy3(path)[0][["ghi", "dhi", "temp_air"]].astype(float)
    table.index = pd.date_range(
        "2021-01-01 00:30", periods=8760, freq="h", tz="-05:00", name="time"
    )
    up = np.cos(np.radians(pvlib.solarposition.spa_python(table.index, **SITE)["zenith"]))
    table["dni"] = ((table["ghi"] - table["dhi"]) / up).where(up > 0.035, 0.0).clip(0, 1200)
    plane = in_the_plane(table, SITE, pvlib.pvsystem.FixedMount(30, 180))["poa_global"]
    return table.assign(poa_global=plane, temp_module=table["temp_air"] + 25 / 800 * plane)


def _ideal(table: pd.DataFrame) -> pd.Series:
    return pvlib.pvsystem.pvwatts_dc(table["poa_global"], table["temp_module"], 1e4, -0.004)


def _persistent(rng: np.random.Generator, count: int, steps: float) -> np.ndarray:
    decay = np.exp(-1 / steps)
    return lfilter([(1 - decay**2) ** 0.5], [1, -decay], rng.standard_normal(count))


def ageing(seed: int) -> tuple[pd.DataFrame, float]:
    """Five years of three readings a day, with soiling and a season; and the true rate."""
    rng, year = np.random.default_rng(seed), weather_year()[["poa_global", "temp_module"]]
    year = year[year.index.hour.isin([9, 12, 15])]
    table = pd.concat([year.set_axis(year.index + pd.DateOffset(years=n)) for n in range(5)])
    days, rate = np.asarray((table.index - table.index[0]).days), rng.uniform(-2, 0)
    every = np.arange(days.max() + 1)
    last_rain = np.maximum.accumulate(every * (rng.random(len(every)) < 1 / rng.uniform(15, 50)))
    soiling = 1 - rng.uniform(0.0003, 0.0015) * (every - last_rain)
    season = 1 + rng.uniform(0.005, 0.03) * np.cos(2 * np.pi * (days / 365.25 + rng.random()))
    noise = 1 + 0.01 * _persistent(rng, len(days), 3) + 0.01 * rng.standard_normal(len(days))
    factor = 0.92 * (1 + rate / 100 * days / 365.25) * soiling[days] * season * noise
    return table.assign(power=_ideal(table) * factor), rate


def fleet(count: int, days: int = 365) -> tuple[pd.DataFrame, pd.Series]:
    """Inverters that share their sensor's errors; and their derates. One in twenty is 7 % low."""
    rng, year = np.random.default_rng(0), weather_year()[["poa_global", "temp_module"]][: 24 * days]
    derates = pd.Series(rng.normal(0.92, 0.004, count), [f"inv{n:03}" for n in range(count)])
    derates.iloc[::20] *= 0.93
    errors = 0.015 * _persistent(rng, len(year), 6) + 0.02 * _persistent(rng, len(year), 24 * 60)
    shared = _ideal(year) * (1 + errors)
    parts = [
        year.assign(device=name, power=own * shared * rng.normal(1, 0.01, len(year)))
        for name, own in derates.items()
    ]
    return pd.concat(parts).sort_index(kind="stable"), derates
