"""Files and configs as loggers and people write them."""

import datetime as dt
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxcal
from benchmarks.made_plants import weather_year
from jaxcal import InputError
from jaxcal.config.build import build
from jaxcal.config.loading import load_config
from jaxcal.io import cells
from jaxcal.io.table import TableFile
from jaxcal.runtime.workspace import working
from jaxcal.settings.data import Reading
from tests import cases
from tests.test_tables import BODY, CLEAN, EXPECTED, HEAD, NAMES, ZONE, read, stamped

EXAMPLE = cases.ROOT / "jaxcal/example/config.yaml"


@pytest.mark.parametrize("text", ["5,1.02\n10,1.42\n20,NA\n", "a;5;1,02\nb;10;1,42\nc;20;\n"])
def test_a_file_with_no_header_keeps_its_first_row(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    first = 1 + text.startswith("a")
    file = TableFile(tmp_path / "a.csv", Reading(columns={"h": first, "t": first + 1}), ["h", "t"])
    found = file.read(["h", "t"], timed=False).values
    np.testing.assert_array_equal(found, [[5, 1.02], [10, 1.42], [20, np.nan]])
    with pytest.raises(InputError, match="no header, so give the column's number"):
        file.read(["g"], timed=False)


def test_a_unit_in_full_width_brackets_is_read(tmp_path):
    (tmp_path / "a.csv").write_text("depth \uff08m\uff09,t\n5,1\n6,2\n", encoding="utf-8")
    table = TableFile(tmp_path / "a.csv", Reading(), ["depth"]).read(["depth"], timed=False)
    assert table.values["depth"].tolist() == [5, 6] and table.units["depth"] == "m"


def test_where_keeps_one_device_and_is_suggested(tmp_path):
    both = pd.concat([EXPECTED.assign(device="a"), (2 * EXPECTED).assign(device="B")]).to_csv()
    with pytest.raises(InputError, match=r"'device' tells them apart.*data.where: \{device: a"):
        read(tmp_path, both)
    assert "data.where" in read(tmp_path, both, repeated="mean").warnings[0]
    table = read(tmp_path, both, where={"device": "b"})
    pd.testing.assert_frame_equal(table.values, 2 * EXPECTED, check_freq=False)
    assert table.dropped == {"where": 4}
    with pytest.raises(InputError, match="no line has device 'c'"):
        read(tmp_path, both, where={"device": "c"})


def test_a_line_for_each_sensor_is_merged(tmp_path):
    parts = [EXPECTED[[name]].assign(sensor=name) for name in NAMES]
    lines = pd.concat([*parts, (0 * parts[0]).assign(sensor="dead")]).to_csv()
    found = read(tmp_path, lines, where={"sensor": NAMES}).values
    pd.testing.assert_frame_equal(found, EXPECTED, check_freq=False)


AUTUMN = pd.date_range("2021-11-07 04:00", periods=4, freq="h", tz="UTC")


@pytest.mark.parametrize(
    ("suffixes", "time"),
    [
        ((" DST", ""), {"zone": "America/New_York"}),
        ((" DST", ""), {"zone": "America/New_York", "format": "%Y-%m-%d %H:%M DST"}),
        ((" EDT", " EST"), {}),
        ((" (EDT)", " (EST)"), {"zone": "America/New_York"}),
    ],
)
def test_a_suffix_settles_the_hour_that_comes_twice(suffixes, time, tmp_path):
    stamps = [
        f"{t:%Y-%m-%d %H:%M}{suffixes[not t.dst()]}" for t in AUTUMN.tz_convert("America/New_York")
    ]
    text = EXPECTED.set_axis(pd.Index(stamps, name="time")).to_csv()
    assert (read(tmp_path, text, time=time).values.index == AUTUMN).all()


def test_an_ambiguous_abbreviation_asks_for_a_zone(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*'IST'.*data.time.zone"):
        read(tmp_path, stamped("%Y-%m-%d %H:%M IST"))
    found = read(tmp_path, None, time={"zone": "Asia/Kolkata"}).values.index[0]
    assert found == pd.Timestamp("2021-03-13 22:00+05:30")


@pytest.mark.parametrize("clock", ["%H", "%H%M"])
def test_a_date_beside_a_plain_hour(clock, tmp_path):
    text = stamped(f"%d/%m/%Y,{clock}", "date,time,power,temp_air")
    for column in (None, ["date", "time"]):
        found = read(tmp_path, text, time=ZONE["time"] | {"column": column}).values
        assert (found.index == EXPECTED.index).all()


def test_archives_and_several_files_read_like_one(tmp_path, monkeypatch):
    early, late = "\n".join([HEAD, *BODY[:2]]), EXPECTED[2:][NAMES[::-1]].to_csv(sep=";")
    (tmp_path / "log_1.csv").write_text(early)
    (tmp_path / "log_2.csv.gz").write_bytes(gzip.compress(late.encode()))
    with zipfile.ZipFile(tmp_path / "both.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in (("a.csv", early), ("b.csv", late), ("__MACOSX/._a.csv", "\0")):
            archive.writestr(name, text)

    def values(path):
        return TableFile(path, Reading(), NAMES).read(NAMES, timed=True).values

    for path in (tmp_path / "log_*", sorted(tmp_path.glob("log_*")), tmp_path / "both.zip"):
        pd.testing.assert_frame_equal(values(path), EXPECTED, check_freq=False)
    (tmp_path / "log_3.csv").write_text(f"{HEAD}\n2021-03-15 00:00+01:00,broken,1")
    with pytest.raises(InputError, match=r"line 2 of log_3.csv.*'broken'"):
        values(tmp_path / "log_*")
    (tmp_path / "log_3.csv").write_text(CLEAN.replace("power", "power (kW)"))
    with pytest.raises(InputError, match=r"unit of 'power \(kW\)' differs"):
        values(tmp_path / "log_*")
    monkeypatch.setattr(cells, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match="unpacked, it is over"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 100))


@pytest.mark.parametrize(
    "text", ["2015/08/01", "1 Aug 2015", "August 1st, 2015", "01.08.2015", 20150801]
)
def test_dates_in_a_config(text):
    assert load_config(EXAMPLE, {"data.start": text}).data.start == dt.date(2015, 8, 1)


def test_quoted_numbers_an_ambiguous_date_and_a_huge_sample():
    config = load_config(EXAMPLE, {"parameters.n_t": "47", "simulator.area": "7", "noise.sd": "5"})
    assert (config.parameters["n_t"], config.simulator.area, config.noise.sd) == (47, 7, 5)
    with pytest.raises(InputError, match="Write 2015-08-01 or 2015-01-08"):
        load_config(EXAMPLE, {"data.start": "01/08/2015"})
    with pytest.raises(InputError, match=r"min_ess.*memory"):
        load_config(EXAMPLE, {"inference.min_ess": 1e9})


def test_messages_about_the_weather_file_name_its_own_settings(tmp_path):
    table = pd.read_csv(EXAMPLE.with_name("nicosia.csv"), index_col=0)[:400]

    def check(weather):
        weather.to_csv(tmp_path / "weather.csv")
        with working() as workspace:
            build(load_config(EXAMPLE, {"data.weather.path": tmp_path / "weather.csv"}), workspace)

    with pytest.raises(InputError, match=r"Set data\.weather\.repeated"):
        check(pd.concat([table, table + 1]))
    with pytest.raises(InputError, match=r"Set data\.weather\.columns\.temp_air"):
        check(table.drop(columns="temp_air"))
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        check(table.assign(temp_air=table["temp_air"] * 1.8 + 22))
    assert "data.weather.units.temp_air" in str(caught[0].message)


def epw(weather, zone, comment="COMMENTS"):
    head = [f"LOCATION,Here,,,,0,36.1,-79.95,{zone},273", *[comment] * 7]
    lines = (
        [1999 + t.month, t.month, t.day, t.hour + 1, 0, "?", air, *[0] * 6, ghi, 0, dhi, *[0] * 19]
        for t, ghi, dhi, air in weather[["ghi", "dhi", "temp_air"]].itertuples()
    )
    return "\n".join([*head, *(",".join(map(str, line)) for line in lines)])


def test_pvgis_epw_hours_are_utc_and_a_wrong_clock_is_found(tmp_path):
    plant, weather = jaxcal.PVSimulator(36.1, -79.95, 30, 90, 7).domain, weather_year()[:-5]
    comment = "COMMENTS 2,Irradiance Time Offset (h):-0.5"
    (tmp_path / "pvgis.epw").write_text(epw(weather.tz_convert("UTC"), -5, comment))
    table = plant.read_standard(tmp_path / "pvgis.epw", 0, {}, 0)
    assert (table.values.index.day_of_year == weather.index.tz_convert("UTC").day_of_year).all()
    assert (table.values.index.time == weather.index.tz_convert("UTC").time).all()
    assert not table.warnings
    (tmp_path / "off.epw").write_text(epw(weather, -4))
    assert "shift_minutes=60" in plant.read_standard(tmp_path / "off.epw", 0, {}, 0).warnings[0]
    assert not plant.read_standard(tmp_path / "off.epw", 0, {}, 60).warnings
