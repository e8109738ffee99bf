"""All that a sampler sees of a problem, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Floats

CHAINS = 4


@dataclass(frozen=True)
class Target:
    """A posterior over unconstrained coordinates in which the prior has about unit width.

    The functions take one point a row. Up to `group` points that agree in their first `shared`
    coordinates cost hardly more than one.
    """

    dimension: int
    log_prior: Callable[[Floats], Floats]
    log_likelihood: Callable[[Floats], Floats]
    sample_prior: Callable[[np.random.Generator, int], Floats]
    shared: int = 0
    group: int = 1
    costly: bool = False
    # For gradients: a JAX function of one point and of `traced_data`.
    traced: Callable[[Array, object], Array] | None = None
    traced_data: object = None

    def log_density(self, points: Floats) -> Floats:
        return self.log_prior(points) + self.log_likelihood(points)


class Goal(NamedTuple):
    min_ess: int
    max_draws: int
    report: Callable[[float, str], None] = lambda fraction, detail: None
    # Convergence is judged on what the user will see: the folded R-hat depends on the scale.
    reported: Callable[[Floats], Floats] = lambda points: points


class Evidence(NamedTuple):
    log_value: float
    error: float
    reliable: bool


@dataclass
class Draws:
    points: Floats  # chain, draw, coordinate
    sampler: str
    evidence: Evidence | None = None
    statistics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
