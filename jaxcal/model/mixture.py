"""Predictive distributions: mixtures with one component for each posterior draw."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr, ndtri

from jaxcal.arrays import Floats, Indices, Mask

_SCORE_DRAWS = 1024  # their error in one row's CRPS is some 3 %, and averages out over rows
_STRATA = 12  # of a blurred latent value: with 32 components, quantiles are within 0.02 sd


@dataclass(frozen=True)
class Mixture(ABC):
    """Each array is component × quantity. A family gives the moments, the draws and the
    distribution function of its components, and the rest follows from those."""

    latent: Floats
    variances: Floats
    shapes: Floats

    is_closed_under_sums: ClassVar[bool] = False

    @property
    def is_discrete(self) -> bool:
        """Whether it gives whole numbers."""
        return False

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

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """With the same `change` made to each of its arrays."""
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, quantities: Indices | Mask) -> Self:
        return self.mapped(lambda array: array[..., quantities])

    def pooled(self) -> Self:
        """Of one quantity, picked at random."""
        return self.mapped(lambda array: array.reshape(-1, 1))

    def shifted(self, amounts: Floats) -> Self:
        """With known `amounts`, component × quantity, added."""
        return replace(self, latent=self.latent + amounts)

    def blurred(self, variances: Floats) -> "Mixture":
        """With latent values that are normal about its own, with these `variances`."""
        if not variances.any():
            return self
        return Blurred(self.latent, self.variances + variances, self.shapes, variances, type(self))

    def slopes(self) -> Floats:
        """Of each component's mean, with respect to its latent value."""
        step = 1e-4 * np.maximum(abs(self.latent), 1.0)
        up, down = (replace(self, latent=self.latent + sign * step) for sign in (1, -1))
        return (up.moments()[0] - down.moments()[0]) / (2 * step)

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
        """Uniform between 0 and 1, if the `measured` values follow the component.

        That of a count lies at random within the count's own step (Czado, Gneiting and Held 2009).
        """
        if not self.is_discrete:
            return self.each_cdf(measured)
        below = self.each_cdf(measured - 1)
        return below + rng.random(len(measured)) * (self.each_cdf(measured) - below)

    def normal_scores(self, measured: Floats, rng: np.random.Generator) -> Floats:
        """Standard normal, if the `measured` values follow the component."""
        return ndtri(self.each_probability(measured, rng).clip(1e-15, 1 - 1e-15))

    def bracket(self, probability: float) -> tuple[Floats, Floats]:
        """Bounds on a quantile, from Cantelli's inequality."""
        odds = np.sqrt(probability / (1 - probability))
        return self.mean() - self.sd() / odds, self.mean() + self.sd() * odds

    def _whole_quantile(self, probability: float) -> Floats:
        """By bisection among whole numbers."""
        lowest, highest = self.bracket(probability)
        low = np.maximum(np.floor(lowest), 0) - 1
        high = np.ceil(highest)
        while len(unsettled := np.flatnonzero(high - low > np.maximum(1, 1e-12 * high))):
            middle = np.floor((low + high)[unsettled] / 2)
            is_enough = self.take(unsettled).cdf(middle) >= probability
            high[unsettled[is_enough]] = middle[is_enough]
            low[unsettled[~is_enough]] = middle[~is_enough]
        return high

    def quantile(self, probability: float) -> Floats:
        if self.is_discrete:
            return self._whole_quantile(probability)

        def excess(values: Floats, quantities: Indices) -> Floats:
            return self.take(quantities).cdf(values) - probability

        bounds = self.bracket(probability)
        quantities = np.arange(len(bounds[0]))
        return find_root(excess, bounds, args=(quantities,), tolerances={"fatol": 1e-6}).x

    def sample(self) -> Floats:
        """Draw × quantity, enough for a score, and the same every time."""
        rng = np.random.default_rng(0)
        repeats = -(-_SCORE_DRAWS // len(self.latent))
        return np.vstack([self.draw(rng) for _ in range(repeats)])

    def crps(self, measured: Floats) -> Floats:
        return crps_of_sample(self.sample(), measured)


def crps_of_sample(sample: Floats, measured: Floats) -> Floats:
    """The continuous ranked probability score, E|X − y| − E|X − X'| / 2, from sorted draws
    (Zamo and Naveau 2018)."""
    draws = np.sort(sample, axis=0)
    count = len(draws)
    ranks = 2 * np.arange(count) + 1 - count
    return abs(draws - measured).mean(axis=0) - ranks @ draws / (count * (count - 1))


@dataclass(frozen=True)
class Blurred(Mixture):
    """Each component is one of a `kind`, averaged over a normal latent value."""

    blur: Floats  # the part of the variances that is the latent value's
    kind: type[Mixture]

    def _at(self, scores: Floats | float) -> Mixture:
        """With the latent values so many sd from their means."""
        latent = self.latent + np.sqrt(self.blur) * scores
        return self.kind.of(latent, self.variances - self.blur, self.shapes)

    @property
    def is_discrete(self) -> bool:
        return self._at(0.0).is_discrete

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        arrays = (self.latent, self.variances, self.shapes, self.blur)
        latent, variances, shapes, blur = map(change, arrays)
        return type(self)(latent, variances, shapes, blur, self.kind)

    def moments(self) -> tuple[Floats, Floats]:
        """By Gauss and Hermite's rule."""
        scores, weights = np.polynomial.hermite_e.hermegauss(_STRATA)
        weights /= weights.sum()
        mean = sum(w * self._at(z).moments()[0] for z, w in zip(scores, weights, strict=True))
        variance = np.zeros(self.latent.shape)
        for score, weight in zip(scores, weights, strict=True):
            means, variances = self._at(score).moments()
            variance += weight * (variances + (means - mean) ** 2)
        return np.asarray(mean), variance

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._at(rng.standard_normal(self.latent.shape)).draw(rng)

    def each_cdf(self, values: Floats) -> Floats:
        """Each component takes other places in the strata, so that together they leave no steps
        even where the noise is far smaller than the blur."""
        count = len(self.latent)
        places = (np.random.default_rng(0).permutation(count)[:, None] + 0.5) / count
        each = (self._at(ndtri((k + places) / _STRATA)).each_cdf(values) for k in range(_STRATA))
        return sum(each, np.zeros(())) / _STRATA

    def bracket(self, probability: float) -> tuple[Floats, Floats]:
        farthest = ndtri(1 - 0.5 / (_STRATA * len(self.latent)))
        lowest, _ = self._at(-farthest).bracket(probability)
        _, highest = self._at(farthest).bracket(probability)
        return lowest, highest


class NormalMixture(Mixture):
    is_closed_under_sums = True

    def moments(self) -> tuple[Floats, Floats]:
        return self.latent, self.variances

    def blurred(self, variances: Floats) -> Self:
        return replace(self, variances=self.variances + variances)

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


@dataclass(frozen=True)
class Sampled(Mixture):
    """Known only by a sample of each component. The shapes are the slopes of their means."""

    values: Floats  # value × component × quantity
    means: Floats  # which may be known better than the sample knows them

    def moments(self) -> tuple[Floats, Floats]:
        return self.means, ((self.values - self.means) ** 2).mean(axis=0)

    def slopes(self) -> Floats:
        return self.shapes

    def draw(self, rng: np.random.Generator) -> Floats:
        chosen = rng.integers(len(self.values), size=(1, *self.latent.shape))
        return np.take_along_axis(self.values, chosen, axis=0)[0]

    def each_cdf(self, values: Floats) -> Floats:
        return (self.values <= values).mean(axis=0)

    def each_probability(self, measured: Floats, rng: np.random.Generator) -> Floats:
        """Its rank, with ties broken at random."""
        below = (self.values < measured).sum(axis=0)
        level = (self.values == measured).sum(axis=0) + 1
        return (below + rng.random(len(measured)) * level) / (len(self.values) + 1)

    def quantile(self, probability: float) -> Floats:
        return np.quantile(self.values, probability, axis=(0, 1), method="inverted_cdf")
