"""Stored results of every format open whole, and give what they gave when they were written."""

import json

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcal
from jaxcal.model.likelihood import Likelihood
from jaxcal.runtime.workspace import working
from jaxcal.store import netcdf
from tests import cases

FIXTURES = cases.ROOT / "tests/fixtures"
FOLDERS = sorted(path.parent for path in FIXTURES.glob("*/*/log_likelihoods.csv"))
X = cases.inputs()
Y = cases.observations(X)


@cases.expects("calibrated range", "did not converge")
@pytest.mark.parametrize("name", ["pv", "python"])
def test_format_version_1_opens_whole(name, tmp_path):
    folder = FIXTURES / "format_1" / name
    result, expected = jaxcal.load(folder), pd.read_csv(folder / "predictions.csv")
    assert json.loads(json.dumps(result.info)) == json.loads((folder / "summary.json").read_text())
    found = jaxcal.load(result.save(tmp_path, report=name == "pv")).predict(
        folder / "new.csv", draws=1000
    )
    np.testing.assert_allclose(
        found[["mean", "q05", "q95"]], expected[["mean", "q05", "q95"]], rtol=1e-5
    )
    for loaded in (result, jaxcal.load(tmp_path)):
        with pytest.raises(jaxcal.InputError, match="no priors"):
            loaded.validate()


@cases.expects("calibrated range", "did not converge", "had no part", "starts afresh")
@cases.expects("cannot be trusted", "have gaps")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_each_fixture_predicts_and_gives_its_likelihood_as_recorded(folder, tmp_path):
    first = jaxcal.load(folder)
    assert json.loads(json.dumps(first.info)) == json.loads((folder / "summary.json").read_text())
    result = jaxcal.load(first.save(tmp_path, report=False))
    for name, method in (("predictions", result.predict), ("totals", result.totals)):
        expected = pd.read_csv(folder / f"{name}.csv").select_dtypes(float).dropna(axis=1)
        found = method(folder / "new.csv", draws=4)[expected.columns]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)

    table, fit = (
        pd.read_csv(folder / "log_likelihoods.csv"),
        result._fit,
    )
    expected, model = table.pop("log_likelihood"), fit.model
    theta = {name: table.pop(name).to_numpy() for name in fit.problem.layout.names}
    with working() as workspace:
        arguments = model.code.arguments(fit.problem.simulator, model.rows, theta, workspace)
        found = Likelihood(model)({name: table[name].to_numpy() for name in table}, arguments)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@cases.expects("calibrated range")
def test_a_total_from_format_2_still_knows_that_its_noise_failed_its_check():
    folder = FIXTURES / "format_2/noise_fault"
    with pytest.warns(jaxcal.JaxcalWarning, match="cannot be trusted.*times as large"):
        jaxcal.load(folder).totals(folder / "new.csv")


@pytest.mark.parametrize("emulator", [None, {"runs": 24, "mean": "interactions"}], ids=["m1", "m2"])
def test_a_loaded_result_validates_and_screens_as_the_original_does(emulator, tmp_path):
    priors = {"a": dist.TruncatedNormal(1.8, 0.5, low=0.5, high=4.0), "b": cases.PRIORS["b"]}
    options = {"noise": {"sd": dist.HalfNormal(0.2)}, "inference": {"min_ess": 100}}
    fit = jaxcal.calibrate(cases.curve, X, Y, priors, emulator=emulator, **options)
    loaded = jaxcal.load(fit.save(tmp_path, report=False))
    before, after = (each.validate(folds=4) for each in (fit, loaded))
    assert after["rmse"] == pytest.approx(before["rmse"], rel=1e-4) and after["rmse"] < 0.08
    before, after = (
        pd.DataFrame(each.screen()["parameters"]).loc["mu_star"] for each in (fit, loaded)
    )
    np.testing.assert_allclose(after.astype(float), before.astype(float), rtol=1e-4)


class Unusual(dist.Normal):
    pass


def test_a_prior_that_cannot_be_stored_is_named_and_the_result_still_predicts(tmp_path):
    fit = jaxcal.calibrate(cases.curve, X, Y, cases.PRIORS | {"a": Unusual(1.8, 0.5)})
    with pytest.warns(jaxcal.JaxcalWarning, match="Unusual cannot be stored"):
        loaded = jaxcal.load(fit.save(tmp_path, report=False))
    pd.testing.assert_frame_equal(loaded.predict(X), fit.predict(X))
    with pytest.raises(jaxcal.InputError, match="no priors"):
        loaded.screen()


def test_later_and_damaged_results_are_refused(tmp_path, monkeypatch):
    result = jaxcal.load(FIXTURES / "format_1/python")
    with monkeypatch.context() as patch:
        patch.setattr(netcdf, "FORMAT_VERSION", 99)
        result.save(tmp_path, report=False)
    with pytest.raises(jaxcal.InputError, match="Upgrade"):
        jaxcal.load(tmp_path)
    (tmp_path / "posterior.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:999])
    with pytest.raises(jaxcal.InputError, match="damaged"):
        jaxcal.load(tmp_path)
