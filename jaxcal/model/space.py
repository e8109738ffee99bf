"""The map between named values and the unconstrained coordinates that samplers work in.

Coordinates are centred and scaled by the prior, so a change of units changes nothing in them.
`xp` is NumPy on the host, or jax.numpy when gradients are needed.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jaxcal.arrays import AnyArray, Columns, Floats, Indices, Mask, length, spread_indices
from jaxcal.model.priors import Prior, Stack
from jaxcal.model.region import Region
from jaxcal.model.ties import Lookup, Tie

_WALL_STEP = 1e-7  # in prior widths, for the slopes of a constraint
_ANCHORS = 256  # draws, of which one is near enough to any point
_CLEAR = 0.02  # of a constraint's usual margin


def _unconstrain(prior: Prior, given: ArrayLike) -> Floats:
    value = np.asarray(given, float)
    if np.isinf(prior.low) and np.isinf(prior.high):
        return value
    above = np.log(np.maximum(value - prior.low, 1e-300)) if np.isfinite(prior.low) else 0.0
    below = np.log(np.maximum(prior.high - value, 1e-300)) if np.isfinite(prior.high) else 0.0
    return np.asarray(above - below)


def _constrain(stack: Stack, free: Any, xp: Any) -> tuple[Any, Any]:
    """The value, and the log of its slope."""
    has_low, has_high = np.isfinite(stack.low[0]), np.isfinite(stack.high[0])
    if has_low and has_high:
        rising, width = -xp.logaddexp(0.0, -free), stack.high - stack.low
        return stack.low + width * xp.exp(rising), np.log(width) + 2 * rising - free
    if has_low:
        return stack.low + xp.exp(xp.minimum(free, 300.0)), free
    if has_high:
        return stack.high - xp.exp(xp.minimum(-free, 300.0)), -free
    return free, xp.zeros_like(free)


class Space:
    """The members of `ties` are neighbours among the `unknowns`, with standard normal priors.
    The prior is cut to the `region`, if there is one."""

    def __init__(
        self,
        unknowns: Mapping[str, Prior | float],
        ties: Sequence[Tie] = (),
        region: Region | None = None,
    ) -> None:
        self.region = region
        self.unknowns = dict(unknowns)
        self.priors = {name: p for name, p in unknowns.items() if isinstance(p, Prior)}
        self.fixed = {name: p for name, p in unknowns.items() if not isinstance(p, Prior)}
        self.names = tuple(self.priors)
        self.columns = {name: column for column, name in enumerate(self.names)}
        self.ties = tuple(tie for tie in ties if tie.members[0] in self.priors)
        self.tied = {name for tie in self.ties for name in tie.members}
        priors = list(self.priors.values())
        marks = [_unconstrain(prior, prior.landmarks) for prior in priors]
        low, self._centre, high = np.reshape(marks, (-1, 3)).T
        self.widths = (high - low) / 2
        # Priors of one form are worked out together, so that hundreds cost no more than a few.
        alike = defaultdict(list)
        for column, prior in enumerate(priors):
            alike[prior.form].append(column)
        self._stacks = [(np.array(own), Stack([priors[i] for i in own])) for own in alike.values()]
        self._order = np.argsort([column for own in alike.values() for column in own])

    def fixing(self, values: Mapping[str, float]) -> "Space":
        return Space(self.unknowns | dict(values), self.ties, self.region)

    def _constrained(self, points: AnyArray, xp: Any) -> list[tuple[AnyArray, AnyArray]]:
        free = self._centre + self.widths * points
        return [_constrain(stack, free[..., own], xp) for own, stack in self._stacks]

    def _untied(self, points: AnyArray, xp: Any) -> Any:
        parts = [value for value, _ in self._constrained(points, xp)]
        return xp.concatenate(parts, axis=-1)[..., self._order] if parts else points

    def span(self, names: Sequence[str]) -> slice:
        """The coordinates of neighbouring `names`."""
        return slice(self.columns[names[0]], self.columns[names[-1]] + 1)

    def _lookup(self, values: Any) -> Lookup:
        return lambda name: (
            self.fixed[name] if name in self.fixed else values[..., self.span([name])]
        )

    def _each_tie(self, values: Any, change: Callable[[Tie, Any, Lookup], Any], xp: Any) -> Any:
        known = self._lookup(values)
        for tie in self.ties:
            own = self.span(tie.members)
            changed = change(tie, values[..., own], known)
            values = xp.concatenate(
                [values[..., : own.start], changed, values[..., own.stop :]], -1
            )
        return values

    def free_values(self, points: AnyArray, xp: Any = np) -> AnyArray:
        """The values of `names`, along the last axis."""
        with np.errstate(all="ignore"):
            untied = self._untied(points, xp)
            return self._each_tie(untied, lambda tie, *own: tie.values(*own, xp), xp)

    def values(self, points: Floats) -> Columns:
        """Every name, fixed ones too, with the shape of the points' leading axes."""
        columns = np.moveaxis(self.free_values(points), -1, 0).copy()
        fixed = {name: np.full(points.shape[:-1], value) for name, value in self.fixed.items()}
        return dict(zip(self.names, columns, strict=True)) | fixed

    def _points(self, untied: Floats) -> Floats:
        columns = zip(self.priors.values(), np.moveaxis(untied, -1, 0), strict=True)
        return (np.stack([_unconstrain(*own) for own in columns], -1) - self._centre) / self.widths

    def points(self, values: Mapping[str, ArrayLike]) -> Floats:
        free = np.stack(np.broadcast_arrays(*(values[name] for name in self.names)), axis=-1)
        return self._points(self._each_tie(free, lambda tie, *own: tie.normals(*own), np))

    def log_slope(self, points: Floats) -> Floats:
        slopes = (slope.sum(axis=-1) for _, slope in self._constrained(points, np))
        return sum(slopes) + np.log(self.widths).sum()

    def _log_priors(self, points: AnyArray, xp: Any) -> list[Any]:
        pairs = zip(self._stacks, self._constrained(points, xp), strict=True)
        with np.errstate(all="ignore"):
            return [stack.log_density(value, xp) + slope for (_, stack), (value, slope) in pairs]

    def untied_log_prior(self, points: AnyArray, xp: Any = np) -> AnyArray:
        """As if the members of ties were standard normals."""
        total = sum(part.sum(axis=-1) for part in self._log_priors(points, xp))
        return total + np.log(self.widths).sum()

    def log_prior(self, points: AnyArray, xp: Any = np) -> AnyArray:
        """In compiled code it has no walls, so the caller must keep inside them."""
        total: Any = self.untied_log_prior(points, xp)
        untied = self._untied(points, xp) if self.ties else points
        with np.errstate(all="ignore"):
            for tie in self.ties:
                own = untied[..., self.span(tie.members)]
                total = total + tie.log_correction(own, self._lookup(untied), xp)
        if self.region:
            total = total - self.region.log_mass
        if self.region and xp is np:
            total = np.where(self.is_inside(np.asarray(points)), total, -np.inf)
        return xp.where(xp.isfinite(total), total, -np.inf)

    def _margins(self, points: Floats) -> Floats:
        assert self.region is not None
        return self.region.constraints.margins(self.values(points))

    def is_inside(self, points: Floats) -> Mask:
        """Whether the constraints hold."""
        if self.region is None:
            return np.ones(points.shape[:-1], bool)
        return self.region.constraints.hold(self.values(points))

    def log_barrier(self, points: Floats) -> Floats | float:
        """What a climb adds to a log-density, so as to keep off the walls."""
        return self.region.log_barrier(self._margins(points)) if self.region else 0.0

    def walls(self, points: Floats) -> tuple[Floats, Floats]:
        """Point × margin: its size. And point × coordinate × margin: its slopes."""
        size = points.shape[1]
        margins = self._margins(points[:, None] + _WALL_STEP * np.eye(size + 1, size, -1))
        slopes = (margins[:, 1:] - margins[:, :1]).clip(-1e100, 1e100) / _WALL_STEP
        return margins[:, 0], slopes

    def barrier_derivatives(self, points: Floats) -> tuple[Floats, Floats]:
        """The gradient of `log_barrier`, and minus its Hessian if the walls were flat."""
        if self.region is None:
            return np.zeros(()), np.zeros(())
        margins, slopes = self.walls(points)
        near = 1 / np.maximum(margins, 1e-100)
        far = 1 / np.maximum(margins + self.region.usual_margins, 1e-100)
        gradients = (slopes @ (near - far)[..., None])[..., 0]
        return gradients, slopes * (near**2 - far**2)[:, None] @ slopes.mT

    def _from_region(self, points: Floats, chosen: Indices) -> Floats:
        """The `points`, with their θ from the `chosen` draws of the region."""
        assert self.region is not None
        drawn = {name: values[chosen] for name, values in self.region.draws.items()}
        return self.points(self.values(points) | drawn)

    def redrawn_inside(self, points: Floats, rng: np.random.Generator) -> Floats:
        """With a draw from the prior in place of each that is outside the constraints."""
        if self.region is None or not (is_outside := ~self.is_inside(points)).any():
            return points
        chosen = rng.integers(length(self.region.draws), size=is_outside.sum())
        points = points.copy()
        points[is_outside] = self._from_region(points[is_outside], chosen)
        return points

    def well_inside(self, points: Floats) -> Floats:
        """With each that is outside the constraints, or at a wall, moved straight towards a near
        draw from the prior until it is clear of them."""
        if (region := self.region) is None:
            return points
        chosen = spread_indices(length(region.draws), _ANCHORS)
        anchors = self._from_region(np.tile(points[0], (len(chosen), 1)), chosen)
        anchors = anchors[np.argsort(self.log_barrier(anchors))[len(anchors) // 2 :]]
        anchors = anchors[cdist(points, anchors).argmin(axis=1)]
        moved = points.copy()
        for share in np.linspace(0, 1, 33)[1:]:
            is_near = (self._margins(moved) < _CLEAR * region.usual_margins).any(axis=1)
            moved[is_near] = (points + share * (anchors - points))[is_near]
        return moved

    def prior_derivatives(self, points: Floats) -> tuple[Floats, Floats]:
        """The untied log-prior's slope along each coordinate, and minus its second derivative."""
        step = 1e-3
        parts = self._log_priors(np.array([points - step, points, points + step]), np)
        down, level, up = np.concatenate(parts, axis=-1)[..., self._order].clip(-1e100)
        return np.nan_to_num((up - down) / (2 * step)), np.nan_to_num(
            2 * level - up - down
        ) / step**2

    def at_probabilities(self, probabilities: Floats) -> Floats:
        """The points whose prior probabilities, coordinate by coordinate, are `probabilities`,
        whatever the constraints."""
        columns = zip(self.priors.values(), np.moveaxis(probabilities, -1, 0), strict=True)
        untied = np.stack([prior.quantile(probability) for prior, probability in columns], -1)
        with np.errstate(all="ignore"):
            return self._points(self._each_tie(untied, lambda tie, *own: tie.from_prior(*own), np))

    def probability_below(self, name: str, value: float) -> float:
        """Under the prior of one that is not tied."""
        if self.region and name in self.region.draws:
            return float(np.mean(self.region.draws[name] <= value))
        return float(self.priors[name].cdf(value))

    def quantiles(self, probabilities: Sequence[float]) -> Columns:
        """Of each name's own prior. Under a tie or constraints they come from a sample."""
        sampled = self.names if self.region else self.tied
        drawn = self.values(self.sample(np.random.default_rng(0), 4000)) if sampled else {}
        return {
            name: np.quantile(drawn[name], probabilities)
            if name in sampled
            else prior.quantile(probabilities)
            for name, prior in self.priors.items()
        }

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        probabilities = rng.uniform(1e-9, 1 - 1e-9, (count, len(self.names)))
        return self.redrawn_inside(self.at_probabilities(probabilities), rng)
