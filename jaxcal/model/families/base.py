"""What a family of noise gives. The defaults are those of a continuous one with a size."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats, Mask, Values, namespace, special_functions
from jaxcal.model.mixture import Mixture
from jaxcal.model.priors import Prior
from jaxcal.model.rows import Prepared
from jaxcal.model.scales import Scale
from jaxcal.settings.errors import Noise
from jaxcal.settings.families import FAMILIES


def _half_line_rule() -> tuple[Floats, Floats]:
    """Nodes and weights for an integral from zero to infinity, of a function that falls as a power
    or faster, over a distance of about one (Takahasi and Mori 1974). It is right to 1e-6."""
    steps = np.linspace(-3, 3, 41)
    nodes = np.exp(np.pi / 2 * np.sinh(steps))
    return nodes, nodes * np.pi / 2 * np.cosh(steps) * (steps[1] - steps[0])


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
    censoring_fault: ClassVar[str] = ""  # why its measurements cannot be censored
    has_heavy_tails: ClassVar[bool] = False
    shape_name: ClassVar[str] = ""  # of its own hyperparameter
    lowest_shape: ClassVar[float] = 0.0
    columns: ClassVar[tuple[str, ...]] = ()  # the inputs that it reads
    parameters: ClassVar[tuple[str, ...]] = ()  # the names in θ that it reads
    least_variance: ClassVar[float] = 0.0  # of its `misses`, whatever its hyperparameters

    @abstractmethod
    def log_density(self, measured: Array, latent: Array, variances: Array, hyper: Values) -> Array:
        """On the host or in compiled code. If it is continuous, that of the latent scale."""

    def log_tail(
        self, limits: Array, sides: Array, latent: Array, variances: Array, hyper: Values
    ) -> Array:
        """Of a value at most its limit where the side is −1, and at least that where it is 1.

        By default the density is integrated along the latent scale, which serves any continuous
        family. The lesser tail is the one that is integrated, so that a small chance is precise.
        """
        xp = namespace(limits, latent, variances)
        scale = self.scale
        start = scale.to_latent(limits)
        sds = xp.sqrt(variances)
        outwards = xp.where(start > latent, 1.0, -1.0)
        distances, widths = (part.reshape(-1, *[1] * latent.ndim) for part in _half_line_rule())
        values = scale.to_data(xp.minimum(start + outwards * sds * distances, scale.highest_latent))
        densities = self.log_density(values, latent, variances, hyper)
        lesser = special_functions(densities).logsumexp(densities + xp.log(sds * widths), axis=0)
        return xp.where(outwards == sides, lesser, xp.log1p(-xp.exp(lesser)))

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

    def inputs(self, prepared: Prepared) -> Floats | None:
        """Row × column: what it reads of these rows, if anything."""
        return None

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
