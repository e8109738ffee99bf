"""An independence sampler, with proposals evaluated in batches ahead of the chain.

A proposal is a group of points that share their first coordinates. One of them, picked by its
weight, stands for the group with the group's mean weight. That is pseudo-marginal, so it is exact.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices, normalised
from jaxcal.inference import importance
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.mode import Mode
from jaxcal.inference.particles import explored
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target

_RETRIES = 2
_HEAVY_TAILS = 4.0
_LEAST_EFFICIENCY = 0.08


class UnsafeProposalError(Exception):
    """The proposal misses too much of the posterior."""


class _Attempt(NamedTuple):
    draws: Draws
    proposed: Floats
    log_weights: Floats


def walk(rng: np.random.Generator, log_weights: Floats) -> Indices:
    """Which state the chain holds after each step: 0 is its start, the others are proposals.

    The states share a circle by their weights. The chain starts anywhere on its own arc and goes
    round in equal steps. A rotation keeps the uniform law, so each step keeps the posterior, and
    fewer proposals are wasted than by accepting or rejecting them one by one.
    """
    if not np.isfinite(log_weights).any():
        return np.zeros(len(log_weights) - 1, dtype=int)
    ends = np.cumsum(normalised(log_weights))
    ends /= ends[-1]
    places = rng.random() * ends[0] + np.arange(1, len(ends)) / len(ends)
    return np.searchsorted(ends, places % 1, side="right")


def _pick(rng: np.random.Generator, points: Floats, log_weights: Floats) -> tuple[Floats, Floats]:
    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=1)
    return points[np.arange(len(points)), chosen], importance.group_weights(log_weights)


def _tune(target: Target, proposal: Proposal, goal: Goal, rng: np.random.Generator) -> Proposal:
    """Refit the proposal to pilot draws."""
    size, good_enough = (128, 0.5) if target.costly else (1024, 0.7)
    # Exploring cannot share factorisations, so where those dominate it takes more to call for it.
    bent, explorers = (0.1, 96) if target.costly and target.group > 1 else (0.55, 384)
    for turn in range(3):
        points, log_weights = importance.weigh(target, proposal, rng, size)
        effective = importance.effective_size(importance.group_weights(log_weights))
        if effective == 0:
            raise UnsafeProposalError("no proposed point has a finite density")
        points, weights = points.reshape(-1, target.dimension), normalised(log_weights.ravel())
        if turn == 0 and effective < bent * size:
            goal.report(0.0, "exploring a bent posterior")
            # Weights cannot show mass where nothing was proposed, as in the arms of a banana.
            return explored(target, rng.choice(points, explorers, p=weights), rng)
        proposal = proposal.refitted(points, weights, effective)
        if effective > good_enough * size:
            break
    return proposal


def _doubt(log_weights: Floats) -> str | None:
    efficiency = importance.effective_size(log_weights) / len(log_weights)
    if importance.are_unreliable(log_weights):
        return f"its weights have a Pareto k of {importance.pareto_k(log_weights):.2f}"
    if efficiency < _LEAST_EFFICIENCY:
        return f"only {efficiency:.1%} of its proposals count"
    return None


def sample_independence(
    target: Target, modes: Sequence[Mode], goal: Goal, rng: np.random.Generator, *, strict: bool
) -> Draws:
    """With `strict`, raise UnsafeProposalError instead of returning doubtful draws."""
    proposal = Proposal.at_modes(modes)
    for retries_left in range(_RETRIES, -1, -1):
        attempt = _attempt(target, proposal, goal, rng, stop_on_doubt=strict or retries_left > 0)
        doubt = _doubt(attempt.log_weights)
        if doubt is None:
            return attempt.draws
        if retries_left:
            proposal = _reaching_further(proposal, attempt, rng)
    if strict:
        raise UnsafeProposalError(doubt)
    warning = f"The independence sampler is unsafe here: {doubt}. Use method auto or smc."
    return replace(attempt.draws, warnings=[warning])


def _reaching_further(proposal: Proposal, failed: _Attempt, rng: np.random.Generator) -> Proposal:
    # Flattened weights reach further into the tail that was missed.
    weights = normalised(0.7 * failed.log_weights)
    resampled = failed.proposed[rng.choice(len(weights), 2000, p=weights)]
    proposal = proposal.joined(Proposal.around(resampled, 4, rng).widened(1.15), 0.8)
    return replace(proposal, freedom=_HEAVY_TAILS)


def _attempt(
    target: Target, proposal: Proposal, goal: Goal, rng: np.random.Generator, *, stop_on_doubt: bool
) -> _Attempt:
    tuned = _tune(target, proposal, goal, rng)
    # A wide share bounds the weights in the tails, and may find mass that the modes missed.
    proposal = tuned.joined(tuned.widened(2.0), 0.06)
    current, current_weights = np.empty((CHAINS, target.dimension)), np.empty(CHAINS)
    seen: list[Floats] = []
    tried: list[Floats] = []
    accepted = 0

    def extend(length: int) -> Floats:
        nonlocal accepted
        points, log_weights = _pick(rng, *importance.weigh(target, proposal, rng, CHAINS * length))
        if not seen:
            # Starting from resampled proposals leaves nothing to burn in.
            first = (log_weights + rng.gumbel(size=(CHAINS, len(points)))).argmax(axis=1)
            current[:], current_weights[:] = points[first], log_weights[first]
        seen.append(log_weights)
        tried.append(points)
        chains = []
        for chain in range(CHAINS):
            offered = np.vstack([current[chain], points[chain::CHAINS]])
            weights = np.append(current_weights[chain], log_weights[chain::CHAINS])
            path = walk(rng, weights)
            accepted += int((np.diff(path, prepend=0) != 0).sum())
            current[chain], current_weights[chain] = offered[path[-1]], weights[path[-1]]
            chains.append(offered[path])
        return np.array(chains)

    first = max(goal.min_ess * 3 // 2 // CHAINS, 40 if target.costly else 1000)
    chains = extend_until_converged(
        extend,
        goal,
        first,
        give_up=lambda: stop_on_doubt and _doubt(np.concatenate(seen)) is not None,
    )
    log_weights = np.concatenate(seen)
    statistics = {
        "acceptance": accepted / len(log_weights),
        "pareto_k": importance.pareto_k(log_weights),
    }
    draws = Draws(chains, "independence", importance.evidence_from(log_weights), statistics)
    return _Attempt(draws, np.concatenate(tried), log_weights)
