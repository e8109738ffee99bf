"""Student's errors, whose heavy tails let a fit pass over outliers."""

import numpy as np
from scipy import special

from jaxcal.arrays import Array, Floats, Values, namespace, special_functions
from jaxcal.model.families.base import Family
from jaxcal.model.mixture import Mixture
from jaxcal.model.priors import Prior
from jaxcal.settings.errors import Noise
from jaxcal.settings.priors import NamedPrior

_NEARLY_NORMAL = 1e8  # degrees of freedom: with more, rounding outweighs what the tails add


class StudentMixture(Mixture):
    """The variances are squared scales, and the shapes degrees of freedom."""

    def moments(self) -> tuple[Floats, Floats]:
        with np.errstate(divide="ignore"):
            return self.latent, self.variances * self.shapes / np.maximum(self.shapes - 2, 0)

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.latent + np.sqrt(self.variances) * rng.standard_t(self.shapes)

    def each_cdf(self, values: Floats) -> Floats:
        return special.stdtr(self.shapes, (values - self.latent) / np.sqrt(self.variances))

    def bracket(self, probability: float) -> tuple[Floats, Floats]:
        """From the components' own quantiles, since they may have no variance."""
        scales = np.sqrt(self.variances)
        low, high = np.sort(special.stdtrit([self.shapes.min(), self.shapes.max()], probability))
        lowest = (self.latent + (low - 0.01) * scales).min(axis=0)
        highest = (self.latent + (high + 0.01) * scales).max(axis=0)
        return lowest, highest


class StudentT(Family):
    name = "student_t"
    mixture = StudentMixture
    has_heavy_tails = True
    shape_name = "noise_df"
    lowest_shape = 2.0  # with no more degrees of freedom, a prediction would have no sd

    def shape_prior(self, noise: Noise) -> Prior | float:
        """By default that of Juárez and Steel (2010)."""
        usual = NamedPrior(prior="gamma", shape=2.0, scale=10.0, bounds=(self.lowest_shape, None))
        return Prior.or_number(noise.df, self.shape_name, usual)

    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        xp = namespace(latent, variances, self.shape(hyper))
        df = xp.minimum(self.shape(hyper), _NEARLY_NORMAL)
        gammaln = special_functions(df).gammaln
        height = gammaln((df + 1) / 2) - gammaln(df / 2) - xp.log(np.pi * df * variances) / 2
        return height - (df + 1) / 2 * xp.log1p((measured - latent) ** 2 / (df * variances))

    def misses(self, measured: Floats, latent: Floats) -> Floats:
        """One beyond the spread of the data counts only as its log, so no outlier takes over."""
        spread = np.subtract(*np.quantile(measured, [0.75, 0.25])) or measured.std() or 1.0
        return spread * np.arcsinh((measured - latent) / spread)

    def size(self, residuals: Floats) -> float:
        return float(np.quantile(abs(residuals), 0.68))

    def centre(self, measured: Floats) -> float:
        return float(np.median(measured))


FAMILY = StudentT()
