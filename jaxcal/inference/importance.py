"""Importance weights: how far to trust them, and the evidence that they give."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from jaxcal.arrays import Floats, Indices, Mask, normalised
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Evidence, Target

PARETO_LIMIT = 0.7  # above it, no feasible number of draws is enough (Vehtari et al. 2024)
# Pareto k ignores scale. A tail whose top is under ten times the mean weight harms nothing.
HARMLESS_WEIGHT = 10.0
_LEAST_EFFECTIVE = 30  # for the evidence's own error to be known to a quarter or so
PILOT = 2048  # cheap draws that judge a proposal: enough to see its heaviest 2 % of weight


class WeightedPoints(NamedTuple):
    points: Floats
    log_density: Floats
    log_weights: Floats  # that make them a sample of the posterior

    @classmethod
    def drawn(
        cls, target: Target, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> "WeightedPoints":
        points = proposal.sample(rng, count)
        log_density = target.log_density(points)
        return cls(points, log_density, log_density - proposal.log_density(points))

    @classmethod
    def joined(cls, parts: Sequence["WeightedPoints"], axis: int = 0) -> "WeightedPoints":
        return cls(*(np.concatenate(arrays, axis) for arrays in zip(*parts, strict=True)))

    def take(self, index: Indices | Mask) -> "WeightedPoints":
        return WeightedPoints(*(array[index] for array in self))

    def reweighted(self, target: Target) -> "WeightedPoints":
        """As a sample of another posterior."""
        values = target.log_density(self.points)
        return WeightedPoints(self.points, values, self.log_weights + values - self.log_density)

    def finite(self) -> "WeightedPoints":
        return self.take(np.isfinite(self.log_density))


def log_mean(log_weights: Floats) -> float:
    """Of the weights, which estimates the posterior's mass."""
    return float(logsumexp(log_weights) - np.log(log_weights.size))


def truncated(log_weights: Floats, count: int | None = None) -> Floats:
    """For fitting a proposal, of which a few lucky points must not take all (Ionides 2008).

    `count` is the number that were drawn, if some of no weight have been left out.
    """
    log_weights = np.maximum(log_weights, -1e300)
    log_mass = logsumexp(log_weights) - np.log(count or len(log_weights))
    return np.minimum(log_weights, log_mass + np.log(2 * HARMLESS_WEIGHT))


def effective_size(log_weights: Floats) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (normalised(log_weights) ** 2).sum())


def pareto_k(log_weights: Floats) -> float:
    """The shape of the weights' upper tail (Vehtari et al. 2024)."""
    if not np.isfinite(log_weights).any():
        return np.inf
    with warnings.catch_warnings(action="ignore"):
        try:
            # ArviZ takes log-likelihoods, which are minus the log weights.
            shape = float(array_stats.psislw(np.minimum(log_weights.max() - log_weights, 700))[1])
        except ValueError:
            shape = np.nan
    if np.isfinite(shape):
        return shape
    # There is no tail to fit: either the largest weights are all equal, or a few have it all.
    return 0.0 if effective_size(log_weights) > len(log_weights) / HARMLESS_WEIGHT else np.inf


def are_unreliable(log_weights: Floats, harmless: float = HARMLESS_WEIGHT) -> bool:
    """`harmless` is the largest weight, over the mean, that is too small to matter."""
    if not np.isfinite(log_weights).any():
        return True
    is_uneven = normalised(log_weights).max() * len(log_weights) > harmless
    return bool(is_uneven and pareto_k(log_weights) > PARETO_LIMIT)


def evidence_from(log_weights: Floats) -> Evidence:
    """From independent weights."""
    count = len(log_weights)
    effective = effective_size(log_weights)
    error = np.sqrt(max(1 / max(effective, 1.0) - 1 / count, 0.0))
    reliable = effective >= _LEAST_EFFECTIVE and not are_unreliable(log_weights)
    return Evidence(log_mean(log_weights), float(error), reliable)


def evidence_near(target: Target, points: Floats, rng: np.random.Generator) -> Evidence:
    """From a proposal fitted to posterior draws."""
    proposal = Proposal.around(points, 4, rng)
    count = PILOT // 8 if target.costly else 2 * PILOT
    flat = proposal.sample_groups(rng, count, target.shared, target.group)
    flat = flat.reshape(-1, target.dimension)
    log_weights = (target.exact_log_density(flat) - proposal.log_density(flat)).reshape(count, -1)
    return evidence_from(logsumexp(log_weights, axis=1) - np.log(target.group))
