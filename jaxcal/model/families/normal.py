"""Normal errors."""

from jaxcal.arrays import Array, Values, namespace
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


FAMILY = Normal()
