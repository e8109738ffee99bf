"""All that a sampler sees of a problem, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from jaxcal.arrays import Array, Floats, Mask

CHAINS = 4

LogDensity = Callable[[Floats], Floats]
WithGradients = Callable[[Floats], tuple[Floats, Floats]]
# Gives what is stored under a key, or else computes and stores it.
Remember = Callable[[str, Callable[[], Sequence[Floats]]], list[Floats]]


class UnsafeRouteError(Exception):
    """This way to the posterior cannot be trusted here. The message says why."""


class Traced(NamedTuple):
    """The log-density as a differentiable JAX function of one point and of `data`."""

    log_density: Callable[[Array, Any], Array]
    data: object
    is_thread_safe: bool = True


class Walls(Protocol):
    def is_inside(self, points: Floats) -> Mask: ...

    def walls(self, points: Floats) -> tuple[Floats, Floats]:
        """Margins, which are positive inside, and their slopes: point × coordinate × margin."""


@dataclass(frozen=True)
class Target:
    """A posterior over unconstrained coordinates in which the prior has about unit width.

    The functions take one point a row. The first `shared` coordinates are the hyperparameters,
    and the others θ. Up to `group` points with equal hyperparameters cost hardly more than one.
    """

    dimension: int
    log_prior: LogDensity
    log_likelihood: LogDensity
    sample_prior: Callable[[np.random.Generator, int], Floats]
    shared: int = 0
    group: int = 1
    costly: bool = False
    is_compiled: bool = True
    bias: float = 0.0  # for a surrogate, the most that it may move a mean, in posterior sd
    # From hyperparameters to the log-likelihood of θ that their one factorisation gives.
    conditional: Callable[[Floats], LogDensity] | None = None
    is_theta_cheap: bool = False  # so that thousands of values of it cost a few factorisations
    # Called only when gradients are wanted, since tracing takes time. None if there are none.
    traced: Callable[[], Traced | None] = lambda: None
    # From points to log-densities and gradients, which are rough if JAX cannot trace the code.
    with_gradients: WithGradients | None = None
    walls: Walls | None = None  # of constraints, beyond which the two above must not be called
    has_groups: bool = False  # with parameters of their own, whose modes therefore combine
    # From points to a quicker likeness of this posterior, which is best around them.
    sketched: Callable[[Floats], "Target"] | None = None
    # If this is such a likeness: the log-density that chains must keep to.
    exact: LogDensity | None = None

    def exact_log_density(self, points: Floats) -> Floats:
        """That of the posterior itself, if this is only a sketch of it."""
        return (self.exact or self.log_density)(points)

    def log_density(self, points: Floats) -> Floats:
        return self.log_prior(points) + self.log_likelihood(points)

    def given(self, hyper: Floats) -> "Target":
        """The posterior of θ alone, at these hyperparameters."""

        def of_theta(function: LogDensity) -> LogDensity:
            return lambda thetas: function(np.hstack([np.tile(hyper, (len(thetas), 1)), thetas]))

        return Target(
            self.dimension - self.shared,
            of_theta(self.log_prior),
            self.conditional(hyper) if self.conditional else of_theta(self.log_likelihood),
            lambda rng, count: self.sample_prior(rng, count)[:, self.shared :],
        )


class Goal(NamedTuple):
    min_ess: int
    max_draws: int
    report: Callable[[float, str], None] = lambda fraction, detail: None
    # Convergence is judged on what the user will see: the folded R-hat depends on the scale.
    reported: Callable[[Floats], Floats] = lambda points: points
    warmup: int | None = None
    remember: Remember = lambda key, compute: list(compute())
    is_exact: bool = False  # a surrogate may only propose


class Evidence(NamedTuple):
    log_value: float
    error: float
    reliable: bool


class SurrogateSummary(TypedDict):
    use: str  # `alone`, or `corrected` by exact likelihoods
    error: float  # the sd of the log of exact over learnt density, at fresh points
    likelihoods: int  # the exact values that it was learnt from and checked by


@dataclass
class Draws:
    points: Floats  # chain, draw, coordinate
    sampler: str
    evidence: Evidence | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    surrogate: SurrogateSummary | None = None
    bias: float = 0.0  # as in `Target`
    route: str = ""

    @property
    def flat_points(self) -> Floats:
        return self.points.reshape(-1, self.points.shape[-1])

    def with_evidence_moved(self, shift: float, error: float) -> "Draws":
        assert self.evidence is not None
        log_value, own_error, reliable = self.evidence
        moved = Evidence(log_value + shift, float(np.hypot(own_error, error)), reliable)
        return replace(self, evidence=moved)
