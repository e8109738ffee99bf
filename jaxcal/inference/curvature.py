"""Climb any log-density, with its curvature from differences of its values or of its gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from jaxcal.arrays import Floats, Indices
from jaxcal.inference.mode import (
    LOOSE_TOLERANCE,
    TOLERANCE,
    WIDEST,
    Climbs,
    Mode,
    Objective,
    Quadratic,
    climb,
    lower_root,
)
from jaxcal.inference.target import LogDensity, WithGradients

STEP = 0.03  # in posterior sd: far above rounding errors, and far below any change of curvature
_LEAST_KEPT = 0.2  # of the curvature along a step, by one secant (Powell 1978)
# Secants overrate the curvature, and so underrate what is left to gain.
_SECANT_TOLERANCE = LOOSE_TOLERANCE / 3


def differences(
    log_density: LogDensity, point: Floats, axes: Floats, step: float
) -> tuple[float, Floats, Floats]:
    """The value, the gradient and minus the Hessian, along the columns of `axes`."""
    size = len(point)
    steps = step * axes.T
    first, second = np.triu_indices(size, 1)
    offsets = np.vstack([np.zeros(size), steps, -steps, steps[first] + steps[second]])
    centre, up, down, pairs = np.split(log_density(point + offsets), [1, 1 + size, 1 + 2 * size])
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down - 2 * centre)
        hessian[first, second] = hessian[second, first] = pairs - up[first] - up[second] + centre
        return float(centre[0]), (up - down) / (2 * step), -hessian / step**2


@dataclass
class _ByValues(Objective):
    """Each step takes half the square of the dimension in points, as one batch."""

    log_density: LogDensity
    step: float

    def heights(self, points: Floats, live: Indices) -> Floats:
        return self.log_density(points[0])[None]

    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        # Lower triangular, so that steps in θ leave the hyperparameters and their factor alone.
        axes = lower_root(covariances[0])
        for _ in range(10):
            _, gradient, curvature = differences(self.log_density, points[0], axes, self.step)
            if np.isfinite(curvature).all():
                break
            axes = axes / 5  # some points fell where the code fails
        else:
            return Quadratic(np.zeros_like(points), -np.linalg.inv(covariances))
        inverse = np.linalg.inv(axes)
        flat_top = np.eye(len(axes)) / WIDEST**2
        is_rough = bool(np.linalg.norm(curvature, 2) > 50)  # the steps were many sd long
        return Quadratic(
            (gradient @ inverse)[None], (inverse.T @ curvature @ inverse + flat_top)[None], is_rough
        )


@dataclass
class _BySecants(Objective):
    """Each step takes only as many points as there are dimensions. The curvature is learnt from
    how the gradient changes, by the damped rule of BFGS (Nocedal and Wright 2006, section 18.3)."""

    log_density: LogDensity
    step: float
    known: Sequence[Mode]
    _last: tuple[Floats, Floats, Floats] | None = None  # its point, gradient and curvature

    def heights(self, points: Floats, live: Indices) -> Floats:
        return self.log_density(points[0])[None]

    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        (point,) = points
        axes = lower_root(covariances[0])
        inverse = np.linalg.inv(axes)
        steps = self.step * axes.T
        offsets = [np.zeros(len(point)), steps] + [-steps] * (self._last is None)
        values = self.log_density(point + np.vstack(offsets))
        if not np.isfinite(values).all():
            return Quadratic(np.zeros_like(points), np.linalg.inv(covariances))
        up, down = np.split(values[1:] - values[0], [len(point)])
        if self._last is None:
            gradient = (up - down) / (2 * self.step) @ inverse
            sizes = abs(up + down) / self.step**2
            curvature = inverse.T * sizes @ inverse + np.eye(len(point))
        else:
            last_point, last_gradient, curvature = self._last
            # The curvature is about one along each axis, which takes the bias from a forward step.
            gradient = (up / self.step + self.step / 2) @ inverse
            curvature = _updated(curvature, point - last_point, last_gradient - gradient)
        self._last = point.copy(), gradient, curvature
        return Quadratic(gradient[None], curvature[None])

    def are_futile(self, climbs: Climbs, live: Indices, gains: Floats, steps: int) -> bool:
        return any(mode.holds(climbs.points[0], climbs.heights[0]) for mode in self.known)


def _updated(curvature: Floats, move: Floats, fall: Floats) -> Floats:
    """To agree with this `fall` of the gradient, as far as it can and stay positive."""
    expected = curvature @ move
    size = move @ expected
    if move @ fall < _LEAST_KEPT * size:
        share = (1 - _LEAST_KEPT) * size / (size - move @ fall)
        fall = share * fall + (1 - share) * expected
    return curvature - np.outer(expected, expected) / size + np.outer(fall, fall) / (move @ fall)


def approach_mode(
    log_density: LogDensity,
    start: Floats,
    covariance: Floats,
    roughness: float = 0.0,
    known: Sequence[Mode] = (),
) -> Mode:
    """Most of the way to a mode, or into a `known` one. Its covariance is only a guess."""
    objective = _BySecants(log_density, _step_for(roughness, STEP), known)
    return climb(objective, start[None], _SECANT_TOLERANCE, covariance).modes()[0]


def _step_for(roughness: float, least: float) -> float:
    """So long that the function's numerical noise spoils a twentieth of a second difference."""
    return float(np.clip(np.sqrt(50 * roughness), least, 1.5))


