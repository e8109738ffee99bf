"""Importance weights: how far to trust them, and the evidence that they give."""

import numpy as np
from scipy.special import logsumexp

from jaxcal.arrays import Floats, normalised
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Evidence, Target

PARETO_LIMIT = 0.7


def effective_size(log_weights: Floats) -> float:
    if not np.isfinite(log_weights).any():
        return 0.0
    return float(1 / (normalised(log_weights) ** 2).sum())


def pareto_k(log_weights: Floats) -> float:
    """The shape of the weights' upper tail (Zhang and Stephens 2009; Vehtari et al. 2024)."""
    if not np.isfinite(log_weights).any():
        return np.inf
    weights = np.sort(normalised(log_weights))
    length = int(np.ceil(min(0.2 * len(weights), 3 * np.sqrt(len(weights)))))
    tail = weights[-length:] - weights[-length - 1]
    quartile = tail[max(int(length / 4 + 0.5) - 1, 0)]
    if quartile <= 1e-300:
        return 0.0 if weights[-1] < 2 / len(weights) else np.inf
    size = 30 + int(np.sqrt(length))
    rates = 1 / tail[-1] + (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    rate = normalised(length * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((length * np.log1p(-rate * tail).mean() + 5) / (length + 10))


def are_unreliable(log_weights: Floats) -> bool:
    """Pareto k ignores scale, so a heavy tail counts only if the weights are uneven too."""
    uneven = effective_size(log_weights) < 0.25 * len(log_weights)
    return uneven and pareto_k(log_weights) > PARETO_LIMIT


def weigh(
    target: Target, proposal: Proposal, rng: np.random.Generator, groups: int
) -> tuple[Floats, Floats]:
    """Groups of proposed points, and the log importance weight of each point."""
    points = proposal.sample(rng, groups, target.shared, target.group)
    flat = points.reshape(-1, target.dimension)
    return points, (target.log_density(flat) - proposal.log_density(flat)).reshape(groups, -1)


def group_weights(log_weights: Floats) -> Floats:
    return logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])


def evidence_from(log_weights: Floats) -> Evidence:
    """From independent weights."""
    count, effective = len(log_weights), effective_size(log_weights)
    error = np.sqrt(max(1 / max(effective, 1.0) - 1 / count, 0.0))
    reliable = effective >= 30 and not are_unreliable(log_weights)
    return Evidence(float(logsumexp(log_weights) - np.log(count)), float(error), reliable)


def evidence_near(target: Target, points: Floats, rng: np.random.Generator) -> Evidence:
    """From a proposal fitted to posterior draws."""
    proposal = Proposal.around(points, 4, rng)
    log_weights = weigh(target, proposal, rng, 300 if target.costly else 4000)[1]
    return evidence_from(group_weights(log_weights))
