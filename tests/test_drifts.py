"""Correlated noise in several series, against a dense covariance written out by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcal
from jaxcal.runtime.workspace import working
from tests import plain

NOISE = {"kind": "correlated", "sd": 0.05, "relative_sd": 0, "slow_sd": 0}
NOISE |= {"correlated_sd": 0.1, "correlated_hours": 6}
LEVEL = {"a": {"prior": "uniform", "bounds": [0, 5]}}


def patients(labels, hours):
    times = pd.to_datetime(np.repeat(hours, len(labels)), unit="h", utc=True)
    return pd.DataFrame({"u": 1.0, "patient": np.tile(list(labels), len(hours))}, times)


def covariance(table, level, is_shared=False):
    hours, labels = table.index.as_unit("s").asi8 / 3600, table["patient"].to_numpy()
    is_related = is_shared | (labels[:, None] == labels)
    drift = (0.1 * level) ** 2 * np.exp(-abs(hours[:, None] - hours) / 6) * is_related
    return drift + 0.05**2 * np.eye(len(table))


def level(x, theta):
    return theta["a"] * x["u"]


X = patients("abcdefgh", np.arange(12))
Y = np.random.default_rng(0).multivariate_normal(np.full(len(X), 2.0), covariance(X, 2))


@pytest.mark.parametrize("shared", [{}, {"shared": True}], ids=str)
def test_each_series_has_its_own_drift_unless_it_is_shared(shared):
    options = {"series": "patient", "noise": NOISE | shared, "inference": {"method": "map"}}
    y = np.random.default_rng(0).multivariate_normal(0 * Y + 2, covariance(X, 2, bool(shared)))
    row = jaxcal.calibrate(level, X, y, LEVEL, **options).summary().loc["a"]
    precision = np.linalg.inv(covariance(X, y.mean(), bool(shared)))
    assert row["mean"] == pytest.approx(precision.sum(axis=0) @ y / precision.sum(), abs=2e-3)
    assert row["sd"] == pytest.approx(precision.sum() ** -0.5, rel=0.04)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discrepancy": {"sd": 0.0, "lengthscale": 0.3}},
        pytest.param(
            {"discrepancy": {"sd": 0.0, "lengthscale": 0.3}, "inference": {"solver": "linear"}},
            marks=pytest.mark.slow,
        ),
    ],
    ids=["filter", "dense", "inducing points"],
)
def test_likelihood_predictions_and_totals_are_those_of_the_dense_covariance(options, tmp_path):
    fit = jaxcal.calibrate(level, X, Y, LEVEL, series="patient", noise=NOISE, **options)
    fit, new = jaxcal.load(fit.save(tmp_path, report=False)), patients("bza", [5.5, 12, 30])
    with working() as workspace:
        posterior = fit._fit.posterior(workspace)
        found = posterior.log_likelihood(posterior.space.points({"a": np.array([1.9])}))[0]
        levels = fit._fit.outputs[0].predictor(4, workspace).theta["a"]
    both, count = covariance(pd.concat([X, new]), fit._fit.reference.theta["a"]), len(X)
    assert found == pytest.approx(
        stats.multivariate_normal.logpdf(Y - 1.9, cov=both[:count, :count])
    )
    each = [plain.condition(np.full(len(both), a), both, np.arange(count), Y) for a in levels]
    means = np.array([mean for mean, _ in each])
    joint = each[0][1] + np.cov(means.T, ddof=0)
    rows = fit.predict(new, draws=4)
    np.testing.assert_allclose(rows["mean"], means.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(rows["sd"], np.diag(joint) ** 0.5, rtol=1e-6)
    with pytest.warns(jaxcal.JaxcalWarning, match="have gaps"):
        days = fit.totals(new, "day", draws=4)
    expected = [joint[own, own].sum() ** 0.5 for own in (slice(6), slice(6, None))]
    np.testing.assert_allclose(days["sd"], expected, rtol=1e-6)
    with pytest.warns(jaxcal.JaxcalWarning, match="does not say which series"):
        fit.predict(new[["u"]], draws=4)


@pytest.mark.slow
def test_groups_that_are_measured_side_by_side_drift_apart_too():
    priors = LEVEL | {"b": {"by": "patient", "prior": "normal", "mean": 0, "sd": 1e-4}}
    code = lambda x, theta: level(x, theta) + theta["b"]  # noqa: E731
    fit = jaxcal.calibrate(code, X, Y, priors, noise=NOISE, inference={"method": "map"})
    assert fit.summary().loc["a", "sd"] == pytest.approx(0.05, rel=0.08)


def test_residuals_that_persist_within_each_series_are_noticed():
    fit = jaxcal.calibrate(level, X, Y, LEVEL, series="patient", inference={"method": "map"})
    assert fit.info["residuals"]["correlated"]
