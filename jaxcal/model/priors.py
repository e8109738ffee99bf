"""Scalar priors: the named families, and any NumPyro distribution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxcal.arrays import Array, Floats
from jaxcal.errors import InputError
from jaxcal.runtime.compute import jit
from jaxcal.settings.priors import NamedPrior

_FAMILIES: dict[str, Any] = {
    "normal": lambda p: stats.norm(p.mean, p.sd),
    "half_normal": lambda p: stats.halfnorm(0, p.sd),
    "lognormal": lambda p: stats.lognorm(p.sigma, 0, p.median),
    "gamma": lambda p: stats.gamma(p.shape, 0, p.scale),
    "uniform": lambda p: stats.uniform(p.bounds[0], np.ptp(p.bounds)),
}
# Log-densities up to a constant: SciPy's own cannot be traced, and cost more than a likelihood.
_SHAPES: dict[str, Any] = {
    "normal": lambda p, v, xp: -0.5 * ((v - p.mean) / p.sd) ** 2,
    "half_normal": lambda p, v, xp: -0.5 * (v / p.sd) ** 2,
    "lognormal": lambda p, v, xp: -0.5 * (xp.log(v / p.median) / p.sigma) ** 2 - xp.log(v),
    "gamma": lambda p, v, xp: (p.shape - 1) * xp.log(v) - v / p.scale,
    "uniform": lambda p, v, xp: 0 * v,
}


def half_normal(sd: float) -> NamedPrior:
    return NamedPrior(prior="half_normal", sd=sd)


def lognormal(median: float, sigma: float) -> NamedPrior:
    return NamedPrior(prior="lognormal", median=median, sigma=sigma)


class _Named:
    def __init__(self, settings: NamedPrior) -> None:
        frozen, self._settings = _FAMILIES[settings.prior](settings), settings
        self.support = tuple(map(float, frozen.support()))
        self.cdf, self.ppf, middle = frozen.cdf, frozen.ppf, frozen.mean()
        self._constant = frozen.logpdf(middle) - _SHAPES[settings.prior](settings, middle, np)

    def logpdf(self, value: Array, xp: Any) -> Array:
        return _SHAPES[self._settings.prior](self._settings, value, xp) + self._constant


class _NumPyro:
    """Quantiles come from a fixed sample. They only scale and start; the density is exact."""

    def __init__(self, distribution: Any, name: str) -> None:
        if distribution.shape() != () or distribution.support.is_discrete:
            raise InputError(f"The prior of {name} must be a continuous, scalar distribution.")
        try:
            sample = distribution.sample(jax.random.key(0), (20_000,))
        except NotImplementedError:
            raise InputError(f"The prior of {name} is improper. Give it finite bounds.") from None
        self._distribution, self._sample = distribution, np.sort(np.asarray(sample, float))
        self._compiled = jit(distribution.log_prob)
        self._probabilities = np.linspace(0, 1, len(self._sample))
        ends = (("lower_bound", -np.inf), ("upper_bound", np.inf))
        self.support = tuple(float(getattr(distribution.support, *end)) for end in ends)

    def __reduce__(self) -> tuple[type, tuple[Any, str]]:
        return _NumPyro, (self._distribution, "")

    def cdf(self, value: Floats) -> Floats:
        return np.interp(value, self._sample, self._probabilities)

    def ppf(self, probability: Floats) -> Floats:
        return np.interp(probability, self._probabilities, self._sample)

    def logpdf(self, value: Array, xp: Any) -> Array:
        if xp is not np:
            return self._distribution.log_prob(value)
        # Lengths are rounded up because JAX compiles each operation anew for each shape.
        padded = np.resize(value, -(-np.size(value) // 512) * 512)
        densities = np.asarray(self._compiled(padded), float)
        return densities[: np.size(value)].reshape(np.shape(value))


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
        if not np.diff(prior._probabilities)[0] > 1e-9:
            raise InputError(f"The prior of {name} has no mass within its bounds. Check both.")
        return prior

    @classmethod
    def or_number(
        cls, given: Any, name: str, default: Any = None, *, positive: bool = True
    ) -> "Prior | float":
        """A number fixes the value. `default` serves where nothing is `given`."""
        chosen = default if given is None else given
        return chosen if isinstance(chosen, float) else cls.of(chosen, name, positive=positive)

    def of_square_root(self) -> "Prior":
        """The prior of a standard deviation, when this is the prior of the variance."""
        return replace(self, low=self.low**0.5, high=self.high**0.5, power=2)

    @cached_property
    def _probabilities(self) -> Array:
        return self.base.cdf(np.array([self.low, self.high]) ** self.power)

    def quantile(self, probability: ArrayLike) -> Floats:
        first, last = self._probabilities
        return self.base.ppf(first + np.asarray(probability) * (last - first)) ** (1 / self.power)

    def cdf(self, value: ArrayLike) -> Floats:
        first, last = self._probabilities
        return (self.base.cdf(np.power(value, self.power)) - first) / (last - first)

    def log_density(self, value: Array, xp: Any = np) -> Array:
        stretch = xp.log(2 * value) if self.power == 2 else 0.0
        return (
            self.base.logpdf(value**self.power, xp)
            + stretch
            - np.log(np.diff(self._probabilities)[0])
        )
