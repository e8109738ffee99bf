"""Draws of a stationary Gaussian process as functions, which can be read at any points.

A draw is a sum of cosines whose frequencies come from the kernel's spectrum (Rahimi and Recht
2007). Over the frequencies, its covariance is the kernel's exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxcal.arrays import Array, Floats

_COUNT = 256
_SMOOTHNESS = {"matern32": 1.5, "matern52": 2.5}
# Rare high frequencies make all that the data leave unknown between two rows, and rare low ones
# make a long sum. So both ends of the spectrum get more cosines, each of less weight.
_STRETCH = 3


def _squared_frequencies(kernel: str, dimension: int, chances: Floats) -> Floats:
    """Those that are exceeded with these `chances`. A Matérn kernel's spectrum is Student's."""
    if kernel not in _SMOOTHNESS:
        return special.chdtri(dimension, chances)
    smoothness = _SMOOTHNESS[kernel]
    return 2 * smoothness * (1 / special.betaincinv(smoothness, dimension / 2, chances) - 1)


class Cosines(NamedTuple):
    """Several draws, of unit variance and unit length scales, that share their frequencies."""

    frequencies: Array  # dimension × cosine
    phases: Array
    amplitudes: Array  # cosine × draw

    @classmethod
    def drawn(cls, kernel: str, dimension: int, draws: int, rng: np.random.Generator) -> "Cosines":
        even = ((np.arange(_COUNT) + rng.random(_COUNT)) / _COUNT).clip(1e-4, 1 - 1e-4)
        chances = special.expit(_STRETCH * special.logit(even))
        weights = _STRETCH * chances * (1 - chances) / (even * (1 - even))
        sizes = np.sqrt(_squared_frequencies(kernel, max(dimension, 1), chances))
        directions = rng.standard_normal((dimension, _COUNT))
        directions /= np.linalg.norm(directions, axis=0)
        phases = rng.uniform(0, 2 * np.pi, _COUNT)
        amplitudes = np.sqrt(2 * weights / _COUNT)[:, None] * rng.standard_normal((_COUNT, draws))
        return cls(sizes * directions, phases, amplitudes)

    def at(self, points: Array) -> Array:
        """Point × draw."""
        return jnp.cos(points @ self.frequencies + self.phases) @ self.amplitudes
