"""The PV simulator against pvlib, and the rules that screen its data."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcal.data import epoch_seconds
from jaxcal.datasets.field import Field
from jaxcal.io.table import Table
from jaxcal.pv import power
from jaxcal.pv.diagnosis import diagnose
from jaxcal.pv.simulator import PVSimulator
from jaxcal.pv.sun import sun_position
from jaxcal.runtime.compute import computing
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Quality
from tests.cases import ROOT

SITES = [(39.74, -105.18, 40, 180), (-33.9, 151.2, 25, 20), (60.0, 10.0, 90, 250)]
TIMES = pd.date_range("2015-01-01", "2016-01-01", freq="197min", tz="UTC")
THETA = {"eta": 0.16, "mu_t": -0.45, "n_t": 47.0, "a_l": 0.3, "a_r": 0.2, "n_inc": 0.97}
NICOSIA = PVSimulator(35.145, 33.41, 27.5, 180, 7.0)
GRADIENT = jax.jit(jax.value_and_grad(lambda theta, rows: power.output(rows, theta).sum()))


@pytest.fixture
def measured():
    return pd.read_csv(ROOT / "jaxcal/example/nicosia.csv", index_col=0, parse_dates=True)[:720]


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("site", SITES)
def test_sun_and_power_match_pvlib(site):
    latitude, longitude, tilt, azimuth = site
    sun = pvlib.solarposition.spa_python(TIMES, latitude, longitude)
    zenith, bearing = np.radians(sun["zenith"]), np.radians(sun["azimuth"])
    own = sun_position(epoch_seconds(TIMES), latitude, longitude)
    cosine = np.sin(zenith) * (
        np.sin(bearing) * np.array(own.east) + np.cos(bearing) * np.array(own.north)
    )
    assert (
        np.degrees(np.arccos((cosine + np.cos(zenith) * np.array(own.up)).clip(upper=1))).max()
        < 0.05
    )

    sun, rng = sun[sun["zenith"] < 87], np.random.default_rng(0)
    up = np.cos(np.radians(sun["zenith"]))
    dni, dhi = rng.uniform(0, 900, len(sun)) * up**0.3, rng.uniform(60, 300, len(sun)) * up**0.7
    weather = pd.DataFrame(
        {"ghi": dni * up + dhi, "dhi": dhi, "temp_air": rng.uniform(-10, 35, len(sun))}
    )
    extra = pvlib.irradiance.get_extra_radiation(sun.index, method="nrel")
    plane = pvlib.irradiance.get_total_irradiance(
        tilt,
        azimuth,
        sun["zenith"],
        sun["azimuth"],
        dni,
        weather["ghi"],
        dhi,
        extra,
        albedo=0.3,
        model="perez",
    )
    angle = pvlib.irradiance.aoi(tilt, azimuth, sun["zenith"], sun["azimuth"])
    diffuse = pvlib.iam.martin_ruiz_diffuse(tilt, 0.2)
    sky, ground = (diffuse["sky"], diffuse["ground"]) if isinstance(diffuse, dict) else diffuse
    effective = plane["poa_direct"] * pvlib.iam.martin_ruiz(angle, 0.2)
    effective += plane["poa_sky_diffuse"] * sky + plane["poa_ground_diffuse"] * ground
    cell = pvlib.temperature.ross(plane["poa_global"], weather["temp_air"], 47.0)
    expected = pvlib.pvsystem.pvwatts_dc(effective, cell, 160 * 0.97, -0.0045)
    simulator = PVSimulator(*site, 1.0, "ghi_dhi")
    thetas = {name: np.array([value]) for name, value in THETA.items()}
    found = simulator.evaluate(simulator.prepare(weather), thetas, Workspace())[0]
    # Perez's model jumps between bins of clearness, so a row on an edge may fall either side.
    bend = 1.041 * np.radians(sun["zenith"]) ** 3
    clearness = ((1 + dni / dhi + bend) / (1 + bend)).to_numpy()[:, None]
    clear_of_edges = abs(clearness / [1.065, 1.23, 1.5, 1.95, 2.8, 4.5, 6.2] - 1).min(axis=1) > 2e-3
    assert clear_of_edges.mean() > 0.97
    assert abs(found - expected)[clear_of_edges].max() < 0.002 * 160


@given(
    st.sampled_from([0.0, -3.0, 1e-9, 40.0, 1200.0]),
    st.floats(0, 1300),
    st.sampled_from([0, 35, 90]),
    st.booleans(),
)
def test_value_and_gradient_are_finite_at_any_hour_and_light(ghi, dhi, tilt, horizontal):
    times = pd.date_range("2020-06-01", periods=720, freq="2min", tz="UTC")
    table = pd.DataFrame({"ghi": ghi, "dhi": dhi, "poa_global": ghi, "temp_air": 20.0}, times)
    simulator = PVSimulator(45, 0, tilt, 180, 1.0, "ghi_dhi" if horizontal else "poa_global")
    with computing():
        value, gradient = GRADIENT(THETA, simulator.prepare(table))
    assert np.isfinite([value, *gradient.values()]).all() and float(value) >= 0


def test_each_rule_counts_its_own_rows(measured):
    def dropped(frame, **rules):
        field = Field(NICOSIA, Table(frame.copy(), 3600), ("power",), rules=Quality(**rules))
        return field.complete_rows()[0].dropped

    clean, column = dropped(measured), measured.columns.get_loc("power")
    assert set(clean) == {"night"}
    measured.iloc[10:13, column] = 0.0
    measured.iloc[34:39, column] = 700.0
    measured.iloc[60, column] *= 0.4
    measured.iloc[84, column] = np.nan
    assert dropped(measured) == clean | {"outage": 3, "stuck": 5, "aberrant": 1, "missing": 1}
    assert dropped(measured, outage="off", aberrant="off", stuck_hours="off") == clean | {
        "missing": 1
    }
    assert dropped(measured, clipping=790)["clipping"] == (measured["power"] >= 790).sum() > 0


def test_a_wrong_clock_or_unit_is_named_with_its_setting(measured):
    assert diagnose(NICOSIA, measured, "power") == []
    assert "data.time.zone" in diagnose(NICOSIA, measured.shift(2, freq="h"), "power")[0]
    assert "data.time.label" in diagnose(NICOSIA, measured.shift(-30, freq="min"), "power")[0]
    assert (
        "data.units.power: kW"
        in diagnose(NICOSIA, measured.assign(power=measured["power"] / 1e3), "power")[-1]
    )
    assert (
        "temp_air: F"
        in diagnose(NICOSIA, measured.assign(temp_air=measured["temp_air"] * 1.8 + 32), "power")[0]
    )
    assert (
        diagnose(
            replace(NICOSIA, area=7e-3), measured.assign(power=measured["power"] / 1e3), "power"
        )
        == []
    )
