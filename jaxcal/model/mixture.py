"""Predictive distributions: mixtures with one component for each posterior draw."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from jaxcal.arrays import Floats, Indices, Mask

_SCORE_DRAWS = 1024  # their error in one row's CRPS is some 3 %, and averages out over rows


@dataclass(frozen=True)
class Mixture:
    """Of normals. Each array is component × quantity. Other families read them in their own way."""

    means: Floats
    variances: Floats
    shapes: Floats

    @classmethod
    def even(cls, means: Floats, variances: Floats, shapes: Floats | float = 0.0) -> Self:
        return cls(*np.broadcast_arrays(means, np.maximum(variances, 1e-300), shapes))

    @property
    def parts(self) -> tuple[Floats, Floats, Floats]:
        return self.means, self.variances, self.shapes

    @property
    def weights(self) -> Floats:
        return np.full(len(self.means), 1 / len(self.means))

    def take(self, quantities: Indices | Mask) -> Self:
        return type(self)(*(part[:, quantities] for part in self.parts))

    def shifted(self, amounts: Floats) -> Self:
        """With known `amounts`, component × quantity, added."""
        return type(self)(self.means + amounts, self.variances, self.shapes)

    def pooled(self) -> Self:
        """Of one quantity, picked at random."""
        return type(self)(*(part.reshape(-1, 1) for part in self.parts))

    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance of each component."""
        return self.means, self.variances

    def mean(self) -> Floats:
        return self.weights @ self.moments()[0]

    def between(self) -> Floats:
        """The variance of the components' means."""
        return self.moments()[0].var(axis=0)

    def sd(self) -> Floats:
        return np.sqrt(self.between() + self.weights @ self.moments()[1])

    def draw(self, rng: np.random.Generator) -> Floats:
        """One value from each component."""
        return rng.normal(self.means, np.sqrt(self.variances))

    def each_cdf(self, values: Floats) -> Floats:
        return ndtr((values - self.means) / np.sqrt(self.variances))

    def each_probability(self, observed: Floats, rng: np.random.Generator) -> Floats:
        """Uniform between 0 and 1, if the `observed` values follow the component."""
        return self.each_cdf(observed)

    def cdf(self, values: Floats) -> Floats:
        return self.weights @ self.each_cdf(values)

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
            for mean, variance, weight in zip(self.means, self.variances, self.weights, strict=True)
        )
        return self.weights @ distance(observed - self.means, self.variances) - 0.5 * within


class _Drawn(Mixture):
    """With no closed form for its score."""

    def crps(self, observed: Floats) -> Floats:
        """E|X − y| − E|X − X'| / 2, from sorted draws (Zamo and Naveau 2018)."""
        rng, repeats = np.random.default_rng(0), -(-_SCORE_DRAWS // len(self.means))
        draws = np.sort(np.vstack([self.draw(rng) for _ in range(repeats)]), axis=0)
        ranks = 2 * np.arange(count := len(draws)) + 1 - count
        return abs(draws - observed).mean(axis=0) - ranks @ draws / (count * (count - 1))


class LognormalMixture(_Drawn):
    """The means and variances are those of the log."""

    @classmethod
    def matching(cls, means: Floats, variances: Floats) -> Self:
        """With these moments."""
        spread = np.log1p(variances / np.maximum(means, 1e-150) ** 2)
        return cls.even(np.log(np.maximum(means, 1e-300)) - spread / 2, spread)

    def moments(self) -> tuple[Floats, Floats]:
        means = np.exp(self.means + self.variances / 2)
        return means, means**2 * np.expm1(self.variances)

    def shifted(self, amounts: Floats) -> Self:
        means, variances = self.moments()
        return self.matching(means + amounts, variances)

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.exp(super().draw(rng))

    def each_cdf(self, values: Floats) -> Floats:
        return super().each_cdf(np.log(np.maximum(values, 1e-300))) * (values > 0)

    def quantile(self, probability: float) -> Floats:
        return np.exp(Mixture(*self.parts).quantile(probability))


class StudentMixture(_Drawn):
    """The variances are squared scales, and the shapes degrees of freedom."""

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            return self.means, self.variances * self.shapes / np.maximum(self.shapes - 2, 0)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.means + np.sqrt(self.variances) * rng.standard_t(self.shapes)

    def each_cdf(self, values: Floats) -> Floats:
        return special.stdtr(self.shapes, (values - self.means) / np.sqrt(self.variances))

    def quantile(self, probability: float) -> Floats:
        scales, extremes = np.sqrt(self.variances), (self.shapes.min(), self.shapes.max())
        reach = np.sort(special.stdtrit(extremes, probability)) + np.array([-0.01, 0.01])
        ends = (self.means + reach[0] * scales).min(0), (self.means + reach[1] * scales).max(0)

        def excess(values: Floats, which: Indices) -> Floats:
            return self.take(which).cdf(values) - probability

        each = np.arange(len(ends[0]))
        return find_root(excess, ends, args=(each,), tolerances={"fatol": 1e-6}).x


class CountMixture(_Drawn):
    """Negative binomials, whose shapes are dispersions. With none they are Poisson."""

    def moments(self) -> tuple[Floats, Floats]:
        means = np.maximum(self.means, 0.0)
        return means, means + self.shapes * means**2

    def draw(self, rng: np.random.Generator) -> Floats:
        rates = rng.gamma(1 / self.shapes, self.shapes) if self.shapes.all() else 1.0
        return rng.poisson(rates * self.moments()[0]).astype(float)

    def each_cdf(self, values: Floats) -> Floats:
        means, counts = self.moments()[0], np.maximum(np.floor(values), 0) + 1
        if not self.shapes.all():
            return special.gammaincc(counts, means) * (values >= 0)
        chances = 1 / (1 + self.shapes * means)
        return special.betainc(1 / self.shapes, counts, chances) * (values >= 0)

    def each_probability(self, observed: Floats, rng: np.random.Generator) -> Floats:
        """At random within the count's own step (Czado, Gneiting and Held 2009)."""
        below = self.each_cdf(observed - 1)
        return below + rng.random(len(observed)) * (self.each_cdf(observed) - below)

    def quantile(self, probability: float) -> Floats:
        """By bisection, from the bounds of Cantelli's inequality."""
        odds = np.sqrt(probability / (1 - probability))
        low = np.maximum(np.floor(self.mean() - self.sd() / odds), 0) - 1
        high = np.ceil(self.mean() + self.sd() * odds)
        while len(live := np.flatnonzero(high - low > np.maximum(1, 1e-12 * high))):
            middle = np.floor((low + high)[live] / 2)
            is_enough = self.take(live).cdf(middle) >= probability
            high[live[is_enough]], low[live[~is_enough]] = middle[is_enough], middle[~is_enough]
        return high


class Simulated(Mixture):
    """The means and variances are exact, and the shapes are a sample that gives the quantiles."""

    def quantile(self, probability: float) -> Floats:
        return np.quantile(self.shapes, probability, axis=0, method="inverted_cdf")

    def shifted(self, amounts: Floats) -> Self:
        sample = self.shapes + np.resize(amounts, self.shapes.shape)
        return type(self)(self.means + amounts, self.variances, sample)
