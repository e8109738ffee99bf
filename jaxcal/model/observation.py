"""From the latent value of an output to its measurements."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, Indices, Values, pytree, static
from jaxcal.model.families.base import Family
from jaxcal.model.mixture import Mixture
from jaxcal.model.scales import Scale


@pytree
class Observation:
    """In its methods, `latent` and `variances` have a value for each measurement along their last
    axis. The variances are those of the white noise."""

    family: Family = static()
    measured: Floats
    suggested: Floats  # the latent value that each measurement points to by itself

    @classmethod
    def of(cls, family: Family, measured: Floats) -> "Observation":
        return cls(family, measured, family.suggested_latent(measured))

    def __len__(self) -> int:
        return len(self.measured)

    def take(self, index: Indices | slice) -> "Observation":
        return Observation(self.family, self.measured[index], self.suggested[index])

    @property
    def scale(self) -> Scale:
        return self.family.scale

    def log_density(self, latent: Array, variances: Array, hyper: Values) -> Array:
        return self.family.log_density(self.measured, latent, variances, hyper)

    def log_jacobians(self) -> Floats:
        """What `log_density` lacks of being a density of the measured values themselves."""
        return self.family.log_jacobians(self.measured)

    def predictive(self, latent: Floats, variances: Floats, hyper: Values) -> Mixture:
        """Of new measurements, at any rows. `hyper` has a value for each row of `latent`."""
        shapes = np.reshape(self.family.shape(hyper), (-1, 1))
        return self.family.mixture.of(latent, variances, shapes)

    def misses(self, latent: Floats) -> Floats:
        """Residuals of about one size, whose least squares lie near the best fit."""
        return self.family.misses(self.measured, latent)

    def miss_size(self, latent: Floats | float) -> float:
        """The typical size of the `misses`."""
        return self.family.size(self.misses(np.asarray(latent)))

    def latent_error(self, latent: Floats) -> float:
        """The typical size, on the latent scale, of what the errors have to explain."""
        return self.family.size(self.suggested - latent)


class WeightedResiduals(NamedTuple):
    """An observation as least squares sees it."""

    observation: Observation
    weights: Floats | float = 1.0  # that bring them to one size; a matrix also decorrelates them
    # Bounds on their variance, as far as it is known beforehand.
    least_variance: float = 0.0
    most_variance: float = np.inf

    def at(self, latent: Floats) -> Floats:
        misses = self.observation.misses(latent)
        if np.ndim(self.weights) == 2:
            return misses @ np.transpose(self.weights)
        return misses * self.weights
