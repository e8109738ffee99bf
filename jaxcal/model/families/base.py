"""What a family of noise gives. The defaults are those of a continuous one with a size."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, Mask, Values
from jaxcal.model.mixture import Mixture
from jaxcal.model.priors import Prior
from jaxcal.model.scales import Scale
from jaxcal.settings.errors import Noise
from jaxcal.settings.families import FAMILIES


class NoiseModel(NamedTuple):
    """One that a user may be advised to try."""

    family: str
    is_relative: bool = False  # it has a part in proportion to the output


@dataclass(frozen=True)
class Family(ABC):
    """`variances` are always those of the white noise, and `hyper` holds the family's shape."""

    name: ClassVar[str]
    mixture: ClassVar[type[Mixture]]
    scale: ClassVar[Scale] = Scale()
    axis: ClassVar[str] = "linear"  # on which figures show its measurements
    is_normal: ClassVar[bool] = False  # on its scale, so that solvers take it exactly
    has_heavy_tails: ClassVar[bool] = False
    shape_name: ClassVar[str] = ""  # of its own hyperparameter
    lowest_shape: ClassVar[float] = 0.0
    least_variance: ClassVar[float] = 0.0  # of its `misses`, whatever its hyperparameters

    @abstractmethod
    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        """On the host, or in compiled code."""

    def log_jacobians(self, measured: Floats) -> Floats:
        """What `log_density` lacks of being a density of the `measured` values themselves."""
        return np.zeros(len(measured))

    @property
    def lowest_output(self) -> float:
        """A prediction warns if the code's output is not above it."""
        return self.scale.lowest

    def takes(self, key: str) -> bool:
        """Whether this `key` of `noise` means anything to it."""
        return key not in FAMILIES[self.name].unused

    def shape_prior(self, noise: Noise) -> Prior | float:
        return 0.0

    def shape(self, hyper: Values) -> Array | float:
        return hyper[self.shape_name] if self.shape_name else 0.0

    def faults(self, measured: Floats) -> list[tuple[Mask, str]]:
        """The values that it cannot give, each with what it needs."""
        return []

    def suggested_latent(self, measured: Floats) -> Floats:
        """The latent value that each measurement points to by itself."""
        return self.scale.to_latent(measured)

    def misses(self, measured: Floats, latent: Floats) -> Floats:
        """Residuals of about one size, whose least squares lie near the best fit."""
        return self.suggested_latent(measured) - latent

    def size(self, residuals: Floats) -> float:
        """The scale of the noise that would give them."""
        return float(np.sqrt(np.mean(residuals**2)))

    def centre(self, measured: Floats) -> float:
        """The one latent value that fits them all best."""
        return float(np.mean(self.suggested_latent(measured)))

    def for_growing_noise(self) -> list[NoiseModel]:
        """What to try if the residuals grow with the output."""
        family = self.name if self.takes("relative_sd") else "normal"
        return [NoiseModel("lognormal"), NoiseModel(family, is_relative=True)]

    def for_heavy_tails(self, is_relative: bool) -> list[NoiseModel]:
        """What to try if a few residuals are far out. The present noise `is_relative` or not."""
        return [NoiseModel("student_t", is_relative or not self.takes("relative_sd"))]
