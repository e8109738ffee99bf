"""What a term is, and the three structures of covariance that solvers know how to use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.linalg import solve_triangular
from scipy.linalg import orth

from jaxcal.arrays import Array, Floats, Indices, Values, pad_rows, spread_indices
from jaxcal.gp import markov
from jaxcal.gp.dense import Factor, add_diagonal
from jaxcal.gp.designs import farthest_points, merge_neighbours
from jaxcal.gp.kernels import correlation
from jaxcal.gp.spectrum import Cosines
from jaxcal.model.priors import Prior
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Level, Prepared, Sites

JITTER = 1e-9  # as a share of the variance: keeps close inducing points from being singular
# A longer sum is taken over centroids of neighbouring inputs, which keeps its cost linear.
EXACT_SUM_ROWS = 1024


class Hyperparameter(NamedTuple):
    prior: Prior | float
    unit: str = ""
    # For the mode search: a `lengthscale`, `amplitude` or `timescale` is tried at several values,
    # and a standard deviation starts at this share of the least-squares residuals.
    role: str = ""
    residual_share: float = 0.0
    output: int = 0  # whose residuals those are


class Reference(NamedTuple):
    """The code at its least-squares θ, on the observed rows."""

    theta: dict[str, float]
    outputs: Floats
    slopes: Floats  # an orthonormal basis of ∂f/∂θ; it has no columns unless a term needs it

    def of_output(self, problem: OutputProblem) -> "Reference":
        if not problem.suffix:
            return self
        slopes = self.slopes[problem.span]
        slopes = orth(slopes, 1e-6) if slopes.size else slopes
        return Reference(self.theta, self.outputs[problem.span], slopes)

    def level(self, problem: OutputProblem) -> Level:
        """If it is that of this one output."""
        return Level.of(problem.prepared, problem.family.scale, self.theta, self.outputs)


class SumMoments(NamedTuple):
    """Of a term's weighted sum over new rows, before the observations are known."""

    mean: Array | float
    cross: Array  # its covariance with each observed row
    variance: Array


class Covariance(NamedTuple):
    """A term over the observed rows, in full."""

    mean: Array | float
    matrix: Array
    of_sum: Callable[[Sites], SumMoments]


class Features(NamedTuple):
    """A term as `carried` @ weights, plus independent errors of the variance that is `missed`."""

    carried: Array
    missed: Array


class Weights(NamedTuple):
    """The normal distribution of the features' weights."""

    mean: Array
    root: Array | None  # of the covariance; None for the identity, which saves products


class Term(ABC):
    name: ClassVar[str]
    source: ClassVar[str] = "noise"  # whose share of a total's variance it counts towards

    def hyperparameters(self, problem: OutputProblem) -> dict[str, Hyperparameter]:
        return {}

    @property
    def variables(self) -> tuple[str, ...]:
        """The named variables that it depends on."""
        return ()

    @abstractmethod
    def sites(self, prepared: Prepared, level: Level) -> Sites:
        """Where it is read on the `prepared` rows, and with what weights."""

    def merged(self, sites: Sites) -> Sites:
        """Fewer sites with the same sum, or nearly."""
        return sites

    def padded(self, sums: Sites, count: int) -> Sites:
        """With spare sums at the end, up to `count`."""
        return Sites(*(pad_rows(part, count) for part in sums))

    def elsewhere(self, sites: Sites) -> Sites:
        """The sites of another system of the same kind, which shares no state with this one."""
        return sites


class ErrorTerm(Term):
    """A term that the settings add to the code."""

    needs_slopes: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def is_wanted(problem: OutputProblem) -> bool: ...

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        return cls()

    @classmethod
    def hyperparameters(cls, problem: OutputProblem) -> dict[str, Hyperparameter]:
        """They follow from the settings alone, so a plan can count them before any fit."""
        return {}


class NoiseTerm(ErrorTerm):
    def sd(self, hyper: Values) -> Array | float:
        return hyper[f"{self.name}_sd"]

    def variance(self, hyper: Values, sites: Sites) -> Array:
        return (self.sd(hyper) * sites.weights) ** 2


class DiagonalTerm(NoiseTerm):
    """Independent from row to row. Its sites have weights, and no coordinates."""

    def at_outputs(self, sites: Sites, means: Array) -> Sites:
        """Its sites, where the code's outputs are `means` and no other term adds to them."""
        return sites

    @staticmethod
    def weighted(weights: Floats) -> Sites:
        return Sites(np.zeros((len(weights), 0)), weights)

    def merged(self, sites: Sites) -> Sites:
        return self.weighted(np.array([np.linalg.norm(sites.weights)]))


