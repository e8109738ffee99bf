"""Positive, skewed measurements. The code gives their mean, and their sd is a share of that."""

import numpy as np
from scipy import special

from jaxcal.arrays import Array, Floats, Mask, Values, namespace, special_functions
from jaxcal.model.families.base import Family
from jaxcal.model.families.lognormal import LognormalMixture
from jaxcal.model.mixture import Mixture
from jaxcal.model.scales import LogScale

_LARGEST_LOG = 300.0  # of a measurement over its mean: the density must stay finite
_NEARLY_NORMAL = 1e7  # a larger shape loses more to rounding than Stirling's formula leaves out
_LARGEST_SHAPE = 1e24  # a narrower density would be decided by the rounding of a log


class GammaMixture(Mixture):
    """The variances are squared coefficients of variation, and so one over the shapes."""

    @classmethod
    def for_sum(cls, means: Floats, variances: Floats) -> Mixture:
        return LognormalMixture.for_sum(means, variances)

    def moments(self) -> tuple[Floats, Floats]:
        means = np.exp(self.latent)
        return means, self.variances * means**2

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.exp(self.latent) * rng.gamma(1 / self.variances, self.variances)

    def each_cdf(self, values: Floats) -> Floats:
        scales = self.variances * np.exp(self.latent)
        return special.gammainc(1 / self.variances, np.maximum(values, 0) / scales)


class Gamma(Family):
    name = "gamma"
    mixture = GammaMixture
    scale = LogScale()
    axis = "log"

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        xp = namespace(measured, latent, variances)
        shape = 1 / xp.maximum(variances, 1 / _LARGEST_SHAPE)
        log_ratio = xp.minimum(self.scale.to_latent(measured) - latent, _LARGEST_LOG)
        capped = xp.minimum(shape, _NEARLY_NORMAL)
        height = capped * (xp.log(capped) - 1) - special_functions(capped).gammaln(capped)
        height = height + xp.log(shape / capped) / 2
        return height + shape * (log_ratio - xp.expm1(log_ratio))

    def log_jacobians(self, measured: Floats) -> Floats:
        return -np.log(measured)

    def faults(self, measured: Floats) -> list[tuple[Mask, str]]:
        return [(measured <= 0, "values above zero")]


FAMILY = Gamma()
