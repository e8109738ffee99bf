"""Constraints, against quadrature and SciPy, with a code that records where it is called."""

import json
import math

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp

import jaxcal
from jaxcal.model.constraints import Constraints
from jaxcal.model.layout import Layout
from jaxcal.model.parameters import space_of_theta
from jaxcal.settings.priors import as_parameter
from tests import cases
from tests.cases import expects

X = cases.inputs()
U = X["u"].to_numpy()
Y = 1 + 0.5 * U + np.random.default_rng(3).normal(0, 0.2, len(X))
# The data alone would have a + b near 1.5 ± 0.06, so they press on this wall.
WALL = "a + b <= 1.42"
slow = pytest.mark.slow


class Recorder:
    def __init__(self, is_traced=False):
        self.sums, self.is_traced = [], is_traced

    def record(self, sums):
        self.sums.append(np.asarray(sums).max())

    def __call__(self, x, theta):
        if self.is_traced:
            jax.debug.callback(self.record, theta["a"] + theta["b"])
            return cases.line(x, theta)
        self.sums.append(float(theta["a"]) + float(theta["b"]))
        return float(theta["a"]) + float(theta["b"]) * np.asarray(x["u"])


def calibrated(code, constraints=(WALL,), **options):
    options = {"noise": {"sd": 0.2}} | options
    return jaxcal.calibrate(
        code, X[["u"]], Y, cases.LINE_PRIORS, constraints=constraints, **options
    )


def quadrature():
    """The means and sds of a and b, and the log evidence."""
    a, room = np.meshgrid(np.linspace(0.6, 1.5, 300), (np.arange(400) + 0.5) * 0.001)
    b = 1.42 - a - room
    logs = stats.norm.logpdf(Y, a[..., None] + b[..., None] * U, 0.2).sum(axis=-1)
    logs += stats.norm.logpdf(a, 1, 2) + stats.norm.logpdf(b, 0, 2)
    weights = np.exp(logs - logsumexp(logs))
    means = np.array([(weights * own).sum() for own in (a, b)])
    sds = np.sqrt([(weights * own**2).sum() for own in (a, b)] - means**2)
    kept = stats.norm.logcdf(1.42, 1, 8**0.5)
    return means, sds, logsumexp(logs) + np.log(0.9 / 299 * 0.001) - kept


def assert_matches_quadrature(fit):
    means, sds, _ = quadrature()
    assert fit.converged and not fit.warnings
    assert (abs(fit.summary()["mean"] - means) < 0.1 * sds).all()
    np.testing.assert_allclose(fit.summary()["sd"], sds, rtol=0.1)


@pytest.mark.parametrize(
    "inference",
    [
        {"method": "auto"},
        pytest.param({"method": "auto", "run_seconds": 0.01}, marks=slow),
        pytest.param({"method": "nuts"}, marks=slow),
        pytest.param({"method": "smc"}, marks=slow),
        pytest.param({"method": "metropolis"}, marks=slow),
    ],
    ids=str,
)
def test_each_sampler_matches_quadrature_and_stays_inside(inference):
    code = Recorder(is_traced=inference["method"] == "nuts")
    fit = calibrated(code, inference=inference | {"min_ess": 1500})
    assert_matches_quadrature(fit)
    assert fit.info["evidence"]["log"] == pytest.approx(quadrature()[2], abs=0.15)
    assert len(code.sums) > 100 and max(code.sums) <= 1.42


@pytest.mark.parametrize("method", ["mle", "map", "least_squares"])
@pytest.mark.parametrize("limit", [1.42, 3.0], ids=["pressed", "far"])
def test_point_estimates_are_the_constrained_optimum(method, limit):
    code = Recorder()
    fit = calibrated(code, [f"a + b <= {limit}"], inference={"method": method, "bootstrap": 20})

    def loss(theta):
        prior = ((theta - [1, 0]) ** 2).sum() / 4 if method == "map" else 0
        return ((Y - theta[0] - theta[1] * U) ** 2).sum() / 0.04 + prior

    wall = optimize.LinearConstraint([1, 1], ub=limit)
    best = optimize.minimize(loss, [0.0, 0.0], constraints=wall, tol=1e-12).x
    assert fit.converged and max(code.sums) <= limit
    np.testing.assert_allclose(fit.summary()["mean"], best, atol=1e-3)
    assert (fit.draws["a"] + fit.draws["b"] <= limit).all()


