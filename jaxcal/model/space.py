"""The map between named values and the unconstrained coordinates that samplers work in.

Coordinates are centred and scaled by the prior, so a change of units changes nothing in them.
`xp` is NumPy on the host, or jax.numpy when gradients are needed.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcal.arrays import AnyArray, Floats
from jaxcal.model.priors import Prior, Stack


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
    def __init__(self, unknowns: Mapping[str, Prior | float]) -> None:
        self.unknowns = dict(unknowns)
        self.priors = {name: p for name, p in unknowns.items() if isinstance(p, Prior)}
        self.fixed = {name: p for name, p in unknowns.items() if not isinstance(p, Prior)}
        self.names = tuple(self.priors)
        priors = list(self.priors.values())
        marks = [_unconstrain(prior, prior.landmarks) for prior in priors]
        low, self._centre, high = np.reshape(marks, (-1, 3)).T
        self._width = (high - low) / 2
        # Priors of one form are worked out together, so that hundreds cost no more than a few.
        alike = defaultdict(list)
        for column, prior in enumerate(priors):
            alike[prior.form].append(column)
        self._stacks = [(np.array(own), Stack([priors[i] for i in own])) for own in alike.values()]
        self._order = np.argsort([column for own in alike.values() for column in own])

    def fixing(self, values: Mapping[str, float]) -> "Space":
        return Space(self.unknowns | dict(values))

    def _constrained(self, points: AnyArray, xp: Any) -> list[tuple[AnyArray, AnyArray]]:
        free = self._centre + self._width * points
        return [_constrain(stack, free[..., own], xp) for own, stack in self._stacks]

    def free_values(self, points: AnyArray, xp: Any = np) -> AnyArray:
        """The values of `names`, along the last axis."""
        parts = [value for value, _ in self._constrained(points, xp)]
        return xp.concatenate(parts, axis=-1)[..., self._order] if parts else points

    def values(self, points: AnyArray, xp: Any = np) -> dict[str, AnyArray]:
        """Every name, fixed ones too, with the shape of the points' leading axes."""
        free = xp.moveaxis(self.free_values(points, xp), -1, 0)
        columns = free.copy() if xp is np else xp.unstack(free)
        fixed = {name: xp.full(points.shape[:-1], value) for name, value in self.fixed.items()}
        return dict(zip(self.names, columns, strict=True)) | fixed

    def points(self, values: Mapping[str, ArrayLike]) -> Floats:
        free = [_unconstrain(prior, values[name]) for name, prior in self.priors.items()]
        return (np.stack(np.broadcast_arrays(*free), axis=-1) - self._centre) / self._width

    def log_slope(self, points: Floats) -> Floats:
        slopes = (slope.sum(axis=-1) for _, slope in self._constrained(points, np))
        return sum(slopes) + np.log(self._width).sum()

    def _log_priors(self, points: AnyArray, xp: Any) -> list[Any]:
        pairs = zip(self._stacks, self._constrained(points, xp), strict=True)
        with np.errstate(all="ignore"):
            return [stack.log_density(value, xp) + slope for (_, stack), (value, slope) in pairs]

    def log_prior(self, points: AnyArray, xp: Any = np) -> AnyArray:
        total = sum(part.sum(axis=-1) for part in self._log_priors(points, xp))
        return xp.where(xp.isfinite(total), total + np.log(self._width).sum(), -np.inf)

    def prior_derivatives(self, points: Floats) -> tuple[Floats, Floats]:
        """The log-prior's slope along each coordinate, and minus its second derivative."""
        step = 1e-3
        parts = self._log_priors(np.array([points - step, points, points + step]), np)
        down, level, up = np.concatenate(parts, axis=-1)[..., self._order].clip(-1e100)
        return np.nan_to_num((up - down) / (2 * step)), np.nan_to_num(
            2 * level - up - down
        ) / step**2

    def at_probabilities(self, probabilities: Floats) -> Floats:
        """The points whose prior probabilities, coordinate by coordinate, are `probabilities`."""
        columns = zip(self.priors.items(), np.moveaxis(probabilities, -1, 0), strict=True)
        return self.points(
            {name: prior.quantile(probability) for (name, prior), probability in columns}
        )

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.at_probabilities(rng.uniform(1e-9, 1 - 1e-9, (count, len(self.names))))
