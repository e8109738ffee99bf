"""Mixtures of normals: the predictive distribution, with one component for each draw."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxcal.arrays import Floats


class Mixture(NamedTuple):
    means: Floats  # component × quantity
    variances: Floats
    weights: Floats

    @classmethod
    def even(cls, means: Floats, variances: Floats) -> "Mixture":
        return cls(means, np.maximum(variances, 1e-300), np.full(len(means), 1 / len(means)))

    def mean(self) -> Floats:
        return self.weights @ self.means

    def between(self) -> Floats:
        """The variance of the components' means."""
        return self.weights @ (self.means - self.mean()) ** 2

    def sd(self) -> Floats:
        return np.sqrt(self.between() + self.weights @ self.variances)

    def cdf(self, values: Floats) -> Floats:
        return self.weights @ ndtr((values - self.means) / np.sqrt(self.variances))

    def quantile(self, probability: float) -> Floats:
        """By Newton's method, inside a bracket that bisection falls back on."""
        sds, scale = np.sqrt(self.variances), self.sd()
        ends = self.means + ndtri(probability) * sds
        low, high = ends.min(axis=0), ends.max(axis=0)
        value = np.clip(self.mean() + ndtri(probability) * scale, low, high)
        live = np.arange(len(value))
        for _ in range(60):
            here, z = value[live], (value[live] - self.means[:, live]) / sds[:, live]
            excess = self.weights @ ndtr(z) - probability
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

    def crps(self, observed: Floats) -> Floats:
        """The continuous ranked probability score (Grimit et al. 2006)."""

        def distance(gap: Floats, variance: Floats) -> Floats:
            sd = np.sqrt(variance)
            z = gap / sd
            return gap * (2 * ndtr(z) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z)

        within = sum(
            weight * (self.weights @ distance(mean - self.means, variance + self.variances))
            for mean, variance, weight in zip(*self, strict=True)
        )
        return self.weights @ distance(observed - self.means, self.variances) - 0.5 * within
