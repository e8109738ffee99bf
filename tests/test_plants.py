"""Plants as they are built and metered, against pvlib and against known truth."""

import jax
import numpy as np
import pandas as pd
import pvlib
import pytest
from pvlib.pvsystem import FixedMount, SingleAxisTrackerMount
from scipy import stats

import jaxcal
from benchmarks import made_plants, plant_scale
from benchmarks.made_plants import SITE, dc_power, weather_year
from jaxcal import PVSimulator
from jaxcal.config.build import build
from jaxcal.config.loading import load_config
from jaxcal.io.meters import counted
from jaxcal.pv import power
from jaxcal.runtime.compute import computing
from jaxcal.runtime.workspace import Workspace, working
from tests import plain
from tests.cases import expects

SOUTH, TRACKER = {"tilt": 30, "azimuth": 180}, {"max_angle": 55, "gcr": 0.35}
EAST_WEST = [{"tilt": 35, "azimuth": side, "kwp": 5} for side in (90, 270)]
PRIORS = {
    "derate": {"prior": "uniform", "bounds": [0.4, 1.3]},
    "mu_t": {"prior": "normal", "mean": -0.4, "sd": 0.1},
}
LIMIT = {"prior": "uniform", "bounds": [5000, 12000]}
SPRING = slice("2021-04-01", "2021-06-30")
HORIZONTAL = ["ghi", "dhi", "temp_air"]
EXTRAPOLATES = "calibrated range"


def measured(*mounts):
    clean = sum(dc_power(weather_year(), SITE, own) for own in mounts) / len(mounts)
    return clean * np.random.default_rng(0).normal(1, 0.01, len(clean))


@pytest.fixture(scope="module")
def year():
    return weather_year()[HORIZONTAL].assign(power=measured(FixedMount(30, 180)))


def config(table, folder, parameters=None, simulator=None, **data):
    table.to_csv(folder / "plant.csv")
    return {
        "model": "m1",
        "data": {"path": folder / "plant.csv", "observed": "power"} | data,
        "simulator": {"kind": "pv", **SITE, **(simulator or SOUTH | {"kwp": 10})},
        "parameters": PRIORS | (parameters or {}),
        "noise": {"kind": "correlated"},
        "inference": {"min_ess": 100},
    }


def simulated(plant, table, **theta):
    plant = plant.with_parameters(theta).for_table(table)
    with computing():
        rows = plant.prepare(table)
        slopes = jax.jit(jax.grad(lambda own: power.output(rows, own).sum()))(theta)
        found = plant.evaluate(rows, {k: np.array([v]) for k, v in theta.items()}, Workspace())[0]
    assert np.isfinite([*slopes.values()]).all()
    return found


def sky(site):
    """Partly clouded hours, with the sun over 5° high and clear of the edges of Perez's bins."""
    times = pd.date_range("2019-01-01", "2020-01-01", freq="317min", tz="UTC")
    zenith = np.radians(pvlib.solarposition.spa_python(times, **site)["zenith"])
    up, rng = np.cos(zenith[zenith < np.radians(85)]), np.random.default_rng(0)
    dni, dhi = rng.uniform(0, 900, len(up)) * up**0.3, rng.uniform(60, 250, len(up)) * up**0.7
    return pd.DataFrame({"ghi": dni * up + dhi, "dni": dni, "dhi": dhi, "temp_air": 18.0})


def agrees(found, expected):
    """To 0.3 % of the rating. Perez's model jumps between its bins, so a few rows fall apart."""
    return (abs(found - expected) < 30).mean() > 0.99


