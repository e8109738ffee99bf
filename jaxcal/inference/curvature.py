"""Climb any log-density, with its curvature from differences of its values or of its gradients."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from jaxcal.arrays import Floats, Indices
from jaxcal.inference.mode import TOLERANCE, WIDEST, Mode, Objective, Quadratic, climb, lower_root
from jaxcal.inference.target import LogDensity, WithGradients

STEP = 0.03  # in posterior sd: far above rounding errors, and far below any change of curvature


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

    `roughness` is the function's numerical noise. The `step` of the differences is lengthened until
    that spoils only a twentieth of a second difference.
    """
    step = float(np.clip(np.sqrt(50 * roughness), step, 1.5))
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
