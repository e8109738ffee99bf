"""Point estimates. Each comes with draws that express its uncertainty, for prediction."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.least_squares import misfit
from jaxcal.calibration.posterior import Posterior
from jaxcal.inference.mode import Mode, find_mode
from jaxcal.model.predictor import Predictor

# Keeps an estimate finite in the unconstrained coordinates when it belongs on a bound.
_RIDGE = 1e-4
_LEAST_BLOCKS = 8  # fewer have too few patterns of signs to give an interval


class Estimate(NamedTuple):
    point: Floats
    draws: Floats
    converged: bool


def _maximise(posterior: Posterior, start: Mode, with_prior: bool) -> Mode:
    space = posterior.space

    def objective(points: Floats) -> Floats:
        # The posterior mode is that of the values themselves, so the change of variables is undone.
        prior = space.log_prior(points) - space.log_slope(points) if with_prior else 0.0
        return posterior.log_likelihood(points) + prior - _RIDGE * (points**2).sum(axis=1)

    return find_mode(objective, start.point, covariance=start.covariance, tolerance=1e-4)


def maximum(
    posterior: Posterior, modes: list[Mode], with_prior: bool, rng: np.random.Generator
) -> Estimate:
    """With draws from the normal approximation that the curvature gives."""
    best = max((_maximise(posterior, m, with_prior) for m in modes), key=lambda m: m.log_density)
    normals = rng.standard_normal((2000, len(best.point)))
    offsets = np.vstack([normals, -normals]) @ np.linalg.cholesky(best.covariance).T
    return Estimate(best.point, best.point + offsets, best.converged)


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
    posterior.evaluations = fixed.evaluations
    return dict(zip(fixed.space.names, map(float, fixed.space.free_values(point)), strict=True))


def _bootstrap_blocks(posterior: Posterior) -> Indices | None:
    """Correlated noise is resampled a day at a time, or in a short record a stretch at a time."""
    problem, count = posterior.problem, len(posterior.model.observed)
    if not posterior.model.markov:
        return None
    days = problem.simulator.domain.days(problem.data.table.index, _LEAST_BLOCKS)
    return np.arange(count) * 2 * _LEAST_BLOCKS // count if days is None else days


def two_step(posterior: Posterior, fit: Mode, mode: Mode) -> Estimate:
    """Wong, Storlie and Lee (2017): θ by least squares, δ by smoothing what is left.

    The intervals come from a bootstrap of the residuals about code plus discrepancy.
    """
    problem, model = posterior.problem, posterior.model
    space, observed = problem.theta_space, model.observed

    def solve(values: Floats, start: Mode) -> Mode:
        objective = misfit(space, posterior.outputs, values, prior=_RIDGE)
        return find_mode(objective, start.point, covariance=start.covariance, tolerance=1e-4)

    best = solve(observed, fit)
    theta = {name: float(value) for name, value in space.values(best.point).items()}
    point = posterior.space.points(hyperparameters_at(posterior, theta, mode) | theta)
    hyper, thetas = posterior.separate(posterior.space.values(point[None]))
    predictor = Predictor(model, problem.simulator, theta, hyper, thetas, posterior.workspace)
    smooth = np.hstack([means[0] for means, _ in predictor.of_rows(model.rows, False)])
    residuals, rng = observed - smooth, problem.random("bootstrap")
    residuals -= residuals.mean()
    blocks = _bootstrap_blocks(posterior)
    draws = np.tile(point, (problem.inference.bootstrap, 1))
    for number, draw in enumerate(draws):
        if blocks is None:
            noise = rng.choice(residuals, len(residuals))
        else:
            noise = residuals * rng.choice([-1.0, 1.0], blocks.max() + 1)[blocks]
        draw[-len(best.point) :] = solve(smooth + noise, best).point
        posterior.workspace.progress.update(number / len(draws), "bootstrap")
    return Estimate(point, draws, best.converged)
