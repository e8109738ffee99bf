"""The library: its promises, and results that are stored and opened again."""

import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcal
from jaxcal.model import likelihood
from tests import cases

X = cases.inputs()
Y = cases.observations(X)


def test_using_jaxcal_changes_no_global_state():
    code = """
import os, sys, warnings, jax, matplotlib, numpy
def state():
    return dict(jax.config.values), matplotlib.rcParams["font.size"], numpy.random.get_state()[2]
before, environment = state(), dict(os.environ)
from jaxcal import *
assert state() == before and dict(os.environ) == environment
assert "matplotlib.pyplot" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # fails if the backend has started
priors = {"a": {"prior": "half_normal", "sd": 2}}
fit = calibrate(lambda x, t: t["a"] * x["u"], {"u": [1, 2, 3]}, [1, 2.1, 2.9], priors)
print(jax.numpy.ones(1).dtype, fit.draws["a"].dtype)
"""
    assert subprocess.check_output(
        [sys.executable, "-c", code], cwd=cases.ROOT, text=True
    ).split() == ["float32", "float64"]


def test_the_seed_fixes_the_result_and_units_do_not_matter():
    def draws(scale, seed):
        code = cases.curve if scale == 1 else lambda x, theta: scale * cases.curve(x, theta)
        return jaxcal.calibrate(code, X, scale * Y, cases.PRIORS, discrepancy={}, seed=seed).draws

    first = draws(1, 0)
    compiled = likelihood.in_sequence.jitted._cache_size()
    np.testing.assert_array_equal(draws(1, 0)["a"], first["a"])
    assert draws(1, 1)["a"][0, 0] != first["a"][0, 0]
    assert likelihood.in_sequence.jitted._cache_size() == compiled
    small = draws(1e-3, 0)
    assert small["a"].mean() == pytest.approx(first["a"].mean(), abs=0.05 * first["a"].std())
    assert small["noise_sd"].mean() == pytest.approx(1e-3 * first["noise_sd"].mean(), rel=0.01)


def in_numpy(x, theta):
    return float(theta["a"]) * np.exp(-theta["b"] * x["u"]) + 0.5 * x["v"]


@pytest.mark.parametrize("discrepancy", [None, {}], ids=["m1", "m3"])
def test_a_function_that_jax_cannot_trace_gives_the_same_posterior(discrepancy, tmp_path):
    plain, traced = (
        jaxcal.calibrate(code, X, Y, cases.PRIORS, discrepancy=discrepancy)
        for code in (in_numpy, cases.curve)
    )
    assert "cannot trace" in plain.info["simulator"] and "compiled" in traced.info["simulator"]
    gaps = (plain.summary()["mean"] - traced.summary()["mean"]) / traced.summary()["sd"]
    assert plain.converged and gaps.abs().max() < 0.25
    pd.testing.assert_frame_equal(
        jaxcal.load(plain.save(tmp_path, report=False)).predict(X), plain.predict(X)
    )


def test_known_standard_deviations_weigh_the_rows():
    sds = np.where(np.arange(48) % 2, 0.02, 2.0)
    y = 1 + 0.5 * X["u"] + np.random.default_rng(0).normal(0, sds)
    priors = {"a": dist.Normal(0.0, 10.0), "b": 0.5}
    row = (
        jaxcal.calibrate(cases.line, X.assign(s=sds), y, priors, noise={"sd_column": "s"})
        .summary()
        .loc["a"]
    )
    assert row["mean"] == pytest.approx(np.average(y - 0.5 * X["u"], weights=sds**-2), abs=5e-4)
    assert row["sd"] == pytest.approx((sds**-2).sum() ** -0.5, rel=0.06)


def test_missing_rows_and_a_prior_at_odds_with_the_data_are_flagged():
    priors = cases.PRIORS | {"a": dist.Normal(1.0, 0.2)}
    with pytest.warns(jaxcal.JaxcalWarning) as caught:
        fit = jaxcal.calibrate(cases.curve, X, np.where(X["u"] > 0.95, np.nan, Y), priors)
    assert fit.info["data"]["dropped"] == {"missing": (X["u"] > 0.95).sum()}
    assert {"missing", "far"} <= set(" ".join(str(w.message) for w in caught).split())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": Y[:5]}, "48 rows"),
        ({"x": np.ones(48)}, "DataFrame or a mapping"),
        ({"priors": {"a": 1.0, "b": 1.0}}, "all are fixed"),
        ({"priors": {"a": cases.PRIORS["a"], "bb": 1.0}}, "asks for 'b'"),
        (
            {"priors": {"a": dist.ImproperUniform(dist.constraints.real, (), ()), "b": 1}},
            "improper",
        ),
        ({"noise": {"knd": "white"}}, "Did you mean 'kind'"),
        ({"simulator": lambda x, t: np.ones(3)}, "one value a row"),
        ({"simulator": lambda x, t: x["u"] * np.nan}, "NaN"),
        ({"simulator": in_numpy, "inference": {"method": "nuts"}}, "needs gradients"),
    ],
)
def test_wrong_arguments(changes, message):
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.calibrate(
            **{"simulator": cases.curve, "x": X, "y": Y, "priors": cases.PRIORS} | changes
        )


@pytest.mark.slow
@pytest.mark.parametrize("rank", [None, 4])
def test_many_rows_choose_the_linear_solver_say_so_and_agree(rank, monkeypatch, tmp_path):
    y = cases.observations(X, bias=0.15)
    exact = jaxcal.calibrate(cases.curve, X, y, cases.PRIORS, discrepancy={})
    monkeypatch.setattr("jaxcal.plan.EXACT_ROWS", 40)
    fit = jaxcal.calibrate(
        cases.curve, X, y, cases.PRIORS, discrepancy={}, inference={"rank": rank}
    )
    assert ("neighbours" in fit.info["notes"][0]) == (rank == 4)
    assert fit.info["solver"]["kind"] == "linear" and "linear-time" in fit.info["notes"][0]
    assert (
        (fit.summary()["mean"] - exact.summary()["mean"]) / exact.summary()["sd"]
    ).abs().max() < 0.25
    pd.testing.assert_frame_equal(
        jaxcal.load(fit.save(tmp_path, report=False)).totals(X), fit.totals(X)
    )


class Opaque:
    """Has no source that could be stored."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x, theta):
        return self.function(x, theta)


@cases.expects("stored for good")
def test_a_function_without_source_is_exported_or_asked_for(tmp_path):
    fit = jaxcal.calibrate(Opaque(cases.curve), X, Y, cases.PRIORS)
    pd.testing.assert_frame_equal(
        jaxcal.load(fit.save(tmp_path, report=False)).predict(X), fit.predict(X)
    )
    fit = jaxcal.calibrate(Opaque(in_numpy), X, Y, cases.PRIORS)
    fit.save(tmp_path, report=False)
    with pytest.raises(jaxcal.InputError, match="simulator=f"):
        jaxcal.load(tmp_path).predict(X)
    with pytest.raises(jaxcal.InputError, match="no longer gives"):
        jaxcal.load(tmp_path, simulator=cases.line)
    pd.testing.assert_frame_equal(
        jaxcal.load(tmp_path, simulator=in_numpy).predict(X), fit.predict(X)
    )
