"""Files as people save them read like the clean file, or say what is ambiguous."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcal import InputError
from jaxcal.io import cells
from jaxcal.io.files import as_csv
from jaxcal.io.numbers import to_numbers
from jaxcal.io.table import TableFile
from jaxcal.settings.data import Reading

NAMES = ["power", "temp_air"]
TIMES = pd.date_range("2021-03-13 22:00", periods=4, freq="h", tz="+01:00", name="time").as_unit(
    "us"
)
EXPECTED = pd.DataFrame(
    {"power": [1500.5, 0.25, 20.0, 1234.0], "temp_air": [-5.0, 10.0, 12.5, 20.0]}, TIMES
)
CLEAN = EXPECTED.to_csv(lineterminator="\n")
HEAD, *BODY = CLEAN.splitlines()
ZONE = {"time": {"zone": "+01:00"}}


def stamped(pattern, head=HEAD):
    return "\n".join([head, *(f"{t:{pattern}},{p},{a}" for t, p, a in EXPECTED.itertuples())])


def read(tmp_path, content, names=NAMES, **settings):
    path = tmp_path / "table.dat"
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    file = TableFile(path, Reading(**settings), names)
    return file.read(names, timed=True, needs_zone=True, repeated="error", targets={"power": "W"})


FORMS = {
    "clean": (CLEAN, {}),
    "byte-order mark": (CLEAN.encode("utf-8-sig"), {}),
    "utf-16 with tabs": (CLEAN.replace(",", "\t").encode("utf-16"), {}),
    "utf-16 unmarked": (CLEAN.encode("utf-16-le"), {}),
    "code page": (
        CLEAN.replace("power", "мощность").encode("cp1251"),
        {"columns": {"power": "Мощность"}},
    ),
    "carriage returns": ("site,Here,,\r1,2,,\r" + CLEAN.replace("\n", "\r"), {}),
    "decimal commas": (
        "sep=;\r\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1500", "1.500"),
        {},
    ),
    "thousands": (CLEAN.replace("1500.5", '"1,500.5"').replace("1234.0", '"1,234"'), {}),
    "titles and footer": (
        f"Report\nLatitude:\t40\n\n{CLEAN}\nTotal,2754.75,37.5\npower: in W\n",
        {},
    ),
    "blank and repeated": (
        "\n".join([HEAD, BODY[2], "", ",,", BODY[0], HEAD, "# note", BODY[3], BODY[1], BODY[0]]),
        {},
    ),
    "case and spaces": (CLEAN.replace(HEAD, " Time , POWER ,Temp Air [deg C]"), {}),
    "accountants": (CLEAN.replace("-5.0", "(5.0)"), {}),
    "unnamed time": (CLEAN.replace("time", ""), {}),
    "day first": (stamped("%d/%m/%Y %H:%M"), ZONE),
    "month first, short year, 12 hours": (stamped("%m/%d/%y %I:%M %p"), ZONE),
    "month names": (stamped("%d-%b-%Y %H:%M:%S"), ZONE),
    "compact": (stamped("%Y%m%d:%H%M"), ZONE),
    "date and time apart": (stamped("%d.%m.%Y,%H:%M", "Date,Time,power,temp_air"), ZONE),
    "day of year and hhmm": (stamped("%Y,%j,%H%M", "Year,DOY,MST,power,temp_air"), ZONE),
    "parts by mapping": (
        stamped("%Y,%m,%d,%H", "J,M,T,S,power,temp_air"),
        {"time": {"zone": 1, "column": {"year": "J", "month": "M", "day": "T", "hour": "S"}}},
    ),
    "midnight as 24:00": (CLEAN.replace("14 00:00", "13 24:00"), {}),
    "epoch": (EXPECTED.set_axis(TIMES.asi8 // 10**6).to_csv(index_label="timestamp"), {}),
    "end labels": (EXPECTED.shift(30, freq="min").to_csv(), {"time": {"label": "end"}}),
    "logger with units": (
        '"TOA5","x"\n"TIMESTAMP","power","temp_air"\n"TS","kW","°F"\n"","Avg","Avg"\n'
        + (EXPECTED * [1e-3, 1.8] + [0, 32]).to_csv(header=False),
        {},
    ),
    "broken units row": (CLEAN.replace(HEAD, HEAD + "\n   ,W,\ufffdC"), {}),
    "header block": (
        ";SN: 1;\n;1000001;\n;power;temp_air\n;Mean;Mean\nDD.MM.YYYY HH:mm;Wh;°C\n"
        + stamped("%d.%m.%Y %H:%M", "")
        .replace(",", ";")
        .replace(".5", ",5")
        .replace(".25", ",25")
        .replace(".0;", ";")
        .replace(".0\n", "\n")
        .removesuffix(".0"),
        ZONE,
    ),
    "declared units": (
        (EXPECTED * [1e-6, 1] + [0, 273.15]).to_csv(),
        {"units": {"power": "MW", "temp_air": "K"}},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(form, tmp_path):
    found = read(tmp_path, FORMS[form][0], **FORMS[form][1]).values
    assert (found.index == TIMES).all()
    np.testing.assert_allclose(found, EXPECTED, atol=1e-9)


def test_workbook_with_two_sheets_and_hours_to_24(tmp_path):
    rows = [["Source", "Here", *[None] * 4], ["Year", "Month", "Day", "Hour", "power", "temp_air"]]
    rows += [[2020, 1, 1, hour, hour, 5] for hour in range(1, 25)]
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame([["notes"]]).to_excel(book, sheet_name="About", header=False, index=False)
        pd.DataFrame(rows).to_excel(book, sheet_name="Data", header=False, index=False)
    found = read(tmp_path, (tmp_path / "book.xlsx").read_bytes(), **ZONE).values
    assert (
        found.index[-1] == pd.Timestamp("2020-01-01 23:30+01:00") and found["power"].iloc[-1] == 24
    )


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_typed_files(kind, tmp_path):
    path = tmp_path / f"table.{kind}"
    EXPECTED.tz_localize(None).to_excel(path) if kind == "xlsx" else EXPECTED.to_parquet(path)
    pd.testing.assert_frame_equal(
        read(tmp_path, path.read_bytes(), **ZONE).values, EXPECTED, check_freq=False
    )
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, path.read_bytes()[:200])


def test_missing_values(tmp_path):
    text = (
        CLEAN.replace("1500.5", "-9999")
        .replace("0.25", "#DIV/0!")
        .replace("1234.0", "ERR")
        .replace("12.5", "")
    )
    assert read(tmp_path, text, missing=["ERR"]).values.isna().sum().tolist() == [3, 1]


def read_days(tmp_path, first_row, **settings):
    (path := tmp_path / "days.csv").write_text(f"day,id,label\n{first_row}\n2,7,mid\n3,8,late\n")
    return TableFile(path, Reading(**settings), ["day"]).read(["day"], timed=False)


@pytest.mark.parametrize(
    ("row", "first"),
    [
        *((row, np.nan) for row in (",,early", ",6,", "-,,early", "NA,,", "?,,", "ERR,,early")),
        ("\uff11\uff0e\uff15,,early", 1.5),
    ],
)
def test_a_first_row_without_a_plain_number_is_still_data(row, first, tmp_path):
    table = read_days(tmp_path, row, missing=["ERR"])
    np.testing.assert_array_equal(table.values["day"], [first, 2, 3])
    assert not table.warnings


@pytest.mark.parametrize(
    "row",
    [
        "d,,",
        "deg C,,",
        "1/s,,",
        "days,-,text",
        "-,-,-",
        "nA,,",
        "[furlong],,",
        "m3/s,1,",
        ",kPa,",
        "Age,Well,",
        "# x,,",
    ],
)
def test_a_row_of_units_is_neither_data_nor_a_reason_to_warn(row, tmp_path):
    table = read_days(tmp_path, row)
    assert table.values["day"].tolist() == [2, 3] and not table.warnings
    assert table.account["header"].startswith("2 rows")


@pytest.mark.parametrize("row", ["about 1.5,6,early", "degraded,,", "ERR,ERR,x", "~1,~6,", "1/2,,"])
def test_a_row_that_may_be_data_or_units_is_named(row, tmp_path):
    (warning,) = read_days(tmp_path, row).warnings
    assert f"days.csv, line 2: '{row.split(',')[0]}' is not a number" in warning


AUTUMN = "time,power,temp_air\n" + "".join(
    f"2021-10-31 0{h}:30,{i},5\n" for i, h in enumerate([1, 2, 2, 3])
)
PARIS = {"time": {"zone": "Europe/Paris"}}
REFUSED = {
    "day or month": (stamped("03/04/%Y %H:%M"), ZONE, r"line 2.*day_first"),
    "repeated hour": (AUTUMN, PARIS, r"lines 3, 4.*repeated_hour"),
    "skipped hour": (AUTUMN.replace("10-31", "03-28"), PARIS, r"line 3, 4.*fixed offset"),
    "clashing stamps": (AUTUMN, ZONE, r"lines 3, 4.*data.repeated"),
    "no zone": (stamped("%F %T"), {}, "data.time.zone"),
    "bad date": (CLEAN.replace("03-13 23", "13-45 23"), {}, r"line 3, column 'time'"),
    "words": (CLEAN.replace("0.25", "about 3"), {}, r"line 3, column 'power'.*data.missing"),
    "comma": ('time,power,temp_air\n2021-01-01T00:00Z,"1,234",5', {}, "data.decimal"),
    "spilled fields": (CLEAN.replace("0.25", "0,25"), {}, "line 3: more fields"),
    "misspelt": (CLEAN.replace("power", "powr"), {}, "no column 'power'. Did you mean 'powr'"),
    "twice": (CLEAN.replace("temp_air", "power"), {}, "columns 2, 3"),
    "unit": (CLEAN, {"units": {"power": "hp"}}, "'hp'"),
    "empty": ("", {}, "empty"),
    "binary": (bytes(range(256)) * 4, {}, "not a table"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_what_is_ambiguous_or_wrong_is_named(form, tmp_path):
    content, settings, message = REFUSED[form]
    with pytest.raises(InputError, match=rf"table\.dat.*{message}"):
        read(tmp_path, content, **settings)


def test_the_settings_that_decide(tmp_path):
    autumn = read(tmp_path, AUTUMN, time=PARIS["time"] | {"repeated_hour": "in_order"}).values
    assert (autumn.index.diff()[1:] == pd.Timedelta(hours=1)).all()
    assert read(tmp_path, AUTUMN, repeated="mean", **ZONE).values["power"].tolist() == [0, 1.5, 3]
    april = read(tmp_path, stamped("03/04/%Y %H:%M"), time=ZONE["time"] | {"day_first": True})
    assert april.values.index[0].month == 4


@pytest.mark.parametrize("limit", ["MOST_ROWS", "MOST_BYTES"])
def test_limits(limit, tmp_path, monkeypatch):
    monkeypatch.setattr(cells, limit, 3)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, CLEAN)


@given(
    st.lists(st.floats(0, 1e9), min_size=1, max_size=6),
    st.sampled_from(["{!r}", "{:,.4f}", "{:.17E}"]),
    st.booleans(),
)
def test_numbers_survive_any_spelling(values, pattern, european):
    text = pd.Series([pattern.format(value) for value in values])
    text = text.str.translate({44: ".", 46: ","}) if european else text
    np.testing.assert_allclose(to_numbers(text, "{}", [])[0], values, atol=1e-4)


def test_text_stays_text_in_a_spreadsheet():
    assert as_csv(pd.DataFrame({"=a": ["@b"], "c": [-1.5]})) == "'=a,c\n'@b,-1.5\n"


@pytest.mark.parametrize(
    ("file", "column", "name", "rows", "first_time", "first_value"),
    [
        (
            "campbell_toa5.dat",
            "AirTF_Avg",
            "temp_air",
            None,
            "2024-04-06 13:30",
            (10.78 - 32) / 1.8,
        ),
        ("midc.txt", "Air Temperature", "temp_air", 1440, "2018-10-18 00:00", 16.1),
        ("nrel_golden_raw.csv", "Pmp (W)", "power", None, "2012-08-14 06:15:16", 2.2455),
        ("pvdaq.csv", "ambient_temp__780", "temp_air", 480, "2022-01-02 00:01", -5.7296),
        ("pvgis.csv", "T2m", "temp_air", 749, "2020-01-01 00:10", 2.91),
        ("pvsyst.csv", "T Amb", "temp_air", 747, "1990-01-01 00:00", 11.7),
        ("roskilde.xlsx", "GHI", "ghi", 8760, "2019-04-01 00:30", 0),
        ("sma.csv", "E-Total", "energy", 144, "2023-11-01 00:00", np.nan),
    ],
)
def test_real_exports(file, column, name, rows, first_time, first_value, reference_data):
    reading = Reading(columns={name: column}, time={"zone": "UTC"}, repeated="first")
    found = (
        TableFile(reference_data(f"exports/{file}"), reading, [name])
        .read([name], timed=True)
        .values
    )
    assert found.index[0] == pd.Timestamp(first_time, tz="UTC") and len(found) == (
        rows or len(found)
    )
    assert (
        found[name].iloc[0] == pytest.approx(first_value, nan_ok=True) and found[name].notna().any()
    )
