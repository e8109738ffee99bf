"""Predictions and totals for a PV plant."""

from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest

import jaxcal
from jaxcal.runtime.workspace import working
from tests import plain
from tests.cases import ROOT, expects
from tests.test_ordinary_files import epw

WINDOW = {"data.end": "2015-08-20", "inference.min_ess": 100}
PVLIB_DATA = Path(pvlib.__file__).parent / "data"


@pytest.fixture(scope="module")
def plant():
    return jaxcal.run(ROOT / "configs/yield.yaml", overrides=WINDOW)


@pytest.fixture(scope="module")
def white():
    return jaxcal.run(ROOT / "configs/m1.yaml", overrides=WINDOW)


@pytest.fixture
def october():
    return pd.read_csv(ROOT / "jaxcal/example/nicosia.csv", index_col=0, parse_dates=True).loc[
        "2015-10"
    ]


@expects("calibrated range")
def test_totals_come_from_the_joint_distribution(plant, october):
    rows, total = plant.predict(october), plant.totals(october, "month").iloc[0]
    assert total["mean"] == pytest.approx(rows["mean"].sum() / 1000, rel=1e-3)
    assert total["observed"] == pytest.approx(october["power"].sum() / 1000)
    assert 3 * (rows["sd"] ** 2).sum() ** 0.5 < 1000 * total["sd"] < rows["sd"].sum()
    assert total["p99"] < total["q05"] < total["p90"] < total["p50"] < total["q95"]
    assert (total["period"], total["unit"], total["complete"]) == ("2015-10", "kWh", 1)
    assert (rows.between_time("22:00", "03:00")[["mean", "q05", "q95"]] == 0).all(axis=None)


@expects("calibrated range", "have gaps")
def test_the_shares_of_a_totals_variance_match_dense_algebra(plant, october):
    """By the law of total variance, over the same draws, with plain normal conditioning."""
    new = october[:"2015-10-03"].query("poa_global > 20")
    total, fit = plant.totals(new, draws=16).iloc[0], plant._fit
    both = pd.concat([fit.data.table, new])
    with working() as workspace:
        predictor, simulator = fit.outputs[0].predictor(16, workspace), fit.problem.simulator
        rows = simulator.prepare(both)
        outputs = simulator.evaluate(rows, predictor.theta, workspace)
        best = {name: np.array([value]) for name, value in fit.reference.theta.items()}
        scale = simulator.evaluate(rows, best, workspace)[0]
    days, count, moments = both.index.as_unit("s").asi8 / 86400, len(fit.data.observed), []
    for draw, output in enumerate(outputs):
        covariance = plain.drifting_noise(
            days, scale, {k: v[draw] for k, v in predictor.hyper.items()}, count
        )
        cross = covariance[count:, :count].sum(axis=0)
        weights = np.linalg.solve(covariance[:count, :count], cross)
        mean = output[count:].sum() + weights @ (fit.data.observed - output[:count])
        moments.append((mean, covariance[count:, count:].sum() - weights @ cross))
    means, variances = np.transpose(moments)
    parts = np.array([means.var(), 0, 0, variances.mean(), 0])
    np.testing.assert_allclose(
        total.filter(like="share_").astype(float), parts / parts.sum(), atol=1e-6
    )
    assert 1000 * total["sd"] == pytest.approx(parts.sum() ** 0.5)


@expects("calibrated range", "too certain", "missing input")
def test_gaps_are_reported_and_observed_covers_the_same_rows(white, october):
    whole = white.totals(october).iloc[0]
    october.loc["2015-10-05":"2015-10-07", "power"] = np.nan
    october.loc["2015-10-20 12:00", "temp_air"] = np.nan
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        total = white.totals(october.drop(october.loc["2015-10-10"].index)).iloc[0]
    messages = " ".join(str(warning.message) for warning in caught)
    assert all(
        text in messages
        for text in ("have gaps", "missing input", "too certain", "calibrated range")
    )
    assert total["complete"] == pytest.approx(27 / 31, abs=0.015)
    assert total["mean"] / total["observed"] == pytest.approx(
        whole["mean"] / whole["observed"], abs=0.01
    )
    assert white.predict(october)["mean"].isna().sum() == 1


@expects("too certain", "have gaps")
def test_night_alone_totals_zero(white, october):
    assert (white.totals(october.between_time("00:00", "02:00"), "day")[["mean", "q95"]] == 0).all(
        axis=None
    )


@expects("calibrated range")
def test_another_plant_scales_with_area_and_forgets_the_present_soiling(plant, october):
    own, twin, double = (
        plant.totals(october, plant=change) for change in (None, {"area": 7}, {"area": 14})
    )
    np.testing.assert_allclose(double[["mean", "sd"]], 2 * twin[["mean", "sd"]])
    assert twin["sd"][0] > own["sd"][0] and "carried over" in twin.attrs["notes"][0]


@expects("calibrated range", "too certain")
def test_several_weather_years_add_their_spread(white, october):
    times = pd.date_range("2021-01-01", "2023-12-31 23:00", freq="h", tz="+02:00")
    light = np.resize(october["poa_global"][:720], len(times)) * (0.9 + 0.1 * (times.year - 2021))
    table = white.totals(
        pd.DataFrame({"poa_global": light, "temp_air": 25.0}, times), "year", draws=16
    )
    assert table["period"].tolist() == ["2021", "2022", "2023", "any year"]
    assert table["sd"][3] == pytest.approx(table["mean"][:3].std(ddof=0), rel=0.01)
    assert table["share_weather"][3] > 0.9


def _pvgis(weather):
    head = [
        *("Latitude (decimal degrees): 36.1", "Longitude (decimal degrees): -79.95"),
        *("Elevation (m): 273", "Irradiance Time Offset (h): 0.5", "month,year"),
        *(f"{month},2010" for month in range(1, 13)),
        "time(UTC),T2m,G(h),Gd(h)",
    ]
    utc = weather.tz_convert("UTC")
    rows = sorted(f"2010{w.Index:%m%d:%H%M},{w.temp_air},{w.ghi},{w.dhi}" for w in utc.itertuples())
    return "\n".join([*head, *rows, "", "T2m: air temperature"])


@expects("but predicts from", "calibrated range", "too certain")
def test_weather_files_give_the_energy_of_the_same_plain_table(white, tmp_path):
    tmy3 = PVLIB_DATA / "723170TYA.CSV"
    weather = pvlib.iotools.read_tmy3(tmy3)[0][["ghi", "dhi", "temp_air"]]
    weather.index = pd.date_range("1990-01-01 00:30", periods=8760, freq="h", tz="-05:00")
    (tmp_path / "a.epw").write_text(epw(weather, -5))
    (tmp_path / "b.csv").write_text(_pvgis(weather.shift(-30, freq="min")))
    options = {"plant": {"latitude": 36.1, "longitude": -79.95}, "draws": 16}
    expected = white.totals(weather, **options)["mean"][0]
    assert 1200 < expected < 1900  # kWh a year from 1 kW
    for path in (tmy3, tmp_path / "a.epw", tmp_path / "b.csv"):
        assert white.totals(path, **options)["mean"][0] == pytest.approx(expected, rel=1e-5)
    with pytest.warns(jaxcal.JaxcalWarning, match="simulator.latitude"):
        white.totals(tmy3, draws=16)
