"""Priors under which values depend on one another.

Each member has a standard normal of its own in the space, from which its value is made. Members
run along the last axis. `xp` is NumPy or jax.numpy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.scipy.special
import numpy as np
from scipy import special
from scipy.linalg import solve_triangular

from jaxcal.arrays import Floats, Mask

# From the name of an independent unknown to its value, with a last axis of length one.
Lookup = Callable[[str], Any]

_LARGEST_LOG = 300.0  # far out in a prior's tail, the exponential must still be finite
_FARTHEST = 30.0  # a normal score whose probability is still above zero


@dataclass(frozen=True)
class Tie(ABC):
    members: tuple[str, ...]

    @abstractmethod
    def values(self, normals: Any, known: Lookup, xp: Any) -> Any: ...

    @abstractmethod
    def normals(self, values: Floats, known: Lookup) -> Floats:
        """The inverse of `values`."""

    def log_correction(self, normals: Any, known: Lookup, xp: Any) -> Any:
        """The log of their real prior density, over that of standard normals."""
        return 0.0

    def from_prior(self, standard: Floats, known: Lookup) -> Floats:
        """The normals that follow the real prior, from some that are `standard`."""
        return standard


@dataclass(frozen=True)
class Correlated(Tie):
    """A multivariate normal, of the values or of their logs."""

    mean: Floats
    root: Floats
    is_log: bool = False

    def values(self, normals: Any, known: Lookup, xp: Any) -> Any:
        values = self.mean + normals @ self.root.T
        return xp.exp(xp.minimum(values, _LARGEST_LOG)) if self.is_log else values

    def normals(self, values: Floats, known: Lookup) -> Floats:
        values = np.log(np.maximum(values, 1e-300)) if self.is_log else values
        gaps = (values - self.mean).reshape(-1, len(self.mean))
        return solve_triangular(self.root, gaps.T, lower=True).T.reshape(values.shape)


@dataclass(frozen=True, kw_only=True)
class Copula(Correlated):
    """Each member keeps a prior of its own: a normal, of its value or its log, that is cut at
    `lows` and `highs` sds from its `centres`. Its normal score is what is correlated.

    Cutting a multivariate normal instead would leave hundreds of bounded members almost no mass.
    """

    centres: Floats
    sds: Floats
    lows: Floats
    highs: Floats
    are_logs: Mask

    def _masses(self, signs: Any, xp: Any) -> tuple[Any, Any]:
        """The normal's mass beyond the nearer bound, and between the two. Each half is worked out
        from its own tail, where a probability has its digits."""
        mass = special.ndtr(self.highs) - special.ndtr(self.lows)
        return xp.where(signs > 0, special.ndtr(-self.highs), special.ndtr(self.lows)), mass

    def values(self, normals: Any, known: Lookup, xp: Any) -> Any:
        functions = special if xp is np else jax.scipy.special
        scores = xp.clip(super().values(normals, known, xp), -_FARTHEST, _FARTHEST)
        signs = xp.where(scores > 0, 1.0, -1.0)
        beyond, mass = self._masses(signs, xp)
        cut = -signs * functions.ndtri(beyond + mass * functions.ndtr(-signs * scores))
        values = self.centres + self.sds * cut
        return xp.where(self.are_logs, xp.exp(xp.minimum(values, _LARGEST_LOG)), values)

    def normals(self, values: Floats, known: Lookup) -> Floats:
        values = np.where(self.are_logs, np.log(np.maximum(values, 1e-300)), values)
        cut = (values - self.centres) / self.sds
        is_upper = 2 * special.ndtr(cut) > special.ndtr(self.lows) + special.ndtr(self.highs)
        signs = np.where(is_upper, 1.0, -1.0)
        beyond, mass = self._masses(signs, np)
        tails = np.maximum((special.ndtr(-signs * cut) - beyond) / mass, special.ndtr(-_FARTHEST))
        return super().normals(-signs * special.ndtri(tails), known)


@dataclass(frozen=True)
class Population(Tie):
    """η = μ + τ z for each group, where z is standard normal, and η is the value or its log.

    Sampling z suits groups with weak data, and sampling η those with strong data; each makes a
    funnel of the other case (Papaspiliopoulos, Roberts and Sköld 2007). If a group's
    log-likelihood is near pull · η − precision · η² / 2, then given μ and τ its z is near normal,

        with sd  b = (1 + τ² precision)^(−1/2)  and mean  a = τ b² (pull − μ precision).

    So (z − a) / b is sampled, which suits both. A poor guess of the two costs only time.
    """

    mean: str
    sd: str
    is_log: bool
    precisions: Floats | float = 0.0
    pulls: Floats | float = 0.0

    def _given_data(self, known: Lookup) -> tuple[Any, Any]:
        """a and b."""
        sd = known(self.sd)
        variance = 1 / (1 + sd**2 * self.precisions)
        return sd * variance * (self.pulls - known(self.mean) * self.precisions), variance**0.5

    def values(self, normals: Any, known: Lookup, xp: Any) -> Any:
        centre, width = self._given_data(known)
        own = known(self.mean) + known(self.sd) * (centre + width * normals)
        return xp.exp(xp.minimum(own, _LARGEST_LOG)) if self.is_log else own

    def normals(self, values: Floats, known: Lookup) -> Floats:
        own = np.log(np.maximum(values, 1e-300)) if self.is_log else values
        return self.from_prior((own - known(self.mean)) / known(self.sd), known)

    def log_correction(self, normals: Any, known: Lookup, xp: Any) -> Any:
        centre, width = self._given_data(known)
        return (xp.log(width) + (normals**2 - (centre + width * normals) ** 2) / 2).sum(axis=-1)

    def from_prior(self, standard: Floats, known: Lookup) -> Floats:
        centre, width = self._given_data(known)
        return (standard - centre) / width
