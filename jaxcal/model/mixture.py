"""Predictive distributions: mixtures with one component for each posterior draw."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from jaxcal.arrays import Floats, Indices, Mask

_SCORE_DRAWS = 1024  # their error in one row's CRPS is some 3 %, and averages out over rows


@dataclass(frozen=True)
class Mixture(ABC):
    """Each array is component × quantity. A family gives the moments, the draws and the
    distribution function of its components, and the rest follows from those."""

    latent: Floats
    variances: Floats
    shapes: Floats

    is_closed_under_sums: ClassVar[bool] = False

    @classmethod
    def of(cls, latent: Floats, variances: Floats, shapes: Floats | float = 0.0) -> Self:
        return cls(*np.broadcast_arrays(latent, np.maximum(variances, 1e-300), shapes))

    @classmethod
    def for_sum(cls, means: Floats, variances: Floats) -> "Mixture":
        """With these moments, to stand for a sum of many such quantities."""
        return NormalMixture.of(means, variances)

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each component."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """One value from each component."""

    @abstractmethod
    def each_cdf(self, values: Floats) -> Floats:
        """Of each component."""

    def take(self, quantities: Indices | Mask) -> Self:
        arrays = (self.latent, self.variances, self.shapes)
        return type(self)(*(array[:, quantities] for array in arrays))

    def shifted(self, amounts: Floats) -> Self:
        """With known `amounts`, component × quantity, added."""
        return type(self)(self.latent + amounts, self.variances, self.shapes)

    def pooled(self) -> Self:
        """Of one quantity, picked at random."""
        arrays = (self.latent, self.variances, self.shapes)
        return type(self)(*(array.reshape(-1, 1) for array in arrays))

    def mean(self) -> Floats:
        return self.moments()[0].mean(axis=0)

    def between(self) -> Floats:
        """The variance of the components' means."""
        return self.moments()[0].var(axis=0)

    def sd(self) -> Floats:
        return np.sqrt(self.between() + self.moments()[1].mean(axis=0))

    def cdf(self, values: Floats) -> Floats:
        return self.each_cdf(values).mean(axis=0)

    def each_probability(self, measured: Floats, rng: np.random.Generator) -> Floats:
        """Uniform between 0 and 1, if the `measured` values follow the component."""
        return self.each_cdf(measured)

    def normal_scores(self, measured: Floats, rng: np.random.Generator) -> Floats:
        """Standard normal, if the `measured` values follow the component."""
        return ndtri(self.each_probability(measured, rng).clip(1e-15, 1 - 1e-15))

    def bracket(self, probability: float) -> tuple[Floats, Floats]:
        """Bounds on a quantile, from Cantelli's inequality."""
        odds = np.sqrt(probability / (1 - probability))
        return self.mean() - self.sd() / odds, self.mean() + self.sd() * odds

    def quantile(self, probability: float) -> Floats:
        def excess(values: Floats, quantities: Indices) -> Floats:
            return self.take(quantities).cdf(values) - probability

        bounds = self.bracket(probability)
        quantities = np.arange(len(bounds[0]))
        return find_root(excess, bounds, args=(quantities,), tolerances={"fatol": 1e-6}).x

    def crps(self, measured: Floats) -> Floats:
        """The continuous ranked probability score, E|X − y| − E|X − X'| / 2, from sorted draws
        (Zamo and Naveau 2018)."""
        rng = np.random.default_rng(0)
        repeats = -(-_SCORE_DRAWS // len(self.latent))
        draws = np.sort(np.vstack([self.draw(rng) for _ in range(repeats)]), axis=0)
        count = len(draws)
        ranks = 2 * np.arange(count) + 1 - count
        return abs(draws - measured).mean(axis=0) - ranks @ draws / (count * (count - 1))


class NormalMixture(Mixture):
    is_closed_under_sums = True

    def moments(self) -> tuple[Floats, Floats]:
        return self.latent, self.variances

    def draw(self, rng: np.random.Generator) -> Floats:
        return rng.normal(self.latent, np.sqrt(self.variances))

    def each_cdf(self, values: Floats) -> Floats:
        return ndtr((values - self.latent) / np.sqrt(self.variances))

    def normal_scores(self, measured: Floats, rng: np.random.Generator) -> Floats:
        return (measured - self.latent) / np.sqrt(self.variances)

    def quantile(self, probability: float) -> Floats:
        """By Newton's method, inside a bracket that bisection falls back on."""
        sds = np.sqrt(self.variances)
        ends = self.latent + ndtri(probability) * sds
        low, high = ends.min(axis=0), ends.max(axis=0)
        scale = self.sd()
        value = np.clip(self.mean() + ndtri(probability) * scale, low, high)
        live = np.arange(len(value))
        for _ in range(60):
            here = value[live]
            z = (here - self.latent[:, live]) / sds[:, live]
            excess = ndtr(z).mean(axis=0) - probability
            low[live] = np.where(excess < 0, here, low[live])
            high[live] = np.where(excess > 0, here, high[live])
            with np.errstate(all="ignore"):
                density = (np.exp(-0.5 * z * z) / sds[:, live]).mean(axis=0) / np.sqrt(2 * np.pi)
                newton = here - excess / density
            inside = (newton >= low[live]) & (newton <= high[live])
            value[live] = np.where(inside, newton, (low[live] + high[live]) / 2)
            live = live[np.abs(value[live] - here) > np.where(inside, 1e-4, 1e-9) * scale[live]]
            if not len(live):
                break
        return value

    def crps(self, measured: Floats) -> Floats:
        """In closed form (Grimit et al. 2006)."""

        def distance(gap: Floats, variance: Floats) -> Floats:
            sd = np.sqrt(variance)
            z = gap / sd
            each = gap * (2 * ndtr(z) - 1) + sd * np.sqrt(2 / np.pi) * np.exp(-0.5 * z * z)
            return each.mean(axis=0)

        within = [
            distance(mean - self.latent, variance + self.variances)
            for mean, variance in zip(self.latent, self.variances, strict=True)
        ]
        return distance(measured - self.latent, self.variances) - np.mean(within, axis=0) / 2


class Simulated(NormalMixture):
    """The means and variances are exact, and the shapes are a sample that gives the quantiles."""

    def quantile(self, probability: float) -> Floats:
        return np.quantile(self.shapes, probability, axis=0, method="inverted_cdf")

    def shifted(self, amounts: Floats) -> Self:
        sample = self.shapes + np.resize(amounts, self.shapes.shape)
        return type(self)(self.latent + amounts, self.variances, sample)
