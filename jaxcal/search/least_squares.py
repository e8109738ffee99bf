"""Search θ globally by least squares, which is cheap, to start and steer the costly stages."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from jaxcal.arrays import Floats, Indices, Mask
from jaxcal.errors import InputError
from jaxcal.inference.mode import Climbs, Mode, Objective, Quadratic, climb, distinct
from jaxcal.model.space import Space
from jaxcal.plan import Breadth
from jaxcal.search.misfit import Misfit, Outputs

_APART = 0.05  # in prior widths: starts closer than this would climb the same hill
_LEAST_SCAN = 16  # points along a prior: fewer would step over any hill worth the name
_FARTHEST_SWAP = 6.0  # in prior widths: two parameters farther apart are not alike
_TOLERANCE = 1e-5  # in log-density
_PATIENCE = 25  # steps, after which only the climbs that can still win go on


def ranked_points(misfit: Misfit, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube over the priors, best first, without the points where the code fails."""
    space = misfit.space
    points = space.at_probabilities(qmc.LatinHypercube(len(space.names), rng=rng).random(count))
    points = space.redrawn_inside(points, rng)
    if not np.isfinite(values := misfit(points)).any():
        raise InputError(
            "The simulator gave NaN or infinity at every θ tried from the priors. "
            "Check its inputs, and bound the priors to where it is defined."
        )
    return points[np.argsort(-values)[: np.isfinite(values).sum()]]


