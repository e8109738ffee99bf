"""Array types, and helpers that need only NumPy."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A NumPy array, a JAX array or a tracer: most numerical functions here accept all three.
Array: TypeAlias = Any
Columns: TypeAlias = dict[str, Array]


class UnitBox(NamedTuple):
    """The affine map that takes a reference range to [0, 1], column by column."""

    low: Array
    width: Array

    @classmethod
    def around(cls, points: Array) -> "UnitBox":
        width = np.ptp(points, axis=0)
        return cls(points.min(axis=0), np.where(width > 0, width, 1.0))

    def to_unit(self, points: Array) -> Array:
        return (points - self.low) / self.width

    def from_unit(self, points: Array) -> Array:
        return self.low + points * self.width


def pad_rows(array: Array, length: int) -> Array:
    """Repeat the last row up to `length`, so that one compiled shape serves every batch."""
    return array[np.minimum(np.arange(length), len(array) - 1)]


def spread_indices(count: int, limit: int) -> Array:
    """At most `limit` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def normalised(log_weights: Array) -> Array:
    """Weights that sum to one along the last axis."""
    weights = np.exp(log_weights - np.max(log_weights, axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)
