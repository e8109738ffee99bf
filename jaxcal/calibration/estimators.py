"""Point estimates. Each comes with draws that express its uncertainty, for prediction."""

from collections.abc import Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxcal.arrays import Floats
from jaxcal.errors import Topic, shortlist
from jaxcal.inference.curvature import STEP, find_mode
from jaxcal.inference.mode import CLEARLY_HIGHER, WIDEST, Mode, distinct
from jaxcal.model.observation import WeightedResiduals
from jaxcal.model.space import Space
from jaxcal.posterior import Posterior
from jaxcal.search.least_squares import descend
from jaxcal.search.misfit import Misfit, residuals_of

# Keeps an estimate finite in the unconstrained coordinates when it belongs on a bound.
_RIDGE = 1e-4
_FINE_STEP = 1e-3  # in sd: without a factorisation's rounding, it can follow a curved ridge
_FLAT = 0.8 * WIDEST  # in prior widths: an sd so near the cap is the cap's doing
_AT_BOUND = 0.01  # of the prior's mass: nearer a bound, it is the coordinate that flattens
_TOO_ROUGH = 0.25  # in log-likelihood: the curvature is then off by a quarter


class Estimate(NamedTuple):
    point: Floats
    draws: Floats
    converged: bool
    flat: tuple[str, ...] = ()  # the parameters along which the top is level
    rival: Floats | None = None  # another point that fits as well


def _barrier_weights(space: Space) -> list[float]:
    """Ever smaller, so that an estimate that belongs on a wall ends there (Fiacco and McCormick
    1968). A climb with only the last would crawl along any wall that is curved."""
    return [1.0, _RIDGE**0.5, _RIDGE] if space.region else [_RIDGE]


def _without_barrier(space: Space, mode: Mode) -> Floats:
    """The covariance that the `mode` would have if its curvature lacked the barrier's."""
    precision = np.linalg.inv(mode.covariance) - space.barrier_derivatives(mode.point[None])[1][0]
    sizes, axes = np.linalg.eigh(precision)
    return axes / np.maximum(abs(sizes), WIDEST**-2) @ axes.T


def _maximise(posterior: Posterior, start: Mode, with_prior: bool) -> Mode:
    space = posterior.space

    def objective(points: Floats, weight: float) -> Floats:
        # The posterior mode is that of the values themselves, so the change of variables is undone.
        prior = space.log_prior(points) - space.log_slope(points) if with_prior else 0.0
        penalty = weight * space.log_barrier(points) - _RIDGE * (points**2).sum(axis=1)
        return posterior.log_likelihood(points) + prior + penalty

    step = _FINE_STEP if posterior.model.is_diagonal else STEP
    modes = [start]
    for weight in _barrier_weights(space):
        mode = find_mode(
            partial(objective, weight=weight),
            modes[-1].point,
            covariance=modes[-1].covariance,
            tolerance=_RIDGE,
            step=min(step, 0.1 * weight**0.5) if space.region else step,
            roughness=posterior.precision.roughness,
        )
        modes.append(mode)
    return mode._replace(covariance=_without_barrier(space, modes[1])) if space.region else mode


def _normal_draws(posterior: Posterior, mode: Mode) -> Floats:
    """In antithetic pairs, and cut by any constraints."""
    normals = posterior.problem.random("normal").standard_normal((2000, len(mode.point)))
    draws = mode.point + np.vstack([normals, -normals]) @ np.linalg.cholesky(mode.covariance).T
    is_inside = posterior.space.is_inside(draws)
    return draws[is_inside] if is_inside.sum() > 1 else posterior.space.well_inside(draws)


def flat_names(space: Space, top: Mode, names: Collection[str]) -> tuple[str, ...]:
    """Those of `names` that some direction of no curvature moves."""
    values = space.values(top.point)
    inside = []
    for index, (name, prior) in enumerate(space.priors.items()):
        below = float(prior.cdf(values[name]))
        margins = (below + np.isinf(prior.low), 1 - below + np.isinf(prior.high))
        if name in names and min(margins) > _AT_BOUND:
            inside.append(index)
    variances, axes = np.linalg.eigh(top.covariance[np.ix_(inside, inside)])
    shares = (axes[:, variances > _FLAT**2] ** 2).sum(axis=1)
    return tuple(space.names[i] for i, share in zip(inside, shares, strict=True) if share > 0.01)


def maximum(posterior: Posterior, modes: list[Mode], with_prior: bool) -> Estimate:
    """With draws from the normal approximation that the curvature gives."""
    if posterior.model.is_diagonal and not with_prior:
        # The prior has held the modes back, and least squares follows a long ridge far better.
        count = posterior.target.shared
        starts = np.array([mode.point[count:] for mode in modes])
        fits = least_squares_fits(posterior, residuals_of(posterior.problem), starts)
        point = np.append(modes[0].point[:count], fits[0].point)
        covariance = block_diag(modes[0].covariance[:count, :count], fits[0].covariance)
        modes = [Mode(point, 0.0, covariance, False), *modes]
    best, *others = distinct([_maximise(posterior, mode, with_prior) for mode in modes])
    flat = flat_names(posterior.space, best, posterior.theta_names)
    lowest = best.log_density - CLEARLY_HIGHER
    rivals = [mode.point for mode in others if mode.log_density > lowest]
    return Estimate(
        best.point, _normal_draws(posterior, best), best.converged, flat, next(iter(rivals), None)
    )


def least_squares_fits(
    posterior: Posterior, observations: tuple[WeightedResiduals, ...], starts: Floats
) -> list[Mode]:
    space = posterior.problem.theta_space
    for weight in _barrier_weights(space):
        misfit = Misfit(space, posterior.outputs, observations, weight)
        fits = descend(misfit, starts, posterior.precision.step)
        starts = np.array([fit.point for fit in fits])
    return fits


def hyperparameters_at(
    posterior: Posterior, theta: dict[str, float], start: Mode
) -> dict[str, float]:
    """Their maximum-likelihood values, from the residuals at one θ."""
    count = posterior.target.shared
    if count == 0:
        return {}
    fixed = posterior.fixing(theta)
    begin = Mode(start.point[:count], 0.0, start.covariance[:count, :count], False)
    point = _maximise(fixed, begin, with_prior=False).point
    return dict(zip(fixed.space.names, map(float, fixed.space.free_values(point)), strict=True))


def doubts(estimate: Estimate, posterior: Posterior) -> Iterator[tuple[Topic, str]]:
    """Why a point estimate is doubtful."""
    cause = ""
    if estimate.flat:
        cause = (
            f"the optimum is flat along {shortlist(estimate.flat)}, so the data do not identify a "
            "best value. Fix a parameter, or use method: auto."
        )
    elif posterior.precision.roughness > _TOO_ROUGH:
        cause = (
            "the simulator's rounding or tolerance is too near the size of the noise to locate a "
            "maximum. Make its output more precise, or use method: auto."
        )
    elif not estimate.converged:
        cause = "no clear maximum was found. Try method: auto."
    if cause:
        yield Topic.CONVERGENCE, f"Not converged: {cause}"
    elif estimate.rival is not None:
        rival = posterior.separate(posterior.space.values(estimate.rival))[1]
        where = shortlist(f"{name} = {value:.4g}" for name, value in rival.items())
        message = (
            f"The estimate is not identified: another optimum fits as well, at {where}. Narrow "
            "the priors to one of them, or use method: auto."
        )
        yield Topic.PRIOR, message
