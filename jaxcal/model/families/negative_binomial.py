"""Counts that scatter more than a Poisson's: the variance is mean + dispersion × mean²."""

import numpy as np
from scipy import special

from jaxcal.arrays import Array, Floats, Values, namespace, special_functions
from jaxcal.model.families.poisson import Poisson, PoissonMixture
from jaxcal.model.priors import Prior
from jaxcal.model.scales import LOG_TINY
from jaxcal.settings.errors import Noise
from jaxcal.settings.priors import NamedPrior

# Its square root, the relative scatter beyond a Poisson's, is then half-normal with an sd of one.
_DISPERSION = NamedPrior(prior="gamma", shape=0.5, scale=2.0)
_NEARLY_POISSON = 1e-7  # below this dispersion, differences of log-gammas are mostly rounding


class NegativeBinomialMixture(PoissonMixture):
    """The shapes are dispersions."""

    def moments(self) -> tuple[Floats, Floats]:
        means = np.exp(self.latent)
        return means, means + self.shapes * means**2

    def draw(self, rng: np.random.Generator) -> Floats:
        factors = rng.gamma(1 / self.shapes, self.shapes)
        return rng.poisson(factors * np.exp(self.latent)).astype(float)

    def each_cdf(self, values: Floats) -> Floats:
        counts = np.maximum(np.floor(values), 0)
        chances = 1 / (1 + self.shapes * np.exp(self.latent))
        return special.betainc(1 / self.shapes, counts + 1, chances) * (values >= 0)


class NegativeBinomial(Poisson):
    name = "negative_binomial"
    mixture = NegativeBinomialMixture
    has_heavy_tails = True

    def shape_prior(self, noise: Noise) -> Prior | float:
        return Prior.or_number(noise.dispersion, self.shape_name, _DISPERSION)

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        xp = namespace(latent)
        gammaln = special_functions(latent).gammaln
        log_means = xp.maximum(latent, LOG_TINY)
        size = 1 / xp.maximum(self.shape(hyper), _NEARLY_POISSON)
        ways = gammaln(measured + size) - gammaln(size) - gammaln(measured + 1)
        odds = measured * (log_means - xp.log(size))
        return ways + odds - (measured + size) * xp.log1p(xp.exp(log_means) / size)


FAMILY = NegativeBinomial()
