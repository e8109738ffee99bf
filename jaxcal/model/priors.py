"""Scalar priors: the named families, and any NumPyro distribution."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from jaxcal.arrays import Array
from jaxcal.errors import InputError
from jaxcal.settings.priors import NamedPrior

# For each family: SciPy's distribution, then NumPyro's name and arguments.
_FAMILIES: dict[str, Any] = {
    "normal": lambda p: (stats.norm(p.mean, p.sd), "Normal", (p.mean, p.sd)),
    "half_normal": lambda p: (stats.halfnorm(0, p.sd), "HalfNormal", (p.sd,)),
    "lognormal": lambda p: (
        stats.lognorm(p.sigma, 0, p.median),
        "LogNormal",
        (math.log(p.median), p.sigma),
    ),
    "gamma": lambda p: (stats.gamma(p.shape, 0, p.scale), "Gamma", (p.shape, 1 / p.scale)),
    "uniform": lambda p: (stats.uniform(p.bounds[0], np.ptp(p.bounds)), "Uniform", p.bounds),
}


class _Named:
    def __init__(self, settings: NamedPrior) -> None:
        self._frozen, self._name, self._arguments = _FAMILIES[settings.prior](settings)
        self.support = tuple(map(float, self._frozen.support()))
        self.cdf, self.ppf, self.logpdf = self._frozen.cdf, self._frozen.ppf, self._frozen.logpdf

    def traced_logpdf(self, value: Array) -> Array:
        from numpyro import distributions

        return getattr(distributions, self._name)(*self._arguments).log_prob(value)


class _NumPyro:
    """Quantiles come from a fixed sample. They only scale and start; the density is exact."""

    def __init__(self, distribution: Any, name: str) -> None:
        import jax

        if distribution.shape() != () or distribution.support.is_discrete:
            raise InputError(f"The prior of {name} must be a continuous, scalar distribution.")
        try:
            sample = distribution.sample(jax.random.key(0), (20_000,))
        except NotImplementedError:
            raise InputError(f"The prior of {name} is improper. Give it finite bounds.") from None
        self._distribution, self._sample = distribution, np.sort(np.asarray(sample, float))
        self._levels = np.linspace(0, 1, len(self._sample))
        ends = (("lower_bound", -np.inf), ("upper_bound", np.inf))
        self.support = tuple(float(getattr(distribution.support, *end)) for end in ends)

    def cdf(self, value: Array) -> Array:
        return np.interp(value, self._sample, self._levels)

    def ppf(self, level: Array) -> Array:
        return np.interp(level, self._levels, self._sample)

    def logpdf(self, value: Array) -> Array:
        # Lengths are rounded up because JAX compiles each operation anew for each shape.
        padded = np.resize(value, -(-np.size(value) // 512) * 512)
        return np.asarray(self.traced_logpdf(padded), float)[: np.size(value)].reshape(
            np.shape(value)
        )

    def traced_logpdf(self, value: Array) -> Array:
        return self._distribution.log_prob(value)


@dataclass(frozen=True)
class Prior:
    """The prior of a value v: `base`, cut to [low, high], is the law of v ** power."""

    base: Any
    low: float
    high: float
    power: int = 1

    @classmethod
    def of(cls, given: Any, name: str, *, positive: bool = False) -> "Prior":
        named = isinstance(given, NamedPrior)
        base = _Named(given) if named else _NumPyro(given, name)
        low, high = given.limits if named else base.support
        low = max(low, base.support[0], 0.0 if positive else -np.inf)
        prior = cls(base, low, min(high, base.support[1]))
        if not np.diff(prior._levels)[0] > 1e-9:
            raise InputError(f"The prior of {name} has no mass within its bounds. Check both.")
        return prior

    def of_square_root(self) -> "Prior":
        """The prior of a standard deviation, when this is the prior of the variance."""
        return replace(self, low=self.low**0.5, high=self.high**0.5, power=2)

    @cached_property
    def _levels(self) -> Array:
        return self.base.cdf(np.array([self.low, self.high]) ** self.power)

    def quantile(self, level: Array) -> Array:
        first, last = self._levels
        return self.base.ppf(first + np.asarray(level) * (last - first)) ** (1 / self.power)

    def level(self, value: Array) -> Array:
        first, last = self._levels
        return (self.base.cdf(value**self.power) - first) / (last - first)

    def log_density(self, value: Array, xp: Any = np) -> Array:
        logpdf = self.base.logpdf if xp is np else self.base.traced_logpdf
        stretch = xp.log(2 * value) if self.power == 2 else 0.0
        return logpdf(value**self.power) + stretch - np.log(np.diff(self._levels)[0])
