"""Templates, instruction files, control files and covariances of PEST."""

import io
import math
import struct

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcal
from jaxcal.errors import FailedRunError
from jaxcal.pest.case import Case
from jaxcal.pest.covariance import read_covariance
from jaxcal.pest.instructions import Instructions
from jaxcal.pest.template import written
from jaxcal.starters.from_pest import project_of
from tests import pest_cases
from tests.pest_cases import CLASSIC, OUTPUT, VERSION_2

NUMBERS = st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300)
FORMS = {
    "as written": str.encode,
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode(),
    "upper case": lambda text: text.upper().encode(),
    "utf-16": lambda text: text.encode("utf-16"),
}


@settings(max_examples=400)
@given(NUMBERS, st.integers(8, 26))
def test_a_number_fills_its_field_with_as_many_digits_as_fit(value, width):
    text = written(value, width)
    assert len(text) <= width and "." in text
    scientific = (f"{value:#.{digits}e}" for digits in range(17))
    best = min(abs(float(own) - value) for own in scientific if len(own) <= width)
    assert abs(float(text) - value) <= best


def test_narrow_fields_lose_no_place():
    assert [written(v, 6) for v in (0.123456, -0.123456, 12345.6, 1.23456e10, 1.26e-5)] == [
        *(".12346", "-.1235", "12346.", "12.3e9", "1.3e-5"),
    ]
    assert (written(7.0, 4, False), written(-1e-100, 5)) == ("7", None)


def followed(folder, instructions, output):
    (folder / "out.ins").write_text(f"pif ~\n{instructions}\n")
    return Instructions.read(folder / "out.ins").followed(io.BytesIO(output.encode()), "out.txt")


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("~Flow rate~ ~=~ !a!", "flow rate\nFLOW RATE x = 3.5\n", [3.5]),
        ("~x~ !a!\n~x~ !b!", "x 1 x 9\nx 2\n", [1, 2]),
        ("l2 w w !a!", "\n  one \t4e2 5\n", [400]),
        ("l1 w !a! w !b!", "name 1,2\r\n", [1, 2]),
        ("l1 t6 !a!", "1 2 3  4 5\n", [4]),
        ("l1 t8 !a!", "1 2 3  45 6\n", [45]),
        ("l1 t4 ~=~ !a!", "a=1 b=2\n", [2]),
        ("l1 [a]1:4 [b]5:10", "1.25-3.5D1\n", [1.25, -35]),
        ("l1 (a)4:5 (b)9:14", " 123.5     6.25-100\n", [123.5, 6.25e-100]),
        ("l1 !a! ~-~ !b! ~mm~", "-1.5-2mm\n", [-1.5, 2]),
        ("l1 !dum! !dum!\n& !a!\n\nl1 !b!", "x y 1\n+.5\n", [1, 0.5]),
        ("l1 ~;~ !a! ~;~ !b!", "t;1;NaN\n", [1, math.nan]),
    ],
)
def test_every_kind_of_instruction(tmp_path, instructions, output, expected):
    np.testing.assert_array_equal(list(followed(tmp_path, instructions, output).values()), expected)


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("~total~ !a!", "sum 1\n", "line 2 cannot read: at its line 1, it ends before 'total'"),
        ("l1 ~,~ !a!", "1,,3\n", "nothing stands where the number a should"),
        ("l1\nl1 [a]1:5", "\n*****\n", r"line 3 cannot read: at its line 2, '\*+' stands"),
        ("l1 (a)1:3", "     7\n", "nothing stands"),
        ("l1 w w !a!", "a 1\n", "no further word"),
    ],
)
def test_an_output_that_cannot_be_read_fails_its_run(tmp_path, instructions, output, message):
    with pytest.raises(FailedRunError, match=message):
        followed(tmp_path, instructions, output)


