"""Counts of independent events."""

import numpy as np
from scipy import special

from jaxcal.arrays import Array, Floats, Mask, Values, namespace, special_functions
from jaxcal.model.families.base import Family, NoiseModel
from jaxcal.model.families.lognormal import LognormalMixture
from jaxcal.model.mixture import Mixture
from jaxcal.model.scales import LOG_TINY, LogScale


class PoissonMixture(Mixture):
    @property
    def is_discrete(self) -> bool:
        return True

    @classmethod
    def for_sum(cls, means: Floats, variances: Floats) -> Mixture:
        return LognormalMixture.for_sum(means, variances)

    def moments(self) -> tuple[Floats, Floats]:
        means = np.exp(self.latent)
        return means, means

    def draw(self, rng: np.random.Generator) -> Floats:
        return rng.poisson(np.exp(self.latent)).astype(float)

    def each_cdf(self, values: Floats) -> Floats:
        counts = np.maximum(np.floor(values), 0)
        return special.gammaincc(counts + 1, np.exp(self.latent)) * (values >= 0)


class Poisson(Family):
    name = "poisson"
    mixture = PoissonMixture
    scale = LogScale()
    censoring_fault = "gives counts"
    shape_name = "noise_dispersion"  # which is zero
    least_variance = 1.0
    lowest_output = -1e-3  # a mean may be zero, and a solver's zero can fall this far below it

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        xp = namespace(latent)
        log_means = xp.maximum(latent, LOG_TINY)
        log_factorials = special_functions(measured).gammaln(measured + 1)
        return measured * log_means - xp.exp(log_means) - log_factorials

    def faults(self, measured: Floats) -> list[tuple[Mask, str]]:
        return [(measured < 0, "counts of zero or more"), (measured % 1 != 0, "whole counts")]

    def suggested_latent(self, measured: Floats) -> Floats:
        return np.log(measured + 0.5)

    def misses(self, measured: Floats, latent: Floats) -> Floats:
        """Anscombe (1948): their sd is about one. A negative mean is led back by its size."""
        means = self.scale.to_data(latent)
        root = np.sqrt(np.maximum(means, 0) + 3 / 8) + np.minimum(means, 0)
        return 2 * (np.sqrt(measured + 3 / 8) - root)

    def centre(self, measured: Floats) -> float:
        return float(self.scale.to_latent(np.sqrt(measured + 3 / 8).mean() ** 2 - 3 / 8))

    def for_growing_noise(self) -> list[NoiseModel]:
        return [NoiseModel("negative_binomial")]

    def for_heavy_tails(self, is_relative: bool) -> list[NoiseModel]:
        return self.for_growing_noise()


FAMILY = Poisson()