def scattered(ranked: Floats, count: int) -> Floats:
    """The best point, then those of the better half that are farthest from the ones before."""
    better = ranked[: max(len(ranked) // 2, 1)]
    chosen = [ranked[0]]
    gaps = np.full(len(better), np.inf)
    for _ in range(min(count, len(better)) - 1):
        gaps = np.minimum(gaps, np.linalg.norm(better - chosen[-1], axis=1))
        chosen.append(better[gaps.argmax()])
    return np.array(chosen)


def starting_points(ranked: Floats, count: int) -> Floats:
    """Half are the best, for a narrow hill. Half are scattered, for one that starts low."""
    chosen = list(scattered(ranked, (count + 1) // 2))
    rest = ranked
    latest = chosen[0]
    while len(chosen) < count and len(rest := rest[np.abs(rest - latest).max(axis=1) > _APART]):
        chosen.append(latest := rest[0])
    return np.array(chosen)


def scatter_near(misfit: Misfit, point: Floats, reach: Floats) -> float:
    """The size of the code's numerical noise: rounding, single precision or a solver's tolerance.

    Fourth differences along a line cancel what is smooth (Moré and Wild 2011). The line grows
    from `reach` until the outputs change at most steps, since rounding hides smaller ones.
    """
    while True:
        with np.errstate(all="ignore"):
            outputs = misfit.residuals(point + np.outer(np.linspace(-1, 1, 7), reach))
            outputs = outputs[:, np.isfinite(outputs).all(axis=0)]
            changing = (np.diff(outputs, axis=0) != 0).mean(axis=0)
            if changing.any() and changing[changing > 0].mean() > 0.6:
                return float(np.sqrt(np.mean(np.diff(outputs, 4, axis=0) ** 2) / 70))
        if np.abs(reach).max() > 0.1:
            return 0.0
        reach = 5 * reach


def difference_step(scatter: float, misfit: Misfit) -> float:
    """Balances a forward difference's noise against its bias (Gill, Murray and Wright 1981)."""
    size = np.sqrt(np.mean(misfit.sizes**2)) + 1e-300
    return float(np.clip(np.sqrt(scatter / size), 1e-7, 0.05))


@dataclass
class _GaussNewton(Objective):
    misfit: Misfit
    step: float

    most_steps = 400

    def heights(self, points: Floats, live: Indices) -> Floats:
        return self.misfit(points.reshape(-1, points.shape[-1])).reshape(points.shape[:2])

    def quadratic(self, points: Floats, covariances: Floats, live: Indices) -> Quadratic:
        gradients, curvatures = self.misfit.linearised(points, self.step)
        prior_slopes, prior_curvatures = self.misfit.space.prior_derivatives(points)
        weight = self.misfit.prior_weight
        diagonal = np.maximum(weight * prior_curvatures, 0)[:, :, None] * np.eye(points.shape[1])
        barrier_slopes, barrier_curvatures = self.misfit.space.barrier_derivatives(points)
        return Quadratic(
            gradients + weight * (prior_slopes + barrier_slopes),
            curvatures + diagonal + weight * barrier_curvatures,
        )

    def are_futile(self, climbs: Climbs, live: Indices, gains: Floats, steps: int) -> Mask:
        """A climb that has come within one sd of a higher one would only follow it."""
        heights = climbs.heights
        if len(heights) == 1:
            return np.zeros(1, bool)
        gaps = climbs.points[None] - climbs.points[live, None]
        in_sds = (gaps @ np.linalg.pinv(climbs.covariances[live], 1e-30, True) * gaps).sum(axis=2)
        is_near = (in_sds < 1) & (abs(gaps).max(axis=2) < _APART)
        follows = (is_near & (heights > heights[live, None])).any(axis=1)
        is_hopeless = heights[live] + 10 * self.most_steps * gains < heights.max()
        heights[live[follows]] = -np.inf
        return follows | (is_hopeless & (steps > _PATIENCE))


def descend(
    misfit: Misfit, starts: Floats, step: float, tolerance: float = _TOLERANCE
) -> list[Mode]:
    """The distinct fits below the `starts`, best first. `step` is that of the differences."""
    return distinct(climb(_GaussNewton(misfit, step), starts, tolerance).modes())


def _scanned(misfit: Misfit, point: Floats, breadth: Breadth, rng: np.random.Generator) -> Floats:
    """The highest other peaks along each parameter's prior, with the rest held at `point`.

    With the rest already fitted, a narrow hill stands out that random points would overlook.
    """
    size = len(point)
    if (count := breadth.points // size) < _LEAST_SCAN:
        return np.zeros((0, size))
    # Denser towards the ends, where a prior that is far too wide leaves the answer.
    places = (1 - np.cos(np.pi * (np.arange(count) + rng.uniform(0.2, 0.8)) / count)) / 2
    marks = misfit.space.at_probabilities(np.tile(places[:, None], size))
    lines = np.where(np.eye(size, dtype=bool)[:, None], marks, point)
    heights = misfit(lines.reshape(-1, size)).reshape(size, count)
    walls = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_own = abs(np.arange(count) + 0.5 - (marks < point).sum(axis=0)[:, None]) < 1
    is_peak = (heights > walls[:, :-2]) & (heights >= walls[:, 2:]) & ~is_own
    return lines[is_peak][np.argsort(-heights[is_peak])[: max(breadth.starts // 4, 2)]]


def _swapped(misfit: Misfit, point: Floats, breadth: Breadth) -> Floats:
    """The best of the points at which two parameters have each other's values.

    Like terms, as two rates or two periods, can each settle on the other's part of the data.
    """
    space = misfit.space
    (first, second) = np.triu_indices(len(point), 1)
    if not 0 < len(first) <= breadth.points:
        return np.zeros((0, len(point)))
    values = np.tile(space.free_values(point), (len(first), 1))
    pairs = np.arange(len(first))
    values[pairs, first], values[pairs, second] = values[pairs, second], values[pairs, first]
    points = space.points(dict(zip(space.names, values.T, strict=True)))
    points = points[abs(points - point).max(axis=1) < _FARTHEST_SWAP]
    return points[np.argsort(-misfit(points))[: breadth.starts // 8 + 1]] if len(points) else points


def search(misfit: Misfit, breadth: Breadth, rng: np.random.Generator) -> tuple[list[Mode], float]:
    """The distinct local fits, best first; and the code's numerical noise at the best, as a
    share of the residuals there."""
    ranked = ranked_points(misfit, breadth.points, rng)
    even = misfit.standardised(ranked[0])
    step = difference_step(scatter_near(even, ranked[0], np.full(ranked.shape[1], 1e-7)), even)
    fits = descend(misfit, starting_points(ranked, breadth.starts), step)
    best = fits[0].point
    further = np.vstack([_scanned(misfit, best, breadth, rng), _swapped(misfit, best, breadth)])
    if len(further):
        fits = distinct(fits + descend(misfit, further, step))
    # An adaptive solver is smooth between its jumps, which only a longer line crosses.
    variances, axes = np.linalg.eigh(fits[0].covariance)
    reach = 0.1 * axes @ np.sqrt(variances.clip(1e-18, 1e-2) / len(variances))
    return fits, scatter_near(misfit.standardised(fits[0].point), fits[0].point, reach)


def slopes(space: Space, outputs: Outputs, point: Floats, step: float) -> Floats:
    """Row × parameter: the outputs' derivatives in the unconstrained coordinates."""
    steps = max(step, 1e-4) * np.eye(len(point))
    offsets = np.vstack([steps, -steps])
    offsets *= space.is_inside(point + offsets)[:, None]  # at a wall the difference is one-sided
    up, down = np.split(outputs(space.values(point + offsets)), 2)
    return (up - down).T / np.maximum(np.ptp(offsets, axis=0), 1e-300)
