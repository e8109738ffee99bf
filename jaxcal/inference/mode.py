"""Newton's method on finite differences: no gradients, and every step is one batch of points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.target import LogDensity

WIDEST = 3.0  # in prior widths: no standard deviation is taken to exceed it, however flat the top
STEP = 0.03  # in posterior sd: far above rounding errors, and far below any change of curvature
TOLERANCE = 0.01  # in log-density: a seventh of an sd from the top

_LONGEST_STEP = 1.5  # in prior widths: beyond it a quadratic says nothing
_CURVATURE_ERROR = 0.05  # the share of a second difference that a rough function may spoil
_ITERATIONS = 60  # ten suffice near a mode; the rest follow a curved ridge


class Mode(NamedTuple):
    point: Floats
    log_density: float
    covariance: Floats
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.log_density + 0.5 * np.linalg.slogdet(self.covariance)[1]

    def given(self, shared: int) -> "Mode":
        """Of the other coordinates, with the first `shared` held at the mode."""
        root = _lower_root(self.covariance)[shared:, shared:]
        return self._replace(point=self.point[shared:], covariance=root @ root.T)


def _derivatives(
    function: LogDensity, point: Floats, axes: Floats, step: float
) -> tuple[float, Floats, Floats]:
    """Value, gradient and minus the Hessian, along the columns of `axes`."""
    size = len(point)
    first, second = np.triu_indices(size, 1)
    steps = step * axes.T
    offsets = np.vstack([np.zeros(size), steps, -steps, steps[first] + steps[second]])
    values = function(point + offsets)
    centre, up, down, pairs = np.split(values, [1, 1 + size, 1 + 2 * size])
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down - 2 * centre)
        hessian[first, second] = hessian[second, first] = pairs - up[first] - up[second] + centre
        return float(centre[0]), (up - down) / (2 * step), -hessian / step**2


def _lower_root(covariance: Floats) -> Floats:
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-30))
    # Lower triangular, so that a step in a later coordinate leaves the earlier ones alone.
    return np.linalg.qr(root.T).R.T


def find_mode(
    function: LogDensity,
    start: Floats,
    *,
    covariance: Floats | None = None,
    tolerance: float = TOLERANCE,
    step: float = STEP,
    roughness: float = 0.0,
) -> Mode:
    """Climb until a Newton step would gain less than `tolerance` in log-density.

    `roughness` is the function's numerical noise, for which the `step` of the differences is
    lengthened.
    """
    step = float(np.clip(np.sqrt(2.5 * roughness / _CURVATURE_ERROR), step, _LONGEST_STEP))
    tolerance = max(tolerance, len(start) * (roughness / step) ** 2)
    point = np.array(start, dtype=float)
    axes = 0.05 * np.eye(len(point)) if covariance is None else _lower_root(covariance)
    value, converged = -np.inf, False
    for _ in range(_ITERATIONS):
        value, gradient, curvature = _derivatives(function, point, axes, step)
        if not np.isfinite(value):
            break
        if not np.isfinite(curvature).all():
            axes = 0.2 * axes
            continue
        curvatures, directions = np.linalg.eigh(curvature + axes.T @ axes / WIDEST**2)
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        root = axes @ directions / np.sqrt(sizes)
        spreads, principal = np.linalg.eigh(root @ root.T)
        axes = _lower_root((principal * np.minimum(spreads, WIDEST**2)) @ principal.T)
        slope = directions.T @ gradient / np.sqrt(sizes)
        well_scaled = sizes.max() < 50
        if 0.5 * slope @ slope < tolerance and well_scaled:
            converged = bool(curvatures.min() > 0)
            break
        better = _search(function, point, value - 3 * roughness, root @ slope)
        if better is None and well_scaled:
            converged = bool(0.5 * slope @ slope < 0.5 and curvatures.min() > 0)
            break
        point, value = better or (point, value)
    return Mode(point, value, axes @ axes.T, converged)


def _search(
    function: LogDensity, point: Floats, value: float, step: Floats
) -> tuple[Floats, float] | None:
    step = step * min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300))
    for lengths in ([1.0, 1.8], [0.5, 0.2], [0.05, 0.005]):
        trials = point + np.outer(lengths, step)
        values = function(trials)
        if values.max() > value:
            return trials[values.argmax()], float(values.max())
    return None


def distinct(modes: Sequence[Mode], first: Mode | None = None) -> list[Mode]:
    """The finite ones, highest first, without those that lie inside an earlier one.

    `first` comes before them all, however high it is.
    """
    kept = [first] if first else []
    for mode in sorted(modes, key=lambda mode: -mode.log_density):
        gaps = ((mode.point - other.point, other.covariance) for other in kept)
        if np.isfinite(mode.log_density) and all(
            gap @ np.linalg.lstsq(covariance, gap)[0] > 1 for gap, covariance in gaps
        ):
            kept.append(mode)
    return kept
