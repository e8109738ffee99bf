"""Scalar priors: the named families, and any NumPyro distribution."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from jaxcal.arrays import Array, Floats
from jaxcal.errors import InputError
from jaxcal.model.numpyro_priors import as_named
from jaxcal.runtime.compute import jit
from jaxcal.settings.priors import PRIOR_ARGUMENTS, NamedPrior

_FAMILIES: dict[str, Any] = {
    "normal": lambda p: stats.norm(p.mean, p.sd),
    "half_normal": lambda p: stats.halfnorm(0, p.sd),
    "lognormal": lambda p: stats.lognorm(p.sigma, 0, p.median),
    "gamma": lambda p: stats.gamma(p.shape, 0, p.scale),
    "uniform": lambda p: stats.uniform(p.bounds[0], np.ptp(p.bounds)),
    "student_t": lambda p: stats.t(p.df, p.mean, p.scale),
    "half_cauchy": lambda p: stats.halfcauchy(0, p.scale),
    "exponential": lambda p: stats.expon(0, 1 / p.rate),
    "beta": lambda p: stats.beta(p.alpha, p.beta),
    "log_uniform": lambda p: stats.loguniform(*p.bounds),
}
# Log-densities up to a constant: SciPy's own cannot be traced, and cost more than a likelihood.
_SHAPES: dict[str, Any] = {
    "normal": lambda p, v, xp: -0.5 * ((v - p.mean) / p.sd) ** 2,
    "half_normal": lambda p, v, xp: -0.5 * (v / p.sd) ** 2,
    "lognormal": lambda p, v, xp: -0.5 * (xp.log(v / p.median) / p.sigma) ** 2 - xp.log(v),
    "gamma": lambda p, v, xp: (p.shape - 1) * xp.log(v) - v / p.scale,
    "uniform": lambda p, v, xp: 0 * v,
    "student_t": lambda p, v, xp: -(p.df + 1) / 2 * xp.log1p(((v - p.mean) / p.scale) ** 2 / p.df),
    "half_cauchy": lambda p, v, xp: -xp.log1p((v / p.scale) ** 2),
    "exponential": lambda p, v, xp: -p.rate * v,
    "beta": lambda p, v, xp: (p.alpha - 1) * xp.log(v) + (p.beta - 1) * xp.log1p(-v),
    "log_uniform": lambda p, v, xp: -xp.log(v),
}


def half_normal(sd: float) -> NamedPrior:
    return NamedPrior(prior="half_normal", sd=sd)


def lognormal(median: float, sigma: float) -> NamedPrior:
    return NamedPrior(prior="lognormal", median=median, sigma=sigma)


class _Named:
    def __init__(self, settings: NamedPrior) -> None:
        frozen, self.settings = _FAMILIES[settings.prior](settings), settings
        self.support = tuple(map(float, frozen.support()))
        self.cdf, self.ppf, middle = frozen.cdf, frozen.ppf, frozen.median()
        self.constant = frozen.logpdf(middle) - _SHAPES[settings.prior](settings, middle, np)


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
        # In pieces of one length, because JAX compiles anew for each shape.
        padded = np.resize(value, (-(-np.size(value) // 1024), 1024))
        densities = np.concatenate([self._compiled(piece) for piece in padded], dtype=float)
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
        named = isinstance(given := as_named(given), NamedPrior)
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

    @cached_property
    def landmarks(self) -> Floats:
        """The median, and the quantiles one sd to either side of it."""
        return self.quantile([0.16, 0.5, 0.84])

    @property
    def form(self) -> Hashable:
        """Priors of the same form differ only in their numbers."""
        family = self.base.settings.prior if isinstance(self.base, _Named) else self.base
        return family, np.isfinite(self.low), np.isfinite(self.high), self.power


class Stack:
    """Priors of one form, side by side along the last axis."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.low, self.high = np.array([(prior.low, prior.high) for prior in priors]).T
        self._base, self._power = priors[0].base, priors[0].power
        self._constant = -np.log([np.diff(prior._probabilities)[0] for prior in priors])
        if isinstance(self._base, _Named):
            self._constant += [prior.base.constant for prior in priors]
            keys = PRIOR_ARGUMENTS[self._base.settings.prior]
            self._arguments = SimpleNamespace(
                **{k: np.array([getattr(p.base.settings, k) for p in priors]) for k in keys}
            )

    def log_density(self, values: Array, xp: Any) -> Array:
        stretch = self._constant + (xp.log(2 * values) if self._power == 2 else 0.0)
        if isinstance(self._base, _Named):
            shape = _SHAPES[self._base.settings.prior]
            return shape(self._arguments, values**self._power, xp) + stretch
        return self._base.logpdf(values**self._power, xp) + stretch
