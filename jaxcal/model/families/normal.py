"""Normal errors."""

from jaxcal.arrays import Array, Values, namespace, special_functions
from jaxcal.gp.dense import gaussian_log_density
from jaxcal.model.families.base import Family
from jaxcal.model.mixture import NormalMixture


class Normal(Family):
    name = "normal"
    mixture = NormalMixture
    is_normal = True

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        squares = (self.scale.to_latent(measured) - latent) ** 2 / variances
        return gaussian_log_density(squares, namespace(variances).log(variances), 1)

    def log_tail(
        self, limits: Array, sides: Array, latent: Array, variances: Array, hyper: Values
    ) -> Array:
        scores = sides * (latent - self.scale.to_latent(limits)) / variances**0.5
        return special_functions(scores).log_ndtr(scores)


FAMILY = Normal()