def find_mode(
    log_density: LogDensity,
    start: Floats,
    *,
    covariance: Floats | None = None,
    tolerance: float = TOLERANCE,
    step: float = STEP,
    roughness: float = 0.0,
) -> Mode:
    """The mode above `start`, by values alone, given any guess of the `covariance` there.

    `roughness` is the function's numerical noise, for which the `step` of the differences is
    lengthened.
    """
    step = _step_for(roughness, step)
    tolerance = max(tolerance, len(start) * (roughness / step) ** 2)
    return climb(_ByValues(log_density, step), start[None], tolerance, covariance).modes()[0]


@dataclass
class _ByGradients(Objective):
    """Each step takes as many gradients as there are dimensions, so only a few are made."""

    with_gradients: WithGradients
    widest: float

    most_steps = 4

    def heights(self, points: Floats, live: Indices) -> Floats:
        return np.hstack([self.with_gradients(point[None])[0] for point in points[0]])[None]

    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        steps = STEP * lower_root(covariances[0]).T
        around = points[0] + np.vstack([np.zeros(len(steps)), steps])
        gradients = np.vstack([self.with_gradients(point[None])[1] for point in around])
        curvature = np.linalg.solve(steps, np.nan_to_num(gradients[0] - gradients[1:]))
        return Quadratic(gradients[:1], (curvature + curvature.T)[None] / 2)


def find_mode_by_gradients(
    with_gradients: WithGradients, start: Floats, covariance: Floats, tolerance: float
) -> Mode:
    """For many dimensions. L-BFGS (Liu and Nocedal 1989) goes most of the way without curvature."""
    root = lower_root(covariance)

    def loss(white: Floats) -> tuple[float, Floats]:
        (value,), (gradient,) = with_gradients(start + white[None] @ root.T)
        is_finite = np.isfinite(value + gradient.sum())
        return (-value, -gradient @ root) if is_finite else (1e100, 0 * white)

    options = {"maxiter": 200, "maxcor": 20, "gtol": 0.01, "ftol": 0.0}
    white = minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options).x
    # Groups that can all move together make a direction far wider than any one coordinate.
    objective = _ByGradients(with_gradients, widest=WIDEST * len(start) ** 0.5)
    return climb(objective, start + white[None] @ root.T, tolerance, covariance).modes()[0]