@given(st.lists(st.tuples(NUMBERS, st.sampled_from("![("), st.integers(1, 4)), min_size=1))
def test_what_was_written_is_read_back(tmp_path_factory, fields):
    line, steps = "", "l1"
    for number, (value, kind, blanks) in enumerate(fields):
        first = len(line) + blanks + 1
        line += " " * blanks + repr(value)
        columns = {"!": "!", "[": f"]{first}:{len(line)}", "(": f"){first + 1}:{first + 1}"}
        steps += f" {kind}o{number}{columns[kind]}"
    found = followed(tmp_path_factory.mktemp("read"), steps, line)
    assert list(found.values()) == [value for value, *_ in fields]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("files", [CLASSIC, VERSION_2], ids=["classic", "version 2"])
def test_a_case_reads_alike_however_it_was_saved(files, form, tmp_path):
    saved = {name: FORMS[form](text) for name, text in files.items()}
    path = pest_cases.written(tmp_path, saved | {"out.txt": OUTPUT})
    case = Case(path)
    ((name, text),) = case.inputs_at({"k": 1 / 3, "rate": 2.0, "p_draw": -1e-7}).items()
    assert name.lower() == "sub dir/in.dat"
    assert text == ".333333333,0.666666666666667\n  -3.0    70.0 -1.00000e-7          .333333333\n"
    assert case.readings(tmp_path) == {"h1": 1.25, "h2": -25, "q": 7.5, "later": 123.456}

    project = project_of(path, tmp_path / "new")
    config = yaml.safe_load(project.files["config.yaml"])
    assert config["parameters"] == {
        "k": {"prior": "lognormal", "median": 2, "sigma": pytest.approx(0.2 * np.log(10))}
        | {"bounds": [0.2, 20]},
        "rate": {"prior": "normal", "mean": 5, "sd": 1, "bounds": [1, 9]},
        "p_draw": {"prior": "normal", "mean": 0, "sd": 1, "bounds": [-4, 4]},
        "depth": 7,
    }
    assert config["quantities"] == {"later": "value[later]"}
    correlations = pd.read_csv(io.StringIO(project.files["correlations.csv"]), index_col=0)
    assert correlations.loc["k", "rate"] == pytest.approx(0.6)
    observations = pd.read_csv(io.StringIO(project.files["observations.csv"]))
    np.testing.assert_array_equal(
        observations[["value", "sd", "limit"]].T,
        [[1.5, 2.5, 9, np.nan], [0.1, 0.25, 0.5, 0], [0, 0, -1, 0]],
    )
    omitted = " ".join(note for note in project.notes if note.startswith("Not carried over"))
    assert "ies_num_reals" in omitted
    assert ("prior information (pi1)" if files is CLASSIC else "columns zone") in omitted


def test_a_legacy_code_page_keeps_its_names_and_the_models_own_bytes(tmp_path):
    files = {
        name: text.replace("h2", "é2").replace("heads%", "°c%") for name, text in CLASSIC.items()
    }
    files |= {"in.tpl": CLASSIC["in.tpl"] + "°C", "out.txt": OUTPUT.replace("HEADS", "°C")}
    path = pest_cases.written(
        tmp_path, {name: text.encode("cp1252") for name, text in files.items()}
    )
    (text,) = Case(path).inputs_at({}).values()
    assert text.encode("utf-8", "surrogateescape").endswith(b"\xb0C")
    assert Case(path).readings(tmp_path)["é2"] == -25
    assert "é2,heads,2.5" in project_of(path, tmp_path).files["observations.csv"]


def test_bounds_give_the_prior_and_regularisation_is_named(tmp_path):
    control = CLASSIC["case.pst"].replace("++parcov(prior.unc)", "++par_sigma_range(8)")
    control = control.replace("estimation", "regularisation").replace("4.0 heads", "4.0 regul_h")
    project = project_of(pest_cases.written(tmp_path, CLASSIC | {"case.pst": control}), tmp_path)
    priors = yaml.safe_load(project.files["config.yaml"])["parameters"]
    assert (priors["k"]["sigma"], priors["rate"]["sd"]) == pytest.approx((np.log(100) / 8, 1))
    assert "h2,regul_h,,0.0" in project.files["observations.csv"]
    assert all(own in " ".join(project.notes) for own in ("regularisation", "prior.unc, which"))


