"""Errors that are normal in the log of the measurement."""

from dataclasses import replace
from typing import Self

import numpy as np

from jaxcal.arrays import Floats, Mask
from jaxcal.model.families.normal import Normal
from jaxcal.model.mixture import Mixture, NormalMixture
from jaxcal.model.scales import TINY, LogScale


class LognormalMixture(Mixture):
    @classmethod
    def for_sum(cls, means: Floats, variances: Floats) -> Self:
        """Fenton (1960)."""
        log_variances = np.log1p(variances / np.maximum(means, TINY**0.5) ** 2)
        return cls.of(np.log(np.maximum(means, TINY)) - log_variances / 2, log_variances)

    @property
    def _of_log(self) -> NormalMixture:
        return NormalMixture(self.latent, self.variances, self.shapes)

    def moments(self) -> tuple[Floats, Floats]:
        return LogScale().moments(self.latent, self.variances)

    def slopes(self) -> Floats:
        return self.moments()[0]

    def shifted(self, amounts: Floats) -> Self:
        means, variances = self.moments()
        return self.for_sum(means + amounts, variances)

    def blurred(self, variances: Floats) -> Self:
        return replace(self, variances=self.variances + variances)

    def draw(self, rng: np.random.Generator) -> Floats:
        return np.exp(self._of_log.draw(rng))

    def each_cdf(self, values: Floats) -> Floats:
        return self._of_log.each_cdf(np.log(np.maximum(values, TINY))) * (values > 0)

    def normal_scores(self, measured: Floats, rng: np.random.Generator) -> Floats:
        return self._of_log.normal_scores(np.log(measured), rng)

    def quantile(self, probability: float) -> Floats:
        return np.exp(self._of_log.quantile(probability))


class Lognormal(Normal):
    name = "lognormal"
    mixture = LognormalMixture  # type: ignore[assignment]
    scale = LogScale()
    axis = "log"

    def log_jacobians(self, measured: Floats) -> Floats:
        return -np.log(measured)

    def faults(self, measured: Floats) -> list[tuple[Mask, str]]:
        return [(measured <= 0, "values above zero")]


FAMILY = Lognormal()
