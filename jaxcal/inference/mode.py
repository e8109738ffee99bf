"""How to climb to a mode: Newton's steps, damped as by Levenberg and Marquardt.

Least squares, the optima of groups and the whole posterior differ only in where their slope and
curvature come from. Coordinates are those in which the prior has about unit width.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices, Mask

WIDEST = 3.0  # in prior widths: no standard deviation is taken to exceed it, however flat the top
MINOR_MASS = 0.01  # leaving out a mode with less moves a 5 % quantile by a tenth of an sd
NEGLIGIBLE_MASS = 1e-6  # Laplace's estimate of a mode's mass is rough, but not that rough
APART = 2.0  # in sd: closer modes cannot be told from one
# In log-density: one fit is clearly better than another; and better than an approximation can err.
CLEARLY_HIGHER = 1.0
FAR_HIGHER = 10.0
TOLERANCE = 0.01  # in log-density: a seventh of an sd from the top
LOOSE_TOLERANCE = 0.1  # where a later stage finds the rest of the way more cheaply
WITHIN_AN_SD = 0.5  # in log-density: near enough to count as the top
LONGEST_STEP = 1.5  # in prior widths: beyond it a quadratic says nothing
# Each step tries these together: a factor on the last damping, and one on the step that it gives.
_TRIALS = np.array([[0.03, 1.0], [0.3, 1.8], [3.0, 0.5]])


class Mode(NamedTuple):
    point: Floats
    log_density: float
    covariance: Floats
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.log_density + 0.5 * np.linalg.slogdet(self.covariance)[1]

    def holds(self, point: Floats, log_density: float) -> bool:
        """Whether a climb from this point, which has this height, would end here."""
        gap = point - self.point
        is_near = gap @ np.linalg.lstsq(self.covariance, gap)[0] < APART**2
        return bool(self.converged and is_near and log_density < self.log_density + WITHIN_AN_SD)

    def given(self, shared: int) -> "Mode":
        """Of the other coordinates, with the first `shared` held at the mode."""
        root = lower_root(self.covariance)[shared:, shared:]
        return self._replace(point=self.point[shared:], covariance=root @ root.T)


def lower_root(covariance: Floats) -> Floats:
    """A Cholesky factor, even of a matrix that rounding has made singular."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-30))
    return np.linalg.qr(root.T).R.T


class Quadratic(NamedTuple):
    """A log-density near each of several points."""

    gradients: Floats
    curvatures: Floats  # minus the Hessians
    is_rough: Mask | bool = False  # it is worth taking again, now that the scale is better known


class Climbs(NamedTuple):
    """Several at once, along the first axis."""

    points: Floats
    heights: Floats
    covariances: Floats
    is_top: Mask

    def modes(self) -> list[Mode]:
        heights, converged = self.heights.tolist(), self.is_top.tolist()
        return list(map(Mode, self.points, heights, self.covariances, converged))


class Objective(ABC):
    """A log-density. `live` numbers the climbs that the points of a call belong to."""

    most_steps = 60  # ten suffice near a mode; the rest follow a curved ridge
    widest = WIDEST

    @abstractmethod
    def heights(self, points: Floats, live: Indices) -> Floats:
        """Of points that have the axes climb × trial × coordinate."""

    @abstractmethod
    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        """`covariances` are the best guesses so far."""

    def are_futile(self, climbs: Climbs, live: Indices, gains: Floats, steps: int) -> Mask | bool:
        """Which of the `live` climbs to give up, after so many `steps` and their last `gains`."""
        return False


def _trial_points(
    points: Floats, slopes: Floats, sizes: Floats, axes: Floats, dampings: Floats
) -> Floats:
    """`slopes` and `sizes` are along the `axes` of the curvature."""
    along = slopes[:, None] / (sizes[:, None] + dampings[..., None]) * _TRIALS[:, 1:]
    steps = along @ axes.mT
    longest = np.abs(steps).max(axis=2, keepdims=True)
    return points[:, None] + steps / np.maximum(longest / LONGEST_STEP, 1)


def climb(
    objective: Objective, starts: Floats, tolerance: float, covariance: Floats | None = None
) -> Climbs:
    """From all `starts`, each until a full step would gain less than `tolerance` in log-density."""
    count, size = starts.shape
    heights = np.array(objective.heights(starts[:, None], np.arange(count))[:, 0])
    guesses = np.tile(0.05**2 * np.eye(size) if covariance is None else covariance, (count, 1, 1))
    climbs = Climbs(np.array(starts, float), heights, guesses, np.zeros(count, bool))
    dampings = np.ones(count)
    live = np.flatnonzero(np.isfinite(heights))
    for step in range(objective.most_steps):
        if not len(live):
            break
        points = climbs.points[live]
        gradients, curvatures, is_rough = objective.quadratic(points, guesses[live], live)
        signed_sizes, axes = np.linalg.eigh(np.nan_to_num(curvatures))
        sizes = np.maximum(abs(signed_sizes), 1e-9)
        slopes = (np.nan_to_num(gradients)[:, None] @ axes)[:, 0]
        expected_gains = (slopes**2 / sizes).sum(axis=1) / 2
        guesses[live] = axes / np.maximum(sizes, objective.widest**-2)[:, None] @ axes.mT
        is_concave = signed_sizes[:, 0] > -1e-3 - 1e-12 * sizes.max(axis=1)
        climbs.is_top[live] = (expected_gains < WITHIN_AN_SD) & is_concave

        gains = np.zeros(len(live))
        trying = np.flatnonzero(expected_gains > tolerance)
        while len(trying):
            numbers = live[trying]
            tried = dampings[numbers, None] * _TRIALS[:, 0]
            trials = _trial_points(
                points[trying], slopes[trying], sizes[trying], axes[trying], tried
            )
            found = objective.heights(trials, numbers)
            best = np.arange(len(numbers)), found.argmax(axis=1)
            gains[trying] = np.maximum(found[best] - heights[numbers], 0)
            has_risen = gains[trying] > 0
            climbs.points[numbers[has_risen]] = trials[best][has_risen]
            heights[numbers] += gains[trying]
            heavier = 100 * np.maximum(tried[:, -1], sizes[trying].min(axis=1))
            dampings[numbers] = np.where(has_risen, tried[best], heavier)
            trying = trying[~has_risen & (heavier < 1e4 * sizes[trying].max(axis=1))]
        goes_on = (gains > 0.01 * tolerance) | is_rough
        live = live[goes_on & ~np.asarray(objective.are_futile(climbs, live, gains, step))]
    return climbs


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
