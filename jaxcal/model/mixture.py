"""Mixtures of normals: the predictive distribution, with one component for each draw."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxcal.arrays import Array


class Mixture(NamedTuple):
    means: Array  # component × quantity
    variances: Array
    weights: Array

    @classmethod
    def even(cls, means: Array, variances: Array) -> "Mixture":
        return cls(means, np.maximum(variances, 1e-300), np.full(len(means), 1 / len(means)))

    def mean(self) -> Array:
        return self.weights @ self.means

    def between(self) -> Array:
        """The variance of the components' means."""
        return self.weights @ (self.means - self.mean()) ** 2

    def sd(self) -> Array:
        return np.sqrt(self.between() + self.weights @ self.variances)

    def cdf(self, values: Array) -> Array:
        return self.weights @ ndtr((values - self.means) / np.sqrt(self.variances))

    def quantile(self, level: float) -> Array:
        """By Newton's method, inside a bracket that bisection falls back on."""
        sds, scale = np.sqrt(self.variances), self.sd()
        ends = self.means + ndtri(level) * sds
        low, high = ends.min(axis=0), ends.max(axis=0)
        value = np.clip(self.mean() + ndtri(level) * scale, low, high)
        live = np.arange(len(value))
        for _ in range(60):
            here, z = value[live], (value[live] - self.means[:, live]) / sds[:, live]
            excess = self.weights @ ndtr(z) - level
            low[live] = np.where(excess < 0, here, low[live])
            high[live] = np.where(excess > 0, here, high[live])
            with np.errstate(all="ignore"):
                density = self.weights @ (np.exp(-0.5 * z * z) / sds[:, live]) / np.sqrt(2 * np.pi)
                newton = here - excess / density
            inside = (newton >= low[live]) & (newton <= high[live])
            value[live] = np.where(inside, newton, (low[live] + high[live]) / 2)
            live = live[np.abs(value[live] - here) > np.where(inside, 1e-4, 1e-9) * scale[live]]
            if not len(live):
                break
        return value

    def crps(self, observed: Array) -> Array:
        """The continuous ranked probability score (Grimit et al. 2006)."""

        def distance(gap: Array, variance: Array) -> Array:
            sd = np.sqrt(variance)
            z = gap / sd
            return gap * (2 * ndtr(z) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z)

        within = sum(
            weight * (self.weights @ distance(mean - self.means, variance + self.variances))
            for mean, variance, weight in zip(*self, strict=True)
        )
        return self.weights @ distance(observed - self.means, self.variances) - 0.5 * within
