"""The scale on which a discrepancy, a drift and an emulator's error add to the code's output.

Values on it are called latent. Each method works on the host and in compiled code.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxcal.arrays import Floats, namespace

TINY = 1e-300  # stands for an output of zero, whose log is not finite
LOG_TINY = float(np.log(TINY))


@dataclass(frozen=True)
class Scale:
    """That of the data themselves."""

    name: ClassVar[str] = "linear"
    lowest: ClassVar[float] = -np.inf  # outputs must be above it
    highest_latent: ClassVar[float] = np.inf  # that `to_data` can take

    def to_latent(self, values: Any) -> Any:
        return values

    def to_data(self, latent: Any) -> Any:
        return latent

    def slope(self, latent: Floats) -> Floats:
        """Of `to_data`."""
        return np.ones_like(latent)

    def whole_output(self, latent: Floats) -> Floats:
        """The size on this scale of an error of 100 % of the output, to first order."""
        return np.abs(latent)

    def moments(self, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        """The mean and variance on the data's scale, of a normal latent value."""
        return means, variances

    def unit(self, data_unit: str) -> str:
        return data_unit


class LogScale(Scale):
    """A negative output is kept, as its distance below the log of zero. A search can then find
    its way back, and a check can tell what the code gave."""

    name = "log"
    lowest = 2 * TINY
    highest_latent = -LOG_TINY

    def to_latent(self, values: Any) -> Any:
        xp = namespace(values)
        return xp.log(xp.maximum(values, TINY)) + xp.minimum(values, 0.0)

    def to_data(self, latent: Any) -> Any:
        xp = namespace(latent)
        return xp.exp(latent) + xp.minimum(latent - LOG_TINY, 0.0)

    def slope(self, latent: Floats) -> Floats:
        return np.exp(latent)

    def whole_output(self, latent: Floats) -> Floats:
        return np.ones_like(latent)

    def moments(self, means: Floats, variances: Floats) -> tuple[Floats, Floats]:
        data_means = np.exp(means + variances / 2)
        return data_means, data_means**2 * np.expm1(variances)

    def unit(self, data_unit: str) -> str:
        return "log"
