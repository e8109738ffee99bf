"""The learnt posterior of a costly likelihood, against quadrature and exact draws."""

from dataclasses import replace

import numpy as np
import pytest

import jaxcal
from jaxcal.inference.mode import Mode
from jaxcal.inference.routes import sample
from jaxcal.inference.surrogate_error import ERROR_LIMIT
from jaxcal.inference.target import Goal
from tests import cases, plain
from tests.test_samplers import assert_close, gaussian

X = cases.inputs(260)
Y = 1 + 0.5 * X["u"].to_numpy() + np.random.default_rng(3).normal(0, 0.2, len(X))
NOISE, DELTA = {"sd": {"prior": "uniform", "bounds": [0.1, 0.4]}}, {"sd": 0.1, "lengthscale": 0.3}


@pytest.mark.parametrize(("method", "use"), [("auto", "alone"), ("independence", "corrected")])
@pytest.mark.slow
def test_posterior_and_evidence_match_quadrature(method, use):
    unit = ((X - X.min()) / (X.max() - X.min())).to_numpy()
    delta, grid = 0.01 * plain.kernel("gaussian", unit, unit, 0.3), np.linspace(0.15, 0.28, 40)
    design = np.column_stack([np.ones(len(X)), X["u"]])
    parts = [
        plain.linear_posterior(design, Y, np.array([1.0, 0]), [2, 2], delta + s**2 * np.eye(len(Y)))
        for s in grid
    ]
    means, covariances, logs = map(np.array, zip(*parts, strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    settings = {"noise": NOISE, "discrepancy": DELTA, "inference": {"method": method}}
    fit = jaxcal.calibrate(cases.line, X, Y, cases.LINE_PRIORS, **settings)
    assert fit.converged and not fit.warnings and fit.info["surrogate"]["use"] == use
    assert_close(fit, "noise_sd", weights @ grid, (weights @ (grid - weights @ grid) ** 2) ** 0.5)
    assert_close(fit, "b", weights @ means[:, 1], (weights @ covariances[:, 1, 1]) ** 0.5)
    evidence = np.logaddexp.reduce(logs) + np.log((grid[1] - grid[0]) / 0.3)
    assert abs(fit.info["evidence"]["log"] - evidence) < 4 * fit.info["evidence"]["error"] < 0.2
    assert any("learnt" in note for note in fit.info["notes"]) and fit.info["device_calls"] > 0
    if use == "alone":
        assert fit.info["surrogate"]["error"] <= 0.05 and fit.info["factorisations"] < 150


def drawn(log_likelihood):
    target = replace(gaussian(2, costly=True), log_likelihood=log_likelihood)
    mode = Mode(np.zeros(2), 0.0, np.eye(2), True)
    return sample(
        target, [mode], ["learnt", "tempered"], Goal(1000, 100_000), np.random.default_rng(0)
    )


@pytest.mark.usefixtures("float64")
def test_a_fit_that_cannot_be_trusted_is_corrected():
    """No smooth fit can follow the ripple, which puts 60 % of the mass on its crests."""
    draws = drawn(lambda p: -0.5 * (p**2).sum(axis=1) + 0.2 * np.sign(np.sin(300 * p[:, 0])))
    assert draws.surrogate["use"] == "corrected" and draws.surrogate["error"] > ERROR_LIMIT
    assert (np.sin(300 * draws.points[..., 0]) > 0).mean() == pytest.approx(0.6, abs=0.04)


@pytest.mark.usefixtures("float64")
def test_a_fit_that_is_used_alone_has_its_bias_allowed_for():
    draws = drawn(lambda p: -0.5 * (p**2).sum(axis=1) + 0.01 * np.sin(300 * p[:, 0]))
    assert draws.surrogate["use"] == "alone" and 0 < draws.bias < 0.02
    assert draws.surrogate["error"] == pytest.approx(0.01 / 2**0.5, rel=0.5)


@pytest.mark.usefixtures("float64")
def test_many_costly_unknowns_are_drawn_from_near_their_mode():
    """The first coordinate is the log of a gamma variable, and so is skewed as a scale is."""
    target = replace(
        gaussian(40, costly=True, shared=1),
        log_likelihood=lambda p: 4 * (p[:, 0] - np.exp(p[:, 0])) - (p[:, 1:] ** 2).sum(axis=1) / 2,
        traced=lambda: "a gradient that this route must not need",
    )
    mode = Mode(np.zeros(40), 0.0, np.diag([0.25] + [1.0] * 39), True)
    draws = sample(
        target, [mode], ["near_mode", "hamiltonian"], Goal(1000, 100_000), np.random.default_rng(0)
    )
    scales, others = np.exp(draws.points[..., 0]), draws.points[..., 1:]
    assert not draws.warnings and not draws.notes
    np.testing.assert_allclose([scales.mean(), scales.std(), others.std()], [1, 0.5, 1], atol=0.05)
