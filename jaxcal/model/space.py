"""The map between named values and the unconstrained coordinates that samplers work in.

Coordinates are centred and scaled by the prior, so a change of units changes nothing in them.
`xp` is NumPy on the host, or jax.numpy when gradients are needed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcal.arrays import AnyArray, Floats
from jaxcal.model.priors import Prior


def _unconstrain(prior: Prior, given: ArrayLike) -> Floats:
    value = np.asarray(given, float)
    if np.isinf(prior.low) and np.isinf(prior.high):
        return value
    above = np.log(np.maximum(value - prior.low, 1e-300)) if np.isfinite(prior.low) else 0.0
    below = np.log(np.maximum(prior.high - value, 1e-300)) if np.isfinite(prior.high) else 0.0
    return np.asarray(above - below)


def _constrain(prior: Prior, free: Any, xp: Any) -> tuple[Any, Any]:
    """The value, and the log of its slope."""
    if np.isfinite(prior.low) and np.isfinite(prior.high):
        rising, falling = -xp.logaddexp(0.0, -free), -xp.logaddexp(0.0, free)
        width = prior.high - prior.low
        return prior.low + width * xp.exp(rising), np.log(width) + rising + falling
    if np.isfinite(prior.low):
        return prior.low + xp.exp(xp.minimum(free, 300.0)), free
    if np.isfinite(prior.high):
        return prior.high - xp.exp(xp.minimum(-free, 300.0)), -free
    return free, xp.zeros_like(free)


class Space:
    def __init__(self, unknowns: Mapping[str, Prior | float]) -> None:
        self.unknowns = dict(unknowns)
        self.priors = {name: p for name, p in unknowns.items() if isinstance(p, Prior)}
        self.fixed = {name: p for name, p in unknowns.items() if not isinstance(p, Prior)}
        self.names = tuple(self.priors)
        marks = [_unconstrain(p, p.quantile([0.16, 0.5, 0.84])) for p in self.priors.values()]
        low, self._centre, high = np.reshape(marks, (-1, 3)).T
        self._width = (high - low) / 2

    def fixing(self, values: Mapping[str, float]) -> "Space":
        return Space(self.unknowns | dict(values))

    def _constrained(self, points: AnyArray, xp: Any) -> list[tuple[AnyArray, AnyArray]]:
        free = self._centre + self._width * points
        return [_constrain(p, free[..., i], xp) for i, p in enumerate(self.priors.values())]

    def values(self, points: AnyArray, xp: Any = np) -> dict[str, AnyArray]:
        """Every name, fixed ones too, with the shape of the points' leading axes."""
        free = zip(self.names, self._constrained(points, xp), strict=True)
        fixed = {name: xp.full(points.shape[:-1], value) for name, value in self.fixed.items()}
        return {name: value for name, (value, _) in free} | fixed

    def free_values(self, points: Floats) -> Floats:
        return np.stack([value for value, _ in self._constrained(points, np)], axis=-1)

    def points(self, values: Mapping[str, ArrayLike]) -> Floats:
        free = [_unconstrain(prior, values[name]) for name, prior in self.priors.items()]
        return (np.stack(np.broadcast_arrays(*free), axis=-1) - self._centre) / self._width

    def log_slope(self, points: AnyArray, xp: Any = np) -> AnyArray:
        return sum(slope for _, slope in self._constrained(points, xp)) + np.log(self._width).sum()

    def log_prior(self, points: AnyArray, xp: Any = np) -> AnyArray:
        pairs = zip(self.priors.values(), self._constrained(points, xp), strict=True)
        with np.errstate(all="ignore"):
            total = sum(prior.log_density(value, xp) + slope for prior, (value, slope) in pairs)
        return xp.where(xp.isfinite(total), total + np.log(self._width).sum(), -np.inf)

    def at_probabilities(self, probabilities: Floats) -> Floats:
        """The points whose prior probabilities, coordinate by coordinate, are `probabilities`."""
        columns = zip(self.priors.items(), np.moveaxis(probabilities, -1, 0), strict=True)
        return self.points(
            {name: prior.quantile(probability) for (name, prior), probability in columns}
        )

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.at_probabilities(rng.uniform(1e-9, 1 - 1e-9, (count, len(self.names))))