def test_binary_matrices_of_both_forms(tmp_path):
    matrix = np.array([[4.0, 1.0], [1.0, 9.0]])
    entries = [(*place, value) for place, value in np.ndenumerate(matrix)]
    old = [struct.pack("<id", row + 2 * column + 1, value) for row, column, value in entries]
    new = [struct.pack("<iid", *entry) for entry in entries]
    for size, records, widths in ((-2, old, (12, 20)), (2, new, (200, 200))):
        names = "".join(name.ljust(width) for width in widths for name in "AB").encode()
        content = struct.pack("<iii", size, size, 4) + b"".join(records) + names
        (tmp_path / "prior.jcb").write_bytes(content)
        (block,) = read_covariance(tmp_path / "prior.jcb", [])
        assert block.names == ["a", "b"] and (block.matrix == matrix).all()
        (tmp_path / "prior.jcb").write_bytes(content[:40])
        with pytest.raises(jaxcal.InputError, match=r"prior\.jcb: damaged"):
            read_covariance(tmp_path / "prior.jcb", [])


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("case.pst", "pcf", "pfc", "case.pst, line 1: a PEST control file starts"),
        ("case.pst", "5 4 1", "6 4 1", "case.pst, line 4: NPAR is 6, but 5"),
        ("case.pst", "2.0D0", "2,0", "line 10: PARVAL1 must be a number, not '2,0'"),
        ("case.pst", "2.0D0", "30", "line 10: k starts at 30, outside its bounds"),
        ("case.pst", "twice k", "twice kk", "line 15: twice is tied to 'kk'.*mean 'k'"),
        ("case.pst", "h2 2.5 4.0 heads", "h2 2.5", "line 21: it has no WEIGHT"),
        ("case.pst", "h2 2.5", "h1 2.5", "line 21: 'h1' is on line 20 too"),
        ("case.pst", "in.tpl", "on.tpl", "line 27: there is no file .*on.tpl"),
        ("case.pst", "* model command line", "", "line 25: it has no OBSVAL"),
        ("case.pst", "(later)", "(latter)", "line 31: the forecast 'latter' is no observation"),
        ("in.tpl", "ptf $", "ptf", "in.tpl, line 1: expected 'ptf' and a marker"),
        ("in.tpl", "$rate$", "$rate", "in.tpl, line 3: a field starts with"),
        ("in.tpl", "$rate$", "$rat$", "in.tpl, line 3: case.pst has no parameter 'rat'"),
        ("in.tpl", "$rate$", "", "case.pst, line 12: no template has rate"),
        ("out.ins", "l2", "k2", "out.ins, line 3: 'k2' is no instruction"),
        ("out.ins", "!h2!", "!h1!", "out.ins, line 2: h1 is read by"),
        ("out.ins", "!h2!", "", "case.pst, line 21: no instruction file reads h2"),
        ("out.ins", "1:4", "4:1", "out.ins, line 3: the numbers of"),
        ("prior.mat", "0.25", "0.05", "prior.mat: the matrix is not positive definite"),
        ("prior.unc", "0.5", "half", "prior.unc, line 3: a standard deviation must be a number"),
    ],
)
def test_a_broken_file_is_named_with_its_line(tmp_path, name, old, new, message):
    path = pest_cases.written(tmp_path, CLASSIC | {name: CLASSIC[name].replace(old, new)})
    with pytest.raises(jaxcal.InputError, match=message):
        project_of(path, tmp_path)


@settings(max_examples=150)
@given(st.data())
def test_any_edit_leaves_a_case_that_opens_or_an_error_with_its_place(tmp_path_factory, data):
    files = data.draw(st.sampled_from([CLASSIC, VERSION_2]))
    name = data.draw(st.sampled_from(sorted(files)))
    start = data.draw(st.integers(0, len(files[name])))
    end = start + data.draw(st.integers(0, 12))
    new = data.draw(st.text("*+#$%!&[]():\"',. \n\0-019eDlwté", max_size=4))
    edited = files | {name: files[name][:start] + new + files[name][end:]}
    opens = pest_cases.opens_or_names_its_place(tmp_path_factory.mktemp("case"), edited)
    assert opens or edited != files
