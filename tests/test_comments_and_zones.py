"""Headers that are comments, Fortran's numbers, and abbreviations of zones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcal
from jaxcal import InputError
from jaxcal.io.table import TableFile
from jaxcal.settings.data import Reading

NAMES = ["load", "stretch", "force"]
VALUES = np.array([[1.0, 2.5, 7.25], [2.0, 4.5, 13.75], [3.0, 6.5, 19.25]])


def body(separator, end=""):
    return "".join(separator.join(map(str, row)) + end + "\n" for row in VALUES)


def read(folder, text, names=NAMES, timed=False, **settings):
    (folder / "table.txt").write_text(text)
    return TableFile(folder / "table.txt", Reading(**settings), names).read(names, timed=timed)


HEADERS = {
    "numpy": "# load stretch force\n" + body(" "),
    "matlab": "% load   stretch   force\n" + body("   "),
    "no space": "#load stretch force\n" + body(" "),
    "doubled": "## load stretch force\n" + body(" "),
    "tabs": "#\tload\tstretch\tforce\n" + body("\t"),
    "tabs that end each line": "#\tload\tstretch\tforce\n" + body("\t", "\t"),
    "commas": "# load,stretch,force\n" + body(","),
    "commas above spaces": "# load, stretch, force\n" + body(" "),
    "spaces above commas": "# load stretch force\n" + body(","),
    "a label": "# columns: load stretch force\n" + body(" "),
    "a title with the names": "# force stretch load\n# load stretch force\n" + body(" "),
    "a title above a plain header": "# force and stretch by load\nload stretch force\n" + body(" "),
    "a banner": "solver 2.1\n\n# load stretch force\n#\n" + body(" "),
    "units below": "# load stretch force\n# (N) (mm) (N)\n" + body(" "),
    "units apart": "# load (N) stretch [mm] force (N)\n" + body(" "),
    "units apart, no comment": "load (N) stretch [mm] force (N)\n" + body(" "),
    "a column of numbers": "#,load,stretch,force\n"
    + "".join(f"7,{own}\n" for own in body(",").split()),
}


@pytest.mark.parametrize("form", HEADERS)
def test_each_name_keeps_its_column(form, tmp_path):
    table = read(tmp_path, HEADERS[form], NAMES[:2])
    np.testing.assert_array_equal(table.values, VALUES[:, :2])
    assert not table.warnings
    assert table.units["stretch"] == ("mm" if "units" in form else "")


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_name_with_a_space_is_refused_where_spaces_separate(mark, tmp_path):
    with pytest.raises(InputError, match="line 1: the header has 4 words"):
        read(tmp_path, f"{mark}applied load stretch force\n" + body(" "), NAMES[:2])


def test_a_value_that_is_lacking_between_spaces_is_named(tmp_path):
    table = read(tmp_path, "load stretch force\n1 2 7\n2   13\n3 6 19\n", NAMES[:2])
    assert "line 3 has fewer values" in table.warnings[0]


@pytest.mark.slow
def test_a_table_of_runs_may_have_a_commented_header(tmp_path):
    rng = np.random.default_rng(0)
    k, load = rng.uniform(1, 3, 12), rng.uniform(1, 10, 12)
    runs = np.column_stack([k, load, k * load, 3 * k * load])
    np.savetxt(tmp_path / "runs.txt", runs, header="k load stretch force")
    stretch = rng.normal(2 * load, 0.05)
    np.savetxt(tmp_path / "data.txt", np.c_[load, stretch, 3 * stretch], header=" ".join(NAMES))
    config = {
        "model": "m2",
        "data": {"path": tmp_path / "data.txt", "observed": "stretch"},
        "simulator": {"kind": "runs", "path": tmp_path / "runs.txt", "inputs": ["load"]},
        "parameters": {"k": {"prior": "uniform", "bounds": [1, 3]}},
        "emulator": {"mean": "interactions", "starts": 1},
        "inference": {"method": "map"},
    }
    assert jaxcal.run(config).summary().loc["k", "mean"] == pytest.approx(2, abs=0.01)


@given(
    mantissa=st.floats(-9.9, 9.9).map(lambda number: f"{number:.4f}"),
    exponent=st.integers(-300, 300),
    letter=st.sampled_from("DdQE"),
)
def test_fortrans_exponents_are_numbers(mantissa, exponent, letter, tmp_path_factory):
    written = f"{mantissa}{letter * (abs(exponent) < 100)}{exponent:+03d}"
    table = read(tmp_path_factory.mktemp("f"), f"a\n{written}\n1.D+03\n{written}\n", ["a"])
    expected = float(f"{mantissa}e{exponent}")
    np.testing.assert_allclose(table.values["a"], [expected, 1000, expected], rtol=1e-12)


def stamps(*suffixes):
    """Noon in January, then in July."""
    lines = (
        f"2021-{month}-15 12:00 {own},1" for month, own in zip(("01", "07"), suffixes, strict=True)
    )
    return "\n".join(["time,a", *lines])


@pytest.mark.parametrize(
    ("suffixes", "zone", "offsets"),
    [
        (("GMT", "BST"), "Europe/London", (0, 1)),
        (("GMT", "BST"), "+00:00", (0, 1)),
        (("GMT", "BST"), None, (0, 1)),
        (("GMT", "IST"), "Europe/Dublin", (0, 1)),
        (("BST", "BST"), "UTC", (1, 1)),
        (("BST", "BST"), "Asia/Dhaka", (6, 6)),
        (("PST", "PST"), "+08:00", (8, 8)),
        (("PST", "PST"), "Asia/Manila", (8, 8)),
        (("PST", "PDT"), "-08:00", (-8, -7)),
        (("CST", "CDT"), None, (-6, -5)),
        (("CST", "CST"), "+08:00", (8, 8)),
        (("GMT", "GMT"), "Europe/Paris", (0, 0)),
    ],
)
def test_an_abbreviation_follows_the_zone_where_it_can(suffixes, zone, offsets, tmp_path):
    table = read(
        tmp_path, stamps(*suffixes), ["a"], timed=True, time={"zone": zone} if zone else {}
    )
    assert list(table.values.index.tz_convert("UTC").hour) == [12 - own for own in offsets]
    assert not table.warnings


@pytest.mark.parametrize("zone", ["+02:00", "Europe/Paris"])
def test_an_abbreviation_at_odds_with_the_zone_is_named(zone, tmp_path):
    table = read(tmp_path, stamps("PST", "PST"), ["a"], timed=True, time={"zone": zone})
    assert f"'PST' cannot mean the zone {zone}, so it is read as UTC-8" in table.warnings[0]
    with pytest.raises(InputError, match="'IST' alone does not tell"):
        read(tmp_path, stamps("IST", "IST"), ["a"], timed=True, time={"zone": "-03:00"})
