"""Questions to a program, which must make do with few runs."""

import numpy as np
import pandas as pd
import pytest

import jaxcal
from tests import questions
from tests.questions import SEWER

pytestmark = pytest.mark.slow  # it runs a program some 200 times

STORM = {"template": "storm10.inp"}


@pytest.fixture(scope="module")
def sewer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sewer")
    fit = questions.sewer(folder)
    assert fit.info["simulator_calls"] == len((folder / "calls.txt").read_text()) <= 200
    return fit, folder


def test_a_design_storm_takes_few_runs_which_are_counted_and_kept(sewer):
    fit, folder = sewer
    found = questions.design_storm(fit, folder)
    assert 0 < found["runs"] == found["runs reported"] <= 60
    assert found["mean, in sd"] < 0.15 and found["sd"] < 0.12
    loaded = jaxcal.load(folder / "out")
    assert questions.design_storm(loaded, folder) == found | {"runs": 0, "runs reported": 0}
    measured = loaded.sample(SEWER / "measurements.csv", 100)
    larger = loaded.sample(SEWER / "measurements.csv", 100, simulator=STORM)
    assert measured.attrs["new_runs"] == 0
    assert np.allclose(larger["flow"], 2.5 * measured["flow"], atol=1.0)


def test_a_budget_is_kept_and_a_change_without_effect_is_told(sewer):
    fit, folder = sewer
    (folder / "same.inp").write_text((folder / "storm.inp").read_text() + "depth = 30\n")
    before = len((folder / "calls.txt").read_text())
    with pytest.warns(jaxcal.JaxcalWarning, match="The scenario changes nothing"):
        fit.sample(SEWER / "north.csv", simulator={"template": "same.inp"}, max_runs=10)
    assert len((folder / "calls.txt").read_text()) - before <= 10


def test_a_template_that_was_edited_in_place_is_not_passed_over(sewer):
    deck = sewer[1] / "storm.inp"
    text = deck.read_text()
    deck.write_text(text.replace("= 12", "= 30"))
    with pytest.warns(jaxcal.JaxcalWarning, match=r"storm\.inp has changed since the calibration"):
        jaxcal.load(sewer[1] / "out").predict(SEWER / "measurements.csv")
    deck.write_text(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": {"templat": "storm10.inp"}}, "Did you mean 'template'"),
        ({"simulator": {"template": "absent.inp"}}, "simulator.template: there is no"),
        ({"simulator": {"template": "north.csv"}}, "'lag' never reaches the program"),
        ({"simulator": {"timeout": "long"}}, "simulator.timeout"),
        ({"simulator": STORM, "max_runs": 3}, "Allow at least 8"),
        ({"simulator": STORM, "quantities": ["max(flow[nort])"]}, r"mean 'flow\[north\]'"),
    ],
)
def test_a_faulty_scenario_is_refused_before_any_run(sewer, options, message):
    fit, folder = sewer
    before = (folder / "calls.txt").read_text()
    with pytest.raises(jaxcal.InputError, match=message):
        fit.quantities(pd.read_csv(SEWER / "north.csv"), **options)
    assert (folder / "calls.txt").read_text() == before
