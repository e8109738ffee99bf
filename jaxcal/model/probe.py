"""What a prediction is asked about: weighted sums of new rows. A single row is a sum of one."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcal.arrays import Array, pad_rows
from jaxcal.gp.designs import merge_neighbours
from jaxcal.model.model import Rows

# A longer sum is taken over centroids of neighbouring inputs, which keeps its cost linear.
EXACT_ROWS = 1024


class Weighted(NamedTuple):
    points: Array  # sum × row × ...
    weights: Array  # sum × row; zero where a short sum is padded


class Probe(NamedTuple):
    emulator: Weighted | None
    discrepancy: Weighted | None
    noise: Weighted | None  # days, and the level
    squares: Array  # sum × (rows, level², known variance), from which white noise follows

    def padded(self, length: int) -> "Probe":
        """With spare sums at the end, which come after all others in time."""
        probe = jax.tree.map(lambda array: pad_rows(array, length), self)
        if probe.noise is not None:
            probe.noise.points[len(self.squares) :] = probe.noise.points.max() + 1
        return probe

    def white_variance(self, hyper: dict[str, Array]) -> Array:
        relative = hyper.get("noise_relative_sd", 0.0) ** 2 * self.squares[..., 1]
        return hyper["noise_sd"] ** 2 * self.squares[..., 0] + relative + self.squares[..., 2]


def _stacked(sums: Sequence[tuple[Array, Array]]) -> Weighted:
    length = max(len(weights) for _, weights in sums)
    return Weighted(
        np.array([pad_rows(points, length) for points, _ in sums]),
        np.array([np.pad(weights, (0, length - len(weights))) for _, weights in sums]),
    )


def probe_of(rows: Rows, groups: Sequence[Array] | None) -> Probe:
    """Of each row alone, or of the plain sums over `groups` of rows in time order."""
    ones = np.ones(len(rows.known_variance))

    def part(points: Array, weights: Array, merge: bool) -> Weighted | None:
        if points is None:
            return None
        if groups is None:
            return Weighted(points[:, None], weights[:, None])
        limit = EXACT_ROWS if merge else len(ones)
        return _stacked([merge_neighbours(points[g], weights[g], limit) for g in groups])

    level = 0 * ones if rows.level is None else rows.level
    squares = np.column_stack([ones, level**2, rows.known_variance])
    return Probe(
        part(rows.emulator_x, rows.emulator_scale, merge=True),
        part(rows.discrepancy_x, ones, merge=True),
        part(rows.days, level, merge=False),
        squares if groups is None else np.array([squares[g].sum(axis=0) for g in groups]),
    )