class MarkovTerm(NoiseTerm):
    """An Ornstein-Uhlenbeck process, which a Kalman filter takes exactly.

    Its points are days; or if each series has a process of its own, pairs of a day and a series.
    """

    order: Indices | None  # in which a filter takes the observed rows; None if they are in it

    def lacks_labels(self, table: pd.DataFrame) -> bool:
        """Whether the new rows of `table` fail to tell which of several series they are of."""
        return False

    def days_and_series(self, sites: Sites) -> tuple[Array, Array | None]:
        if np.ndim(sites.points) == np.ndim(sites.weights):
            return sites.points, None
        return sites.points[..., 0], sites.points[..., 1]

    @abstractmethod
    def days(self, hyper: Values) -> Array:
        """The time scale."""

    def process(self, hyper: Values, sites: Sites) -> markov.Process:
        loading = self.sd(hyper) * sites.weights.reshape(-1, 1)
        days, series = jax.tree.map(jnp.ravel, self.days_and_series(sites))
        return markov.Process(days, loading, self.days(hyper)[None], series)

    def padded(self, sums: Sites, count: int) -> Sites:
        """Sums must not interleave, so the spare ones come after all others in time."""
        points, weights = (pad_rows(part, count) for part in sums)
        points[len(sums.points) :] = points.max() + 1
        return Sites(points, weights)


class LowRankTerm(Term):
    """A Gaussian process, which its values at a few inducing points can carry."""

    varies: ClassVar[bool] = False  # with θ
    is_constrained: ClassVar[bool] = False  # at the observed rows

    @abstractmethod
    def covariance(self, hyper: Values, theta: Values, sites: Sites) -> Covariance: ...

    @abstractmethod
    def features(self, hyper: Values, inducing: Array) -> Callable[[Array], Features]:
        """A function of points."""

    @abstractmethod
    def weights(self, hyper: Values, theta: Values, inducing: Array, moments: Array) -> Weights:
        """`moments` is the sum over all rows of featuresᵀ `constrained_against`."""

    def constrained_against(self, features: Array, rows: Array) -> Array:
        return features[:, :0]

    def inducing_points(self, sites: Sites, count: int, is_chosen: bool) -> Floats:
        """Up to `count` points, farthest first. `is_chosen` says that the user set the count."""
        x = np.asarray(sites.points)[spread_indices(len(sites.points), 50_000)]
        return x[list(dict.fromkeys(farthest_points(x, count)))]

    def own_log_density(self, hyper: Values) -> Array | float:
        """Of any data of its own that the likelihood includes."""
        return 0.0

    def merged(self, sites: Sites) -> Sites:
        points, weights = map(np.asarray, sites)
        return Sites(*merge_neighbours(points, weights, EXACT_SUM_ROWS))


class SmoothTerm(LowRankTerm):
    """A function of some variables, which therefore has values at new rows too."""

    kernel: str

    @abstractmethod
    def paths(
        self, hyper: Values, inducing: Array, weights: Array, prior: Cosines
    ) -> Callable[[Array], Array]:
        """From points to point × path. Each path is the features times a column of `weights`, and
        what the features miss of one of the `prior` draws."""


def _inducing_factor(kernel: str, inducing: Array, lengthscales: Array) -> Factor:
    return Factor.of(add_diagonal(correlation(kernel, inducing, inducing, lengthscales), JITTER))


def unit_paths(
    kernel: str, inducing: Array, lengthscales: Array, weights: Array, prior: Cosines
) -> Callable[[Array], Array]:
    """The same for a process of unit variance, without forming its features."""
    factor = _inducing_factor(kernel, inducing, lengthscales)
    white = weights - factor.whiten(prior.at(inducing / lengthscales))
    coefficients = solve_triangular(factor.lower, white, lower=True, trans="T")

    def paths(x: Array) -> Array:
        carried = correlation(kernel, x, inducing, lengthscales) @ coefficients
        return carried + prior.at(x / lengthscales)

    return paths


def unit_features(kernel: str, inducing: Array, lengthscales: Array) -> Callable[[Array], Features]:
    """For a process of unit variance: φ(x) = L⁻¹ k(Z, x), where L Lᵀ = k(Z, Z)."""
    factor = _inducing_factor(kernel, inducing, lengthscales)
    # Multiplying by the inverse is several times faster than a triangular solve for each chunk.
    whitening = factor.whiten(jnp.eye(len(inducing))).T

    def features(x: Array) -> Features:
        carried = correlation(kernel, x, inducing, lengthscales) @ whitening
        return Features(carried, jnp.maximum(1 - (carried**2).sum(axis=1), 0.0))

    return features


def weighted_rows(weights: Array, matrix: Array) -> Array:
    """`weights` @ `matrix`, in a form that XLA fuses with the kernel that makes the matrix."""
    return (weights[:, None] * matrix).sum(axis=0)


def lengthscale_names(owner: str, inputs: Sequence[str], isotropic: bool) -> tuple[str, ...]:
    name = f"{owner}_lengthscale"
    return (name,) if isotropic else tuple(f"{name}_{column}" for column in inputs)


def size_prior(name: str, settings: Any, default: Any) -> Prior | float:
    """The prior of a standard deviation, from `settings` that give its `sd` or its `variance`."""
    if settings.variance is None:
        return Prior.or_number(settings.sd, name, default)
    variance = Prior.or_number(settings.variance, name)
    return variance.of_square_root() if isinstance(variance, Prior) else variance**0.5
