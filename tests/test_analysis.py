"""Cross-validation, comparison and screening."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcal
from jaxcal.analysis import screening
from jaxcal.analysis.folds import make_folds
from jaxcal.analysis.reweighting import reweighted
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.model import Validation
from tests import cases, plain

X = cases.inputs()


def test_folds_hold_out_whole_days_or_whole_sets_of_replicates():
    for fold in make_folds(cases.problem(), Validation(repeats=5)).held_out:
        assert len(fold) == 18 and X.index[fold].normalize().nunique() == 3
    repeated = pd.concat([X.reset_index(drop=True)[:12]] * 4)
    folds = make_folds(cases.problem(repeated), Validation(folds=4)).held_out
    assert sorted(np.concatenate(folds)) == list(range(48))
    assert all(len(set(fold % 12)) == 3 for fold in folds)


@cases.expects("times as large")
@pytest.mark.usefixtures("float64")
def test_held_out_outputs_do_not_inform_their_own_prediction():
    y = 1 + 0.5 * X["u"].to_numpy() + np.random.default_rng(3).normal(0, 0.2, len(X))
    fold, rest = np.arange(6), np.arange(6, len(X))
    y[fold] += 0.6  # pulls the full posterior by over two sd
    fit = jaxcal.calibrate(cases.line, X, y, cases.LINE_PRIORS, noise={"sd": 0.2})
    design = np.column_stack([np.ones(len(X)), X["u"]])
    mean = plain.linear_posterior(
        design[rest], y[rest], np.array([1.0, 0]), [2, 2], 0.04 * np.eye(42)
    )[0]
    (mixture,) = reweighted(fit._fit, [fold], Workspace())[0][0]
    np.testing.assert_allclose(mixture.mean(), design[fold] @ mean, atol=0.015)
    assert (fit.predict(X[:6])["mean"] - design[fold] @ mean).mean() > 0.05


@pytest.mark.slow
def test_reweighting_agrees_with_true_refits():
    fit = jaxcal.calibrate(
        cases.curve, X, cases.observations(X, bias=0.15), cases.PRIORS, discrepancy={}
    )
    fast, true = (fit.validate(repeats=2, days=2, refit=rule) for rule in ("when_needed", "always"))
    assert (fast["refits"], true["refits"]) == (0, 2)
    for key in ("rmse", "crps"):
        assert fast[key] == pytest.approx(true[key], rel=0.04)
    assert len(jaxcal.plot(fast).axes) == 2


@pytest.mark.parametrize(("bias", "winner"), [(0.0, "m1"), (0.2, "m3")])
@pytest.mark.slow
def test_evidence_picks_the_model_that_made_the_data(bias, winner):
    y = cases.observations(X, bias=bias)
    logs = {
        name: jaxcal.calibrate(cases.curve, X, y, cases.PRIORS, discrepancy=delta).info["evidence"][
            "log"
        ]
        for name, delta in (("m1", None), ("m3", {}))
    }
    assert max(logs, key=logs.get) == winner and abs(logs["m1"] - logs["m3"]) > 1


def test_prior_width_sensitivity_matches_the_closed_form():
    y = 1 + 0.5 * X["u"].to_numpy() + np.random.default_rng(3).normal(0, 0.2, len(X))
    widths = jaxcal.calibrate(cases.line, X, y, cases.LINE_PRIORS, noise={"sd": 0.2}).info[
        "evidence"
    ]["prior_width"]
    design = np.column_stack([np.ones(len(X)), X["u"]])
    for label, sd in (("half", 1), ("double", 4)):
        expected = plain.linear_posterior(
            design, y, np.array([1.0, 0]), [sd, sd], 0.04 * np.eye(48)
        )[2]
        assert widths[label]["log"] == pytest.approx(expected, abs=0.06)


def test_different_rows_cannot_be_compared(tmp_path):
    first = cases.write_project(tmp_path / "a")
    data = {"path": "data.csv", "observed": "y", "end": "2020-03-06"}
    with pytest.raises(jaxcal.InputError, match="different rows"):
        jaxcal.compare({"all": first, "some": cases.write_project(tmp_path / "b", data=data)})


def test_a_limit_cannot_be_compared_with_a_measurement_of_the_same_number(tmp_path):
    measured, limited = (cases.write_project(tmp_path / name) for name in "ab")
    table = pd.read_csv(limited.with_name("data.csv"), dtype=str)
    table.loc[3, "y"] = "<" + table.loc[3, "y"]
    table.to_csv(limited.with_name("data.csv"), index=False)
    with pytest.raises(jaxcal.InputError, match="different rows or observations"):
        jaxcal.compare({"measured": measured, "limited": limited})


def test_morris_and_sobol_on_functions_with_known_answers():
    rng, slopes = np.random.default_rng(0), np.array([[3.0, 3, 3, 3], [1, -1, 1, -1], [0, 0, 0, 0]])
    effects = screening.morris(lambda levels: levels @ slopes, 3, rng)[0]
    np.testing.assert_allclose(np.linalg.norm(effects, axis=2), [[3, 1, 0]] * 40, atol=1e-9)

    def ishigami(levels):
        a, b, c = (2 * np.pi * levels - np.pi).T
        return (np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2)[:, None]

    expected = [[0.314, 0.442, 0], [0.558, 0.442, 0.244]]
    np.testing.assert_allclose(screening.sobol(ishigami, 3, np.eye(1), rng), expected, atol=0.04)


def test_screening_the_pv_model(cli, tmp_path):
    done = cli("screen", cases.ROOT / "configs/screen.yaml", "--output", "out")
    findings = json.loads((tmp_path / "out/screening.json").read_text())
    assert done.status == 0 and findings["ranking"][0] == "eta"
    assert not findings["parameters"]["a_l"]["influential"]
    assert ["eta", "n_inc"] in [pair["parameters"] for pair in findings["confounded"]]
    assert (
        findings["prior_total"]["min"]
        < findings["prior_total"]["observed"]
        < findings["prior_total"]["max"]
    )
    assert (tmp_path / "out/screening.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_two_hour_bench_test_can_be_validated_and_bootstrapped():
    x = X.set_axis(pd.date_range("2024-05-01 10:00", periods=48, freq="150s", tz="UTC"))
    arguments = (cases.curve, x, cases.observations(x), cases.PRIORS)
    scores = jaxcal.calibrate(*arguments).validate()
    assert scores["scheme"] == "10 folds of stretches" and scores["coverage_90"] > 0.75
    options = {"noise": {"kind": "correlated"}, "inference": {"method": "least_squares"}}
    fit = jaxcal.calibrate(*arguments, **options)
    assert len(np.unique(fit.draws["a"])) > 150
    assert fit.summary().loc["a", "sd"] == pytest.approx(0.025, rel=0.5)
