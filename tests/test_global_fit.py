"""Maximum likelihood from wide priors, on the kinds of problem in NIST's non-linear standard."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxcal
from tests import sweeps
from tests.cases import expects


def peak(x, p, xp):
    return p[0] / p[1] * xp.exp(-0.5 * ((x - p[2]) / p[1]) ** 2)


def exponentials(x, p, xp):
    return p[0] * xp.exp(-p[1] * x) + p[2] * xp.exp(-p[3] * x) + p[4] * xp.exp(-p[5] * x)


def two_peaks(x, p, xp):
    bumps = (p[k] * xp.exp(-(((x - p[k + 1]) / p[k + 2]) ** 2)) for k in (2, 5))
    return p[0] * xp.exp(-p[1] * x) + sum(bumps)


def rational(x, p, xp):
    return (p[0] + p[1] * x + p[2] * x**2 + p[3] * x**3) / (
        1 + p[4] * x + p[5] * x**2 + p[6] * x**3
    )


def enzyme(x, p, xp):
    return p[0] * (x**2 + p[1] * x) / (x**2 + p[2] * x + p[3])


def cycles(x, p, xp):
    turns = 2 * np.pi * x
    return (
        p[0]
        + p[1] * xp.cos(turns / p[2])
        + p[3] * xp.sin(turns / p[2])
        + p[4] * xp.sin(turns / p[5])
    )


def thermistor(x, p, xp):
    return p[0] * xp.exp(p[1] / (x + p[2]))


def power(x, p, xp):
    return -p[0] * (p[1] + x) ** (-1 / p[2])


def growth(x, p, xp):
    return p[0] / (1 + xp.exp(p[1] - p[2] * x)) ** (1 / p[3])


# The code, its true parameters, the inputs, and the noise.
KINDS = {
    "narrow peak": (peak, [2.1, 3.3, 612.0], np.linspace(560, 660, 40), 0.006),
    "exponentials": (exponentials, [0.2, 0.8, 0.9, 3.3, 1.4, 6.0], np.linspace(0, 1.4, 30), 2e-5),
    "two peaks": (two_peaks, [90, 0.012, 95, 105, 21, 70, 150, 18], np.arange(1.0, 241), 2.5),
    "rational": (rational, [1200, 1400, 560, 70, 0.95, 0.38, 0.046], np.linspace(-3, 2.2, 40), 10),
    "enzyme": (enzyme, [0.21, 0.17, 0.14, 0.12], 4 / np.arange(1.0, 15) ** 1.5, 0.003),
    "cycles": (cycles, [10, 1.8, 41, 0.9, 1.3, 23], np.arange(1.0, 171), 1.0),
    "thermistor": (thermistor, [0.007, 5900, 330], np.linspace(50, 125, 16), 2.5),
    "power": (power, [2400, 44, 0.92], np.linspace(7.5, 12.5, 150), 0.002),
    "growth": (growth, [650, 5.0, 0.7, 1.3], np.arange(1.0, 17), 20),
}


def estimated(kind, seed, xp=jnp, **inference):
    """The fit from priors five times as wide as the truth, and SciPy's from the truth itself."""
    code, truth, x, noise = KINDS[kind]
    y = code(x, truth, np) + np.random.default_rng(seed).normal(0, noise, len(x))
    priors = {f"p{k}": {"prior": "uniform", "bounds": (0, 5 * p)} for k, p in enumerate(truth)}
    fit = jaxcal.calibrate(
        lambda table, theta: code(table["x"], [theta[name] for name in priors], xp),
        {"x": x},
        y,
        priors,
        inference={"method": "mle"} | inference,
        seed=seed,
    )
    best = optimize.least_squares(
        lambda p: code(x, p, np) - y, truth, bounds=(0, 5 * np.array(truth)), x_scale=truth
    )
    squares = ((code(x, fit.summary()["mean"].to_numpy(), np) - y) ** 2).sum()
    return fit, len(x) / 2 * np.log(squares / (2 * best.cost))


@expects("not identified")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_solved(kind):
    fit, shortfall = estimated(kind, 0, np)
    assert shortfall < 0.01 and fit.converged


def test_two_periods_do_not_keep_each_others_roles():
    assert estimated("cycles", 9, np)[1] < 0.01


def outcomes(seeds):
    with sweeps.counting_warnings():
        fits = [estimated(kind, seed) for kind in KINDS for seed in seeds]
    return pd.DataFrame([{"right": gap < 0.05, "converged": fit.converged} for fit, gap in fits])


@pytest.mark.slow
def test_no_seed_is_wrong_without_a_flag():
    runs = outcomes([1])
    assert runs["right"][runs["converged"]].all() and runs.all(axis=1).mean() >= 0.85


X = np.linspace(0, 5, 40)
Y = 3 * np.exp(-0.7 * X) + np.random.default_rng(0).normal(0, 0.05, 40)
BOX = {"a": {"prior": "uniform", "bounds": (0, 10)}, "k": {"prior": "uniform", "bounds": (0, 3)}}


@pytest.mark.parametrize("method", ["mle", "map", "least_squares"])
@pytest.mark.parametrize("digits", [3, 4, 6])
def test_outputs_that_are_rounded_below_the_noise_give_the_same_estimate(method, digits):
    best, covariance = optimize.curve_fit(lambda x, a, k: a * np.exp(-k * x), X, Y)
    rounded = lambda x, p: np.round(p["a"] * np.exp(-p["k"] * x["x"]), digits)  # noqa: E731
    fit = jaxcal.calibrate(rounded, {"x": X}, Y, BOX, inference={"method": method})
    table, sds = fit.summary()[:2], np.diag(covariance) ** 0.5
    assert fit.converged and not fit.warnings
    assert (abs(table["mean"] - best) < 0.3 * sds).all()
    np.testing.assert_allclose(table["sd"], sds, rtol=0.25)


@expects("Not converged")
@pytest.mark.parametrize("method", ["mle", "least_squares"])
@pytest.mark.parametrize(
    ("code", "named"),
    [
        (lambda x, p: p["a"] * p["c"] * np.exp(-p["k"] * x["x"]), "a, c"),
        (lambda x, p: p["a"] * np.exp(-p["k"] * x["x"]), "c"),
    ],
    ids=["product", "unused"],
)
def test_a_flat_optimum_is_named(code, named, method):
    fit = jaxcal.calibrate(code, {"x": X}, Y, BOX | {"c": BOX["k"]}, inference={"method": method})
    assert not fit.converged and f"flat along {named}," in fit.warnings[0]


@expects("Not converged")
def test_rounding_near_the_size_of_the_noise_is_flagged():
    rounded = lambda x, p: np.round(p["a"] * np.exp(-p["k"] * x["x"]), 1)  # noqa: E731
    fit = jaxcal.calibrate(rounded, {"x": X}, Y, BOX, inference={"method": "mle"})
    assert not fit.converged and "Not converged" in fit.warnings[0]


@expects("not identified")
def test_two_optima_that_fit_alike_are_reported():
    priors = BOX | {"a": {"prior": "uniform", "bounds": (-4, 4)}}
    code = lambda x, p: p["a"] ** 2 * np.exp(-p["k"] * x["x"])  # noqa: E731
    fit = jaxcal.calibrate(code, {"x": X}, Y, priors, inference={"method": "mle"})
    assert any("another optimum fits as well" in warning for warning in fit.warnings)
