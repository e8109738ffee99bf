"""The distribution of an observation about the model's mean.

The model works on a family's own scale, which is the log for `lognormal` and otherwise the data's.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

from jaxcal.arrays import Array, Floats, Mask, Values
from jaxcal.gp.dense import gaussian_log_density
from jaxcal.model.mixture import CountMixture, LognormalMixture, Mixture, StudentMixture
from jaxcal.model.priors import Prior
from jaxcal.settings.errors import Noise
from jaxcal.settings.priors import NamedPrior

TINY = 1e-300  # stands for an output of zero or less, whose log is not finite
# Juárez and Steel (2010). At two degrees of freedom or fewer, a prediction would have no sd.
_FREEDOM = NamedPrior(prior="gamma", shape=2.0, scale=10.0, bounds=(2.0, None))
# Its square root, the relative scatter beyond a Poisson's, is then half-normal with an sd of one.
_DISPERSION = NamedPrior(prior="gamma", shape=0.5, scale=2.0)
_NEARLY_POISSON = 1e-7  # below this dispersion, differences of log-gammas are mostly rounding


@dataclass(frozen=True)
class Family:
    name: ClassVar[str] = "normal"
    mixture: ClassVar[type[Mixture]] = Mixture
    is_gaussian: ClassVar[bool] = True  # on its own scale, so that it works with every term
    is_log: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    shape_name: ClassVar[str] = ""  # of its own hyperparameter
    # For messages: the family for values that it cannot take, and for terms that it cannot.
    instead: ClassVar[str] = "normal"
    nearest_gaussian: ClassVar[str] = "normal"

    def link(self, values: Floats) -> Floats:
        return values

    def inverse(self, values: Floats) -> Floats:
        return values

    def log_jacobian(self, observed: Floats) -> float:
        """What takes a density of the `observed` values from its own scale to the data's."""
        return 0.0

    def faults(self, observed: Floats) -> list[tuple[Mask, str]]:
        """The values that it cannot give, each with what it needs."""
        return []

    def shape_prior(self, noise: Noise) -> Prior | float:
        return 0.0

    def shape(self, hyper: Values) -> Array | float:
        return hyper[self.shape_name] if self.shape_name else 0.0

    def log_density(self, observed: Array, means: Array, variances: Array, hyper: Values) -> Array:
        return gaussian_log_density((observed - means) ** 2 / variances, jnp.log(variances), 1)

    def misses(self, observed: Floats, means: Floats) -> Floats:
        """Residuals of about one size, whose least squares lie near the best fit."""
        return observed - means

    def size(self, residuals: Floats) -> float:
        """The scale of the noise that would give them."""
        return float(np.sqrt(np.mean(residuals**2)))


class Lognormal(Family):
    name, mixture, is_log = "lognormal", LognormalMixture, True

    def link(self, values: Floats) -> Floats:
        return np.log(np.maximum(values, TINY))

    def inverse(self, values: Floats) -> Floats:
        return np.exp(values)

    def log_jacobian(self, observed: Floats) -> float:
        return -float(np.log(observed).sum())

    def faults(self, observed: Floats) -> list[tuple[Mask, str]]:
        return [(observed <= 0, "values above zero")]


class StudentT(Family):
    name, mixture, is_gaussian, shape_name = "student_t", StudentMixture, False, "noise_df"

    def shape_prior(self, noise: Noise) -> Prior | float:
        return Prior.or_number(noise.df, self.shape_name, _FREEDOM)

    def log_density(self, observed: Array, means: Array, variances: Array, hyper: Values) -> Array:
        df = self.shape(hyper)
        height = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(np.pi * df * variances) / 2
        return height - (df + 1) / 2 * jnp.log1p((observed - means) ** 2 / (df * variances))

    def misses(self, observed: Floats, means: Floats) -> Floats:
        """One beyond the spread of the data counts only as its log, so no outlier takes over."""
        spread = np.subtract(*np.quantile(observed, [0.75, 0.25])) or observed.std() or 1.0
        return spread * np.arcsinh((observed - means) / spread)

    def size(self, residuals: Floats) -> float:
        return float(np.quantile(abs(residuals), 0.68))


class Poisson(Family):
    name, mixture, is_gaussian, is_count = "poisson", CountMixture, False, True
    shape_name, nearest_gaussian = "noise_dispersion", "lognormal (or normal, if there are zeros)"

    def faults(self, observed: Floats) -> list[tuple[Mask, str]]:
        return [(observed < 0, "counts of zero or more"), (observed % 1 != 0, "whole counts")]

    def log_density(self, observed: Array, means: Array, variances: Array, hyper: Values) -> Array:
        means = jnp.maximum(means, TINY)
        return xlogy(observed, means) - means - gammaln(observed + 1)

    def misses(self, observed: Floats, means: Floats) -> Floats:
        """Anscombe (1948): their sd is about one. A negative mean is led back by its size."""
        root = np.sqrt(np.maximum(means, 0) + 3 / 8) + np.minimum(means, 0)
        return 2 * (np.sqrt(observed + 3 / 8) - root)


class NegativeBinomial(Poisson):
    name = "negative_binomial"

    def shape_prior(self, noise: Noise) -> Prior | float:
        return Prior.or_number(noise.dispersion, self.shape_name, _DISPERSION)

    def log_density(self, observed: Array, means: Array, variances: Array, hyper: Values) -> Array:
        means, size = jnp.maximum(means, TINY), 1 / jnp.maximum(self.shape(hyper), _NEARLY_POISSON)
        ways = gammaln(observed + size) - gammaln(size) - gammaln(observed + 1)
        odds = observed * (jnp.log(means) - jnp.log(size))
        return ways + odds - (observed + size) * jnp.log1p(means / size)


FAMILIES = {kind.name: kind() for kind in (Family, Lognormal, StudentT, Poisson, NegativeBinomial)}