@pytest.mark.parametrize("site", [SITE, {"latitude": -33.9, "longitude": 151.2}], ids=["N", "S"])
def test_each_stage_matches_pvlib_with_finite_gradients(site):
    weather, fixed = sky(site), FixedMount(30, 140)
    plant, base = PVSimulator(**site, tilt=30, azimuth=140, kwp=10), dc_power(weather, site, fixed)
    assert agrees(simulated(plant, weather.drop(columns="dhi"), derate=1.0), base)

    zenith = pvlib.solarposition.spa_python(weather.index, **site)["zenith"]
    split = weather.assign(**pvlib.irradiance.erbs(weather["ghi"], zenith, weather.index))
    alone = simulated(plant, weather[["ghi", "temp_air"]], derate=1.0)
    assert agrees(alone, dc_power(split, site, fixed))

    for options in (
        TRACKER,
        {"max_angle": 45, "axis_tilt": 15, "axis_azimuth": 20, "backtrack": False},
    ):
        found = simulated(PVSimulator(**site, kwp=10, tracker=options), weather, derate=1.0)
        assert agrees(
            found,
            dc_power(weather, site, SingleAxisTrackerMount(**{"axis_azimuth": 180} | options)),
        )

    pair = sum(dc_power(weather, site, FixedMount(35, side)) for side in (90, 270)) / 2
    assert agrees(simulated(PVSimulator(**site, arrays=EAST_WEST), weather, derate=1.0), pair)

    early, geometry = weather.shift(-25, freq="min"), {"tilt": 30.0, "azimuth": 140.0}
    loose = PVSimulator(**site, tilt=0, azimuth=0, kwp=10)
    assert agrees(simulated(loose, early, clock_offset=25.0, **geometry), base)

    ac = simulated(plant, weather, ac_limit=7000.0, eta_inv=0.96)
    assert agrees(ac, pvlib.inverter.pvwatts(base, 7000 / 0.96, 0.96)) and ac.max() == 7000


def test_light_in_the_plane_and_the_modules_temperature_need_no_site():
    table = weather_year()[["poa_global", "temp_module"]]
    cell = pvlib.temperature.sapm_cell_from_module(table["temp_module"], table["poa_global"], 3)
    expected = pvlib.pvsystem.pvwatts_dc(table["poa_global"], cell, 9000, -0.004)
    found = simulated(PVSimulator(kwp=10), table, derate=0.9, delta_t=3.0)
    np.testing.assert_allclose(found, expected, atol=1e-6)


def in_the_plane(year):
    return weather_year()[["poa_global", "temp_air"]].assign(power=year["power"])


def summer_time(year):
    return year["2021-01-01":"2021-05-30"].tz_convert("America/New_York").tz_localize(None)


def set_points(year):
    limits = np.where(year.index < "2021-05-15", 7000, 5500)
    return year.assign(
        power=np.minimum(
            year["power"], limits * np.random.default_rng(1).normal(1, 0.003, len(year))
        )
    )[SPRING]


def ageing(year):
    some = year[year.index.day % 9 == 1]
    years = [some.assign(power=some["power"] * (1 - 0.01 * n)) for n in range(5)]
    return pd.concat(own.shift(round(365.25 * n), freq="D") for n, own in enumerate(years))


def tracker_light(year):
    mount = SingleAxisTrackerMount(axis_azimuth=180, **TRACKER)
    light = made_plants.in_the_plane(weather_year(), SITE, mount)["poa_global"]
    return in_the_plane(year).assign(poa_global=light, power=measured(mount))[SPRING]


