"""Wong, Storlie and Lee (2017): θ by least squares, and δ by smoothing what is left.

Errors of unequal or known sizes weigh the squares. The intervals come from a bootstrap.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats, Values
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.estimators import (
    Estimate,
    flat_names,
    hyperparameters_at,
    least_squares_fits,
)
from jaxcal.calibration.misfit import Gauge
from jaxcal.calibration.posterior import Posterior
from jaxcal.inference.mode import Mode
from jaxcal.model.model import Model
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import Problem
from jaxcal.model.terms.covariance import KnownCovariance

_LEAST_BLOCKS = 8  # fewer have too few patterns of signs to give an interval
_REWEIGHTINGS = 2  # the weights depend on the fit, but hardly on a fit that was already weighted


class _Noise(NamedTuple):
    """Of one output."""

    gauge: Gauge
    root: Floats | None = None  # of the covariance, or the sds; None if the rows count alike

    def draw(self, rng: np.random.Generator) -> Floats:
        assert self.root is not None
        normals = rng.standard_normal(len(self.root))
        return self.root @ normals if self.root.ndim == 2 else self.root * normals


def _noise(problem: Problem, model: Model, span: slice, hyper: Values, outputs: Floats) -> _Noise:
    """At these hyperparameters, and these `outputs` of the code."""
    settings = problem.noise
    is_fixed = isinstance(settings.sd, float) or isinstance(settings.variance, float)
    is_white = settings.kind == "white"
    if not (settings.is_known or (is_white and (is_fixed or settings.relative_sd))):
        return _Noise(Gauge(span))
    variances = np.asarray(model.white_variance(hyper, model.rows.sites, outputs))
    for term in model.having(KnownCovariance):
        known = term.covariance(hyper, {}, model.rows.sites[term.name]).matrix
        root = np.linalg.cholesky(known + np.diag(variances))
        whitening = solve_triangular(root, np.eye(len(root)), lower=True)
        return _Noise(Gauge(span, weights=whitening, least=1.0, most=1.0), root)
    return _Noise(Gauge(span, weights=variances**-0.5, least=1.0, most=1.0), variances**0.5)


def _resampler(
    problem: Problem, residuals: Floats, noise: _Noise, rng: np.random.Generator
) -> Callable[[], Floats]:
    """Correlated noise is resampled a day at a time, or in a short record a stretch at a time."""
    count = len(residuals)
    if problem.noise.kind == "correlated":
        weights = None if noise.root is None or noise.root.ndim == 2 else noise.root**-2
        centred = residuals - np.average(residuals, weights=weights)
        days = problem.simulator.domain.days(problem.data.table.index, _LEAST_BLOCKS)
        blocks = np.arange(count) * 2 * _LEAST_BLOCKS // count if days is None else days
        return lambda: centred * rng.choice([-1.0, 1.0], blocks.max() + 1)[blocks]
    if problem.noise.is_known:
        return partial(noise.draw, rng)
    sds = 1.0 if noise.root is None else noise.root
    standard = residuals / sds - np.mean(residuals / sds)
    return lambda: sds * rng.choice(standard, count)


def two_step(assembly: Assembly, posterior: Posterior, mode: Mode) -> Estimate:
    """`mode` is the posterior's best, from which the hyperparameters start."""
    problem, model = posterior.problem, posterior.model
    space, spans = problem.theta_space, list(problem.data.spans.values())

    def noises_at(point: Floats) -> list[_Noise]:
        hyper, thetas = posterior.separate(posterior.space.values(point[None]))
        outputs = posterior.outputs(thetas)[0]
        return [
            _noise(problem.parts[n], model.parts[n], span, model.own(hyper, n), outputs[span])
            for n, span in enumerate(spans)
        ]

    def solve(values: Floats, noises: list[_Noise], starts: list[Mode]) -> Mode:
        points = np.array([start.point for start in starts])
        gauges = tuple(noise.gauge for noise in noises)
        return least_squares_fits(posterior, values, gauges, points, assembly.traits.step)[0]

    point = mode.point
    for _ in range(_REWEIGHTINGS):
        noises = noises_at(point)
        best = solve(model.observed, noises, assembly.fits)
        theta = {name: float(value) for name, value in space.values(best.point).items()}
        point = posterior.space.points(hyperparameters_at(posterior, theta, mode) | theta)
        if all(noise.root is None for noise in noises):
            break

    hyper, thetas = posterior.separate(posterior.space.values(point[None]))
    rng, smooth, resamplers = problem.random("bootstrap"), np.zeros(len(model.observed)), []
    for number, (part, span) in enumerate(zip(model.parts, spans, strict=True)):
        own = model.own(hyper, number)
        predictor = Predictor(part, problem.simulator, theta, own, thetas, posterior.workspace)
        smooth[span] = np.hstack([means[0] for means, _ in predictor.of_rows(part.rows, False)])
        residuals = part.observed - smooth[span]
        resamplers.append(_resampler(problem.parts[number], residuals, noises[number], rng))
    draws = np.tile(point, (problem.inference.bootstrap, 1))
    for number, draw in enumerate(draws):
        errors = np.hstack([resample() for resample in resamplers])
        draw[-len(best.point) :] = solve(smooth + errors, noises, [best]).point
        posterior.workspace.progress.update(number / len(draws), "bootstrap")
    return Estimate(point, draws, best.converged, flat_names(space, best, space.names))