@slow
@pytest.mark.parametrize(
    "emulator",
    [
        {"runs": 16, "sequential_runs": 3},
        {
            "runs": 16,
            "sequential_runs": 2,
            "design": "maximin",
            "criterion": "expected_improvement",
        },
        {"runs": 10, "sequential_runs": 8, "wave": 4, "over": "parameters"},
    ],
    ids=["rows", "maximin", "waves"],
)
@expects("beyond the runs")
def test_each_design_stays_inside(emulator):
    code = Recorder()
    fit = calibrated(code, emulator=emulator, inference={"min_ess": 1500})
    means, sds, _ = quadrature()
    assert fit.converged and max(code.sums) <= 1.42
    assert (abs(fit.summary()["mean"] - means) < 0.1 * sds).all()


@expects("cannot be stored")
def test_a_function_may_stand_for_an_expression(tmp_path):
    fit = calibrated(cases.line, lambda theta: theta["a"] + theta["b"] <= 1.42)
    assert_matches_quadrature(fit)
    with pytest.warns(jaxcal.JaxcalWarning, match="constraint that is a function"):
        loaded = jaxcal.load(fit.save(tmp_path, report=False))
    pd.testing.assert_frame_equal(loaded.predict(X), fit.predict(X))


def test_a_config_keeps_them_through_every_command(cli, tmp_path):
    config = cases.write_project(tmp_path, constraints=["a < 1.5 * b"], validation={"folds": 4})
    assert "The constraints keep 65 % of the prior" in cli("check", config).out
    assert cli("design", config, "--set", "model=m2", "--output", "design").status == 0
    assert pd.read_csv("design/design.csv").eval("a < 1.5 * b").all()
    assert cli("run", config, "--output", "out").status == 0
    loaded = jaxcal.load("out")
    assert (loaded.draws["a"] < 1.5 * loaded.draws["b"]).all()
    assert loaded._fit.problem.constraints.given == ("a < 1.5 * b",)
    assert cli("validate", config, "--output", "out").status == 0
    assert json.loads((tmp_path / "out/validation.json").read_text())["rmse"] < 0.07
    done = cli("screen", config)
    assert done.status == 0 and "moved just inside" in done.err


def test_a_tiny_region_has_its_mass_and_its_order_statistics():
    parameters = {"k": as_parameter({"prior": "uniform", "bounds": [0, 1], "size": 10})}
    layout = Layout.of(parameters, X)
    space = space_of_theta(parameters, layout, Constraints(("diff(k) > 0",), layout))
    assert space.region.log_mass == pytest.approx(-math.log(math.factorial(10)), abs=0.4)
    means = space.free_values(space.sample(np.random.default_rng(0), 4000)).mean(axis=0)
    np.testing.assert_allclose(means, np.arange(1, 11) / 11, atol=0.025)


@slow
def test_an_order_between_populations_leaves_one_of_two_modes():
    units = np.repeat(list("pqrstu"), 8)
    rng, t = np.random.default_rng(0), np.tile(np.linspace(0.2, 5, 8), 6)
    rates = {
        name: np.repeat(rng.lognormal(mean, 0.1, 6), 8) for name, mean in (("f", 0.7), ("s", -1))
    }

    def code(x, theta):
        return jax.numpy.exp(-theta["f"] * x["t"]) + jax.numpy.exp(-theta["s"] * x["t"])

    rate = {"by": "unit", "scale": "log", "mean": dist.Normal(0, 1), "sd": 0.1}
    y = code({"t": t}, rates) + rng.normal(0, 0.02, len(t))
    fit = jaxcal.calibrate(
        code, {"t": t, "unit": units}, y, {"f": rate, "s": rate}, constraints="s_mean < f_mean"
    )
    assert fit.converged
    np.testing.assert_allclose(
        fit.summary().loc[["f_mean", "s_mean"], "mean"], [0.7, -1], atol=0.15
    )


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a < c"], "constraints: 'a < c', at character 5: there is no 'c'"),
        (["a <"], "constraints: 'a <', at character 4"),
        (["a < 5", "b > 3"], "'b > 3' leaves none of the prior"),
        (["a < b", "b < a"], "together leave none of the prior"),
        (["a <= b", "b <= a"], "together leave none of the prior"),
        (["a - b"], "no condition"),
        ([lambda theta: theta["a"]], "must return True or False"),
        ([lambda theta: theta["c"] < 1], "raised KeyError"),
        ([3], "in quotes"),
        (["g < a"], "g is by group.*Bound its prior"),
    ],
)
def test_faulty_constraints_are_refused_before_any_call(constraints, message):
    code, priors = Recorder(), cases.PRIORS | {"g": {"by": "unit", "prior": dist.Normal(0, 1)}}
    with pytest.raises(jaxcal.InputError, match=message):
        jaxcal.calibrate(code, X.assign(unit="p"), Y, priors, constraints=constraints)
    assert not code.sums
