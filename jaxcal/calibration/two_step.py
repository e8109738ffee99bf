"""Wong, Storlie and Lee (2017): θ by least squares, and δ by smoothing what is left.

Errors of unequal or known sizes weigh the squares. The intervals come from a bootstrap.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats, Values
from jaxcal.calibration.estimators import (
    Estimate,
    flat_names,
    hyperparameters_at,
    least_squares_fits,
)
from jaxcal.inference.mode import Mode
from jaxcal.model.families.normal import Normal
from jaxcal.model.observation import Observation, WeightedResiduals
from jaxcal.model.output import Output
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import OutputProblem
from jaxcal.model.terms.covariance import KnownCovariance
from jaxcal.posterior import Posterior
from jaxcal.search.assembly import Assembly

_LEAST_BLOCKS = 8  # fewer have too few patterns of signs to give an interval
_REWEIGHTINGS = 2  # the weights depend on the fit, but hardly on a fit that was already weighted


class _Noise(NamedTuple):
    """Of one output."""

    weights: Floats | float = 1.0
    root: Floats | None = None  # of the covariance, or the sds; None if the rows count alike

    def about(self, values: Floats) -> WeightedResiduals:
        """As least squares weighs these `values`, which are on the latent scale."""
        observation = Observation.of(Normal(), values)
        if self.root is None:
            return WeightedResiduals(observation)
        return WeightedResiduals(observation, self.weights, least_variance=1.0, most_variance=1.0)

    def draw(self, rng: np.random.Generator) -> Floats:
        assert self.root is not None
        normals = rng.standard_normal(len(self.root))
        return self.root @ normals if self.root.ndim == 2 else self.root * normals


def _noise(problem: OutputProblem, output: Output, hyper: Values, latent: Floats) -> _Noise:
    """At these hyperparameters, and these `latent` outputs of the code."""
    settings = problem.noise
    is_fixed = isinstance(settings.sd, float) or isinstance(settings.variance, float)
    is_white = settings.kind == "white"
    if not (settings.is_known or (is_white and (is_fixed or settings.relative_sd))):
        return _Noise()
    variances = np.asarray(output.white_variance(hyper, output.rows.sites, latent))
    for term in output.having(KnownCovariance):
        known = term.covariance(hyper, {}, output.rows.sites[term.name]).matrix
        root = np.linalg.cholesky(known + np.diag(variances))
        return _Noise(solve_triangular(root, np.eye(len(root)), lower=True), root)
    return _Noise(variances**-0.5, variances**0.5)


def _resampler(
    problem: OutputProblem, residuals: Floats, noise: _Noise, rng: np.random.Generator
) -> Callable[[], Floats]:
    """Correlated noise is resampled a day at a time, or in a short record a stretch at a time."""
    count = len(residuals)
    if problem.noise.kind == "correlated":
        weights = None if noise.root is None or noise.root.ndim == 2 else noise.root**-2
        centred = residuals - np.average(residuals, weights=weights)
        days = problem.whole.simulator.domain.days(problem.data.table.index, _LEAST_BLOCKS)
        blocks = np.arange(count) * 2 * _LEAST_BLOCKS // count if days is None else days
        return lambda: centred * rng.choice([-1.0, 1.0], blocks.max() + 1)[blocks]
    if problem.noise.is_known:
        return partial(noise.draw, rng)
    sds = 1.0 if noise.root is None else noise.root
    standard = residuals / sds - np.mean(residuals / sds)
    return lambda: sds * rng.choice(standard, count)


def two_step(assembly: Assembly, posterior: Posterior, mode: Mode) -> Estimate:
    """`mode` is the posterior's best, from which the hyperparameters start."""
    problem = posterior.problem
    space = posterior.problem.theta_space
    outputs = list(zip(problem.outputs, posterior.model.outputs, strict=True))

    def noises_at(point: Floats) -> list[_Noise]:
        hyper, thetas = posterior.separate(posterior.space.values(point[None]))
        latent = posterior.outputs(thetas)[0]
        return [
            _noise(posed, output, output.select(hyper), latent[posed.span])
            for posed, output in outputs
        ]

    def solve(values: list[Floats], noises: list[_Noise], starts: list[Mode]) -> Mode:
        observations = tuple(map(_Noise.about, noises, values))
        points = np.array([start.point for start in starts])
        return least_squares_fits(posterior, observations, points)[0]

    point = mode.point
    for _ in range(_REWEIGHTINGS):
        noises = noises_at(point)
        best = solve([output.observed for _, output in outputs], noises, assembly.fits)
        theta = {name: float(value) for name, value in space.values(best.point).items()}
        point = posterior.space.points(hyperparameters_at(posterior, theta, mode) | theta)
        if all(noise.root is None for noise in noises):
            break

    hyper, thetas = posterior.separate(posterior.space.values(point[None]))
    rng = problem.random("bootstrap")
    workspace = posterior.workspace
    smoothed = []
    resamplers = []
    for (posed, output), noise in zip(outputs, noises, strict=True):
        predictor = Predictor(
            output, problem.simulator, theta, output.select(hyper), thetas, workspace
        )
        smooth = np.hstack([means[0] for means, _ in predictor.latent(output.rows, noise=False)])
        smoothed.append(smooth)
        resamplers.append(_resampler(posed, output.observed - smooth, noise, rng))
    draws = np.tile(point, (problem.inference.bootstrap, 1))
    for number, draw in enumerate(draws):
        values = [
            smooth + resample() for smooth, resample in zip(smoothed, resamplers, strict=True)
        ]
        draw[-len(best.point) :] = solve(values, noises, [best]).point
        workspace.progress.update(number / len(draws), "bootstrap")
    return Estimate(point, draws, best.converged, flat_names(space, best, space.names))