FAULTS = {
    "clipping.*ac_limit: 7700": lambda y: y.assign(power=y["power"].clip(upper=7700))[SPRING],
    "set-point.*curtailment": set_points,
    "trend.*-1.0.*parameters.ageing": ageing,
    "tracker.*max_angle: 55": lambda y: y.assign(power=tracker_light(y)["power"])[SPRING],
    "follow the sun.*tracker": tracker_light,
    "east-west.*arrays": lambda y: y.assign(
        power=measured(FixedMount(35, 90), FixedMount(35, 270))
    )[SPRING],
    r"wrong azimuth.*azimuth: 21[456]": lambda y: y.assign(power=measured(FixedMount(30, 215)))[
        SPRING
    ],
    "power against the weather, of -60": lambda y: y.assign(power=y["power"].shift())[SPRING],
    "keep summer time": summer_time,
    "horizontal light": lambda y: in_the_plane(y).assign(poa_global=y["ghi"])[SPRING],
    "temp_air: F": lambda y: y.assign(temp_air=1.8 * y["temp_air"] + 32)[:"2021-02-28"],
    "columns.temp_module": lambda y: y.assign(temp_air=weather_year()["temp_module"])[SPRING],
    "stuck in 744": lambda y: y.assign(temp_air=y["temp_air"].mask(y.index.month == 5, -17.8))[
        SPRING
    ],
    "impossible in 15": lambda y: y.assign(
        dhi=y["dhi"].mask(y.index.isin(y[SPRING].query("ghi > 500").index[:15]), -30)
    )[SPRING],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_plant_that_is_not_as_described_is_told_its_cause_and_setting(fault, year, tmp_path):
    settings = load_config(config(FAULTS[fault](year), tmp_path, time={"zone": "-05:00"}))
    with pytest.warns(jaxcal.JaxcalWarning) as caught, working() as workspace:
        build(settings, workspace)
    assert pd.Series([str(caught[0].message)]).str.contains(fault).all(), caught[0].message
    assert not any("add" in own and "shift_minutes" in own for own in workspace.warnings)


def problem_of(*arguments, **options):
    with working() as workspace:
        return build(load_config(config(*arguments, **options)), workspace)[0]


def test_sound_plants_and_mended_ones_draw_no_warning(year, tmp_path):
    for table in (year, in_the_plane(year)[SPRING], year[:"2021-02-28"]):
        assert set(problem_of(table, tmp_path).data.dropped) <= {"night", "outage"}
    problem_of(tracker_light(year), tmp_path, simulator={"kwp": 10, "tracker": TRACKER})
    problem_of(summer_time(year), tmp_path, time={"zone": "America/New_York"})
    kept = problem_of(set_points(year), tmp_path, quality={"curtailment": True}).data
    np.testing.assert_allclose(kept.observed, year["power"][kept.table.index])
    assert len(kept.observed) > 700


@pytest.mark.parametrize(("share", "most"), [(1.0, 250), (0.5, np.inf)])
def test_a_lasting_fault_is_dropped_in_weak_light_too(share, most, year, tmp_path):
    table, fault = year[SPRING].copy(), slice("2021-05-02", "2021-05-09")
    sound = problem_of(table, tmp_path).data.table.index
    table.loc[fault, "power"] = np.minimum(share * table["power"][fault], most)
    kept = problem_of(table, tmp_path).data.table
    assert kept["2021-05-02 12:00":"2021-05-09 12:00"].empty
    assert sound.difference(kept.index).isin(table[fault].index).all()


def test_a_counter_is_named_and_then_read_as_its_steps(year, tmp_path):
    energy, spring = year["power"][SPRING] / 1e3, year[SPRING]
    options = {"units": {"power": "kWh"}, "time": {"label": "center"}}
    for counter in (12_000 + energy.cumsum(), energy.groupby(energy.index.date).cumsum()):
        with pytest.raises(jaxcal.InputError, match=r"data\.cumulative"):
            problem_of(spring.assign(power=counter), tmp_path, **options)
        data = problem_of(spring.assign(power=counter), tmp_path, cumulative=True, **options).data
        np.testing.assert_allclose(data.observed, spring["power"][data.table.index], rtol=1e-6)


def test_gaps_false_zeros_and_a_new_meter_give_no_energy():
    readings = [*range(100, 160), 0, 161, 162, np.nan, 164, 9000, 9001, 500, 501]
    steps = counted(pd.DataFrame({"kwh": readings}, dtype=float), "kwh", None)
    np.testing.assert_array_equal(
        steps[59:], [1, np.nan, np.nan, 1, np.nan, np.nan, np.nan, 1, np.nan, 1]
    )


def assert_the_year_is_right(fit, weather, truth):
    total = fit.totals(weather, observed=False, draws=32).iloc[0]
    assert total["q05"] < truth / 1e3 < total["q95"]
    assert total["mean"] == pytest.approx(truth / 1e3, rel=0.01)


@expects(EXTRAPOLATES)
@pytest.mark.parametrize(
    "options",
    [
        {"parameters": {"ac_limit": LIMIT}},
        pytest.param({"quality": {"clipping": 6690}}, marks=pytest.mark.slow),
    ],
)
def test_predictions_and_totals_respect_a_ceiling(options, year, tmp_path):
    clipped = year.assign(power=year["power"].clip(upper=6700))
    fit = jaxcal.run(config(clipped[SPRING], tmp_path, **options))
    found = fit.summary()
    assert abs(found.loc["derate", "mean"] - 1) < 2 * found.loc["derate", "sd"]
    assert found.loc["noise_relative_sd", "mean"] == pytest.approx(0.01, rel=0.2)
    assert_the_year_is_right(fit, year, clipped["power"].sum())
    bright = year[year["power"] > 7500].drop(columns="power")
    assert fit.predict(bright, draws=32)[["mean", "q95"]].stack().between(6680, 6710).all()
    with pytest.warns(jaxcal.JaxcalWarning, match="gaps"):
        total = fit.totals(bright, draws=32).iloc[0]
    assert 6.68 < total["p99"] / len(bright) <= total["q95"] / len(bright) < 6.71


@pytest.mark.parametrize("period", ["MS", pytest.param("D", marks=pytest.mark.slow)])
def test_energy_by_the_day_or_month_is_the_sum_of_its_hours(period, year, tmp_path):
    energy = (year[["power"]].resample(period).sum() / 1e3).tz_localize(None)
    options = {"units": {"power": "kWh"}, "time": {"zone": "-05:00"}}
    means = in_the_plane(year).resample(period).mean().tz_localize(None).assign(power=energy)
    with pytest.raises(jaxcal.InputError, match="hourly weather"):
        problem_of(means, tmp_path, **options)
    year[HORIZONTAL].to_csv(tmp_path / "weather.csv")
    settings = config(energy, tmp_path, weather={"path": tmp_path / "weather.csv"}, **options)
    fit = jaxcal.load(jaxcal.run(settings | {"noise": {}}).save(tmp_path, report=False))
    found = fit.summary()
    np.testing.assert_allclose(found["mean"][:2], [1, -0.4], atol=0.02)
    totals = fit.totals(year, "month")
    np.testing.assert_allclose(totals["mean"], year["power"].resample("MS").sum() / 1e3, rtol=0.005)


@expects("gaps", EXTRAPOLATES, "apart")
@pytest.mark.slow
def test_ageing_is_found_and_carried_into_future_years(tmp_path):
    table, rate = made_plants.ageing(1)
    priors, options = PRIORS | {"ageing": plant_scale.AGEING}, {"inference": {"min_ess": 100}}
    fit = jaxcal.calibrate(
        PVSimulator(kwp=10),
        table[table.index.day % 4 == 1],
        "power",
        priors,
        noise={"kind": "correlated"},
        **options,
    )
    found, weather = fit.summary(), weather_year()[["poa_global", "temp_module"]]
    assert abs(found.loc["ageing", "mean"] - rate) < 2.5 * found.loc["ageing", "sd"] < abs(rate)
    assert "trend" in fit.figures()
    totals = fit.totals(weather, "year", years=[2026, 2046], draws=32)
    assert totals["period"].tolist() == ["2026", "2046", "lifetime"]
    draws = {name: own.ravel() for name, own in fit.draws.items()}
    new = (10 * weather["poa_global"] * (1 - 0.004 * (weather["temp_module"] - 25))).sum() / 1e3
    late = new * draws["derate"] * (1 + 25.5 * draws["ageing"] / 100)
    assert totals["mean"][1] == pytest.approx(late.mean(), rel=0.015)
    assert totals["sd"][1] == pytest.approx(late.std(), rel=0.25)
    assert totals["mean"][2] == pytest.approx(totals["mean"][:2].sum(), rel=1e-3)


@pytest.mark.slow
def test_a_fleet_is_ranked_and_its_devices_share_their_drift():
    table, derates = made_plants.fleet(3, days=12)
    priors, options = PRIORS | {"derate": PRIORS["derate"] | {"by": "device"}}, {"min_ess": 100}
    fit = jaxcal.calibrate(
        PVSimulator(kwp=10), table, "power", priors, noise={"kind": "correlated"}, inference=options
    )
    lowest, *others = fit.info["fleet"]
    assert (lowest["device"], lowest["credibly_low"]) == (
        "inv000",
        True,
    ) and "fleet" in fit.figures()
    assert lowest["q50"] == pytest.approx(derates.iloc[0] / derates.iloc[1:].median(), abs=0.005)
    assert not any(own["credibly_low"] for own in others)

    later = table.shift(365, freq="D")
    whole, one = (
        fit.totals(own, draws=32).iloc[0] for own in (later, later[later["device"] == "inv001"])
    )
    assert whole["sd"] / whole["mean"] == pytest.approx(one["sd"] / one["mean"], rel=0.05)

    model, values = (
        fit._fit.model.outputs[0],
        {name: own[0, :1] for name, own in fit._fit.draws.items()},
    )
    with working() as workspace:
        posterior = fit._fit.posterior(workspace)
        found = posterior.log_likelihood(posterior.space.points(values))[0]
        means = posterior.outputs(values)[0]
    covariance = plain.errors(model, model.rows, fit._fit.fixed | values)
    assert found == pytest.approx(
        stats.multivariate_normal(means, covariance).logpdf(model.observed)
    )


@pytest.mark.slow
@expects(EXTRAPOLATES)
def test_tilt_and_azimuth_are_learnt_from_horizontal_light(year, tmp_path):
    table = year.assign(power=measured(FixedMount(30, 215)))
    geometry = {
        "tilt": {"prior": "uniform", "bounds": [0, 70]},
        "azimuth": {"prior": "uniform", "bounds": [90, 270]},
    }
    fit = jaxcal.run(config(table[SPRING], tmp_path, geometry, {"kwp": 10}))
    np.testing.assert_allclose(fit.summary().loc[["tilt", "azimuth"], "mean"], [30, 215], atol=3)
    assert_the_year_is_right(fit, year, table["power"].sum())


@pytest.mark.slow
@expects("a trend over the years")
@pytest.mark.parametrize(
    ("name", "observed", "columns", "kwp", "unit", "ceiling"),
    [
        ("nrel_stf", "ac_power", ("poa_local", "module_temp"), 94, "W", 74.6e3),
        ("pvops_r10_tracker", "generated_kW", ("irrad_poa_Wm2", "temp_mod_C"), 25e3, "kW", 20e6),
    ],
)
def test_real_plants_find_their_ceilings(
    name, observed, columns, kwp, unit, ceiling, reference_data
):
    data = {
        "path": reference_data(f"plants/{name}.parquet"),
        "observed": observed,
        "units": {observed: unit},
    }
    data["columns"] = dict(zip(("poa_global", "temp_module"), columns, strict=True))
    limit = {"ac_limit": {"prior": "uniform", "bounds": [0.6 * ceiling, 1.5 * ceiling]}}
    fit = jaxcal.run(
        {
            "model": "m1",
            "data": data,
            "simulator": {"kind": "pv", "kwp": kwp},
            "parameters": PRIORS | limit,
        }
    )
    print(name, fit.summary().loc["ac_limit", "mean"])
    assert fit.converged and fit.summary().loc["ac_limit", "mean"] == pytest.approx(
        ceiling, rel=0.02
    )


@pytest.mark.slow
@expects("cannot tell tilt")
def test_pvdaq4_ages_as_rdtools_finds_and_its_plane_stays_unknown(reference_data):
    data = {
        "path": reference_data("plants/pvdaq4.parquet"),
        "observed": "ac_power",
        "time": {"zone": "-07:00", "label": "start"},
    }
    data["columns"] = {"poa_global": "poa_irradiance", "temp_air": "ambient_temp"}
    geometry = {
        "tilt": {"prior": "uniform", "bounds": [0, 70]},
        "azimuth": {"prior": "uniform", "bounds": [90, 270]},
    }
    fit = jaxcal.run(
        {
            "model": "m1",
            "data": data,
            "simulator": {"kind": "pv", "latitude": 39.7406, "longitude": -105.1774, "kwp": 1},
            "parameters": PRIORS | geometry | {"ageing": plant_scale.AGEING},
            "noise": {"kind": "correlated"},
        }
    )
    print(fit)
    assert fit.converged and any("cannot tell tilt" in own for own in fit.warnings)
    for name, truth in (("ageing", -0.49), ("tilt", 40), ("azimuth", 180)):
        assert fit.summary().loc[name, "q05"] < truth < fit.summary().loc[name, "q95"]
