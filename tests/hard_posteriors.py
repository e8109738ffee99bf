"""Posteriors that samplers get wrong, as whole calibrations whose answers quadrature gives.

Each has two parameters that give it its shape, two linear ones, and a noise of unknown size.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxcal
from tests import plain

NOISE, NOISE_BOUNDS, DELTA = 0.2, (0.1, 1.2), {"sd": 0.02, "lengthscale": 0.05}
# Rows, whether JAX can trace the code, and whether the code counts as slow.
KINDS = {
    "traced": (60, True, False),
    "untraced": (60, False, False),
    "traced, costly": (260, True, False),
    "untraced, costly": (260, False, False),
    "slow": (60, False, True),
}


class Shape(NamedTuple):
    """`weights` gives the coefficients of two waves, in units of their standard errors."""

    weights: Callable
    a: tuple  # a uniform prior's bounds, or a normal one's sd alone
    b: tuple
    truth: tuple


SHAPES = {
    "narrow modes": Shape(None, (0, 60), (0.5, 1.5), (7.3, 1.0)),
    "two modes": Shape(lambda a, b, xp: (12 * a**2, 3 * b + 0.8 * a), (-3, 3), (1.0,), (1.0, 0.0)),
    "long tail": Shape(lambda a, b, xp: (4.6 * xp.exp(4 - 4 * a), 5 * b), (0, 300), (1.0,), (1, 0)),
    "banana": Shape(lambda a, b, xp: (6 * (b - a**2), 0.6 * a), (2.0,), (4.0,), (0.0, 0.0)),
    "funnel": Shape(lambda a, b, xp: (b * xp.exp(-a), 0.3 * (a + 1)), (1.2,), (6.0,), (-1.0, 0.0)),
    "ridge": Shape(lambda a, b, xp: (25 * a * b, 0 * a), (0.2, 5), (0.2, 5), (1.0, 1.5)),
    "bound": Shape(lambda a, b, xp: (8 * a, 8 * (a + b)), (0, 3), (1.0,), (-0.2, 0.3)),
}  # fmt: skip


def times(rows):
    return np.sort(np.random.default_rng(0).uniform(0, 10, rows))


def waves(t, rows, xp):
    return [NOISE * (2 / rows) ** 0.5 * xp.cos(k * np.pi * t / 10) for k in (2, 3)]


@cache
def code_of(name, rows, traced):
    xp = jnp if traced else np

    def code(x, theta):
        t, a, b = xp.asarray(x["t"]), theta["a"], theta["b"]
        line = theta["level"] + theta["slope"] * t
        if name == "narrow modes":
            return line + b * xp.sin(a * t)
        first, second = SHAPES[name].weights(a, b, xp)
        return line + first * waves(t, rows, xp)[0] + second * waves(t, rows, xp)[1]

    return code


def observations(name, rows):
    """The noise is kept off the waves, so that the shape is the one that was meant."""
    t, (a, b) = times(rows), SHAPES[name].truth
    basis = np.column_stack([*waves(t, rows, np), np.ones(rows), t])
    noise = np.random.default_rng(1).normal(0, NOISE, rows)
    noise -= basis @ np.linalg.lstsq(basis, noise)[0]
    return code_of(name, rows, False)({"t": t}, {"a": a, "b": b, "level": 0, "slope": 0.1}) + noise


def prior_of(numbers):
    if len(numbers) == 2:
        return {"prior": "uniform", "bounds": numbers}
    return {"prior": "normal", "mean": 0, "sd": numbers[0]}


def grid_of(numbers, count):
    """Midpoints, denser near zero, with the log of each one's prior mass."""
    is_uniform = len(numbers) == 2
    law = stats.uniform(numbers[0], np.ptp(numbers)) if is_uniform else stats.norm(0, numbers[0])
    ends = numbers if is_uniform else (-5 * numbers[0], 5 * numbers[0])
    edges = 0.3 * np.sinh(np.linspace(*np.arcsinh(np.divide(ends, 0.3)), count + 1))
    return (edges[1:] + edges[:-1]) / 2, np.log(np.diff(law.cdf(edges)))


@cache
def answer(name, rows):
    """The means and sds of a, b and the noise. The linear parameters are integrated exactly."""
    shape, t, y = SHAPES[name], times(rows), observations(name, rows)
    unit = ((t - t.min()) / np.ptp(t))[:, None]
    others = 1 + np.outer(t, t)
    if rows > 100:
        others += DELTA["sd"] ** 2 * plain.kernel("gaussian", unit, unit, DELTA["lengthscale"])
    sizes, axes = np.linalg.eigh(others)
    counts = (20_000, 100) if name == "narrow modes" else (1400, 1400)
    (a, mass_a), (b, mass_b) = grid_of(shape.a, counts[0]), grid_of(shape.b, counts[1])
    a, sds, y = a[:, None], np.linspace(*NOISE_BOUNDS, 221)[:45], y @ axes
    if name == "narrow modes":
        sines = np.sin(a * t) @ axes
    else:
        (first, second), basis = (
            shape.weights(a + 0 * b, b, np),
            np.array(waves(t, rows, np)) @ axes,
        )
    total, by_sd = 0.0, []
    for sd in sds:
        scale = 1 / (sizes + sd**2)
        if name == "narrow modes":
            gain = 2 * b * (sines @ (scale * y))[:, None] - b**2 * (sines**2 @ scale)[:, None]
        else:
            (p, q), (r, s, _, u) = basis @ (scale * y), (basis * scale @ basis.T).ravel()
            gain = first * (2 * p - r * first - 2 * s * second) + second * (2 * q - u * second)
        top = -0.5 * rows * (1 + 2 * np.log(NOISE))
        level = 0.5 * (np.log(scale).sum() - scale @ y**2) - top
        weights = np.exp(0.5 * gain + level + mass_a[:, None] + mass_b)
        total, by_sd = total + weights, [*by_sd, weights.sum()]
    margins = {
        "a": (a[:, 0], total.sum(axis=1)),
        "b": (b, total.sum(axis=0)),
        "noise_sd": (sds, by_sd),
    }
    return {
        key: (np.average(values, weights=mass), np.cov(values, aweights=mass, ddof=0) ** 0.5)
        for key, (values, mass) in margins.items()
    }


class Outcome(NamedTuple):
    converged: bool
    is_right: bool
    errors: np.ndarray  # of the means, in sd
    sizes: np.ndarray  # the reported ESS
    info: dict


def run(name, kind, seed, **inference):
    (rows, traced, is_slow), shape = KINDS[kind], SHAPES[name]
    priors = {"a": prior_of(shape.a), "b": prior_of(shape.b)}
    fit = jaxcal.calibrate(
        code_of(name, rows, traced),
        {"t": times(rows)},
        observations(name, rows),
        priors | dict.fromkeys(["level", "slope"], prior_of([1.0])),
        noise={"sd": prior_of(NOISE_BOUNDS)},
        discrepancy=DELTA if rows > 100 else None,
        inference={"run_seconds": 0.01 if is_slow else 0.0} | inference,
        seed=seed,
    )
    means, sds = np.transpose(list(answer(name, rows).values()))
    table = fit.summary().loc[list(answer(name, rows))]
    errors = ((table["mean"] - means) / sds).to_numpy()
    is_right = (abs(errors) < 0.3).all() and (abs(table["sd"] / sds - 1) < 0.35).all()
    return Outcome(fit.converged, is_right, errors, table["ess_bulk"].to_numpy(), fit.info)
