"""BlackJAX's independence Metropolis-Hastings kernel (Tierney 1994), run a block at a time.

Independent proposals do not wait for the chain, so a block's likelihoods are one batch on the
device, and the same compiled chain serves every model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcal.arrays import Array, Floats, Indices, normalised
from jaxcal.inference import importance
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import HARMLESS_WEIGHT, WeightedPoints
from jaxcal.inference.proposal import COMPONENTS, DEFENSIVE_SHARE, Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.runtime.compute import jit_unoptimised

LEAST_EFFICIENCY = 0.06  # of the thinned draws; below it, local steps are quicker
ATTEMPTS = 3  # at fitting a proposal: one that is still poor needs more than another fit

_BLOCK = 512  # steps of each chain
_HARMLESS_SHARE = 0.025  # of all the weight, on one point: it can move a mean by a tenth of an sd
_PATIENCE = 2.5  # times what is harmless: a longer run outweighs that, and gives up beyond it
_LEAST_DRAWS = 40  # for each chain: fewer give no usable R-hat
# Where a chain has stuck once, its effective draws rise far faster than its length.
_COSTLY_GROWTH = 0.3
_CHEAP_DRAWS = 1000  # for each chain: where they cost little, more than the goal asks for

# From a count to so many proposals.
Proposer = Callable[[int], WeightedPoints]


def proposer(target: Target, proposal: Proposal, rng: np.random.Generator) -> Proposer:
    return lambda count: WeightedPoints.drawn(target, proposal, count, rng)


class Tuned(NamedTuple):
    proposal: Proposal
    efficiency: float  # the share of its proposals that count
    thinning: int  # the steps after which a chain has left even the tails' heavy points
    log_mass: float  # of the posterior, roughly


def tuned(
    target: Target, bulk: Proposal, defensive: Proposal, pilot: int, rng: np.random.Generator
) -> Tuned:
    """Refit the proposal for the `bulk` to `pilot` draws, if their weights call for it."""
    proposal = bulk.joined(defensive, DEFENSIVE_SHARE)
    for attempts_left in reversed(range(ATTEMPTS)):
        points, _, log_weights = WeightedPoints.drawn(target, proposal, pilot, rng)
        weights = normalised(np.maximum(log_weights, -1e300)) * pilot
        heavy = np.quantile(weights, 0.98, weights=weights, method="inverted_cdf")
        if heavy < HARMLESS_WEIGHT / 2 or not attempts_left:
            break
        truncated = importance.truncated(log_weights)
        refitted = Proposal.around(points, 2 * COMPONENTS, rng, truncated)
        proposal = proposal.joined(refitted.with_wider_copy(DEFENSIVE_SHARE), 0.5)
    efficiency = importance.effective_size(log_weights) / pilot
    log_mass = importance.log_mean(log_weights)
    return Tuned(proposal, efficiency, max(int(heavy / 2 + 0.2), 1), log_mass)


@jit_unoptimised
def run_block(key: jax.Array, log_weights: Array) -> Array:
    """Chain × step: which point each chain holds. Column 0 is its start, and the others proposals.

    Measured against the proposal, the posterior's density is the weight, and the proposal's is one.
    """
    from blackjax.mcmc import random_walk

    kernel = random_walk.build_irmh()

    def chain(keys: Array, log_weights: Array) -> Array:
        def step(state: Any, given: tuple[Array, Array]) -> tuple[Any, Array]:
            key, number = given
            state = kernel(key, state, log_weights.__getitem__, lambda _: number)[0]
            return state, state.position

        numbers = jnp.arange(len(log_weights))
        start = random_walk.init(numbers[0], log_weights.__getitem__)
        return jax.lax.scan(step, start, (keys, numbers[1:]))[1]

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), (CHAINS, _BLOCK))
    return jax.vmap(chain)(keys, log_weights)


def _at_steps(chains: WeightedPoints, steps: Indices) -> WeightedPoints:
    """Of arrays that have the axes chain × step."""
    return WeightedPoints(*(part[np.arange(CHAINS)[:, None], steps] for part in chains))


class Chains:
    """Four chains, which keep every `thinning`th state.

    If their proposal `is_dear` to fit again, they go on until a heavy point counts for little.
    """

    def __init__(
        self,
        target: Target,
        propose: Proposer,
        rng: np.random.Generator,
        thinning: int = 1,
        *,
        is_dear: bool = False,
    ) -> None:
        self._target = target
        self._propose = propose
        self._rng = rng
        self._thinning = thinning
        self._is_dear = is_dear or target.costly
        self._kept: list[WeightedPoints] = []
        self._proposed: list[WeightedPoints] = []
        self._held: WeightedPoints | None = None
        self._accepted = 0

    def _advance(self, steps: int) -> WeightedPoints:
        flat = self._propose(CHAINS * steps)
        self._proposed.append(
            flat if self._target.costly else flat._replace(points=flat.points[:0])
        )
        if self._held is None:
            # Starting from resampled proposals leaves nothing to burn in.
            weights = normalised(np.maximum(flat.log_weights, -1e300))
            self._held = flat.take(self._rng.choice(len(weights), (CHAINS, 1), p=weights))
        by_chain = flat.take(np.arange(CHAINS * steps).reshape(CHAINS, steps))
        candidates = WeightedPoints.joined([self._held, by_chain], axis=1)
        padded = np.pad(candidates.log_weights, ((0, 0), (0, _BLOCK - steps)))
        key = self._rng.integers(2**32, size=2, dtype=np.uint32)
        path = np.asarray(run_block(key, padded))[:, :steps]
        self._accepted += int((np.diff(path, prepend=0) != 0).sum())
        self._held = _at_steps(candidates, path[:, -1:])
        return _at_steps(candidates, path)

    def _extend(self, length: int) -> Floats:
        total = length * self._thinning
        blocks = [self._advance(min(_BLOCK, total - done)) for done in range(0, total, _BLOCK)]
        steps = np.arange(self._thinning - 1, total, self._thinning)
        self._kept.append(_at_steps(WeightedPoints.joined(blocks, axis=1), steps[None]))
        return self._kept[-1].points

    @property
    def _log_weights(self) -> Floats:
        return np.concatenate([block.log_weights for block in self._proposed])

    def proposed(self) -> WeightedPoints:
        """Every proposal so far. Their points are kept only if they are costly."""
        return WeightedPoints.joined(self._proposed)

    def drawn(self) -> tuple[Floats, Floats]:
        """The draws so far, chain after chain, and their log-densities."""
        points, log_density, _ = WeightedPoints.joined(self._kept, axis=1)
        return points.reshape(-1, points.shape[-1]), log_density.ravel()

    def fault(self, patience: float = 1.0) -> str | None:
        """Why the proposal cannot be trusted, if the weights show that."""
        log_weights = self._log_weights
        harmless = HARMLESS_WEIGHT * self._thinning
        if self._is_dear:
            harmless = max(harmless, _HARMLESS_SHARE * len(log_weights))
        if importance.are_unreliable(log_weights, patience * harmless):
            return f"its weights have a Pareto k of {importance.pareto_k(log_weights):.2f}"
        efficiency = importance.effective_size(log_weights) / len(log_weights)
        if efficiency * patience * self._thinning < LEAST_EFFICIENCY:
            return f"only {efficiency:.1%} of its proposals count"
        return None

    def run(self, goal: Goal) -> Draws:
        """Until the goal is met, the budget is spent, or the weights look unsafe."""
        # This kernel never needs fewer than 1.4 draws for an effective one, so none is wasted.
        first = int(1.4 * goal.min_ess / CHAINS)
        first = max(first, _LEAST_DRAWS if self._target.costly else _CHEAP_DRAWS)
        longest = _PATIENCE * CHAINS * first * self._thinning
        points = extend_until_converged(
            self._extend,
            goal,
            first,
            give_up=lambda: bool(self.fault(_PATIENCE)),
            is_sound=lambda: len(self._log_weights) > longest or not self.fault(),
            bias=self._target.bias,
            most_growth=_COSTLY_GROWTH if self._target.costly else 1.0,
        )
        log_weights = self._log_weights
        statistics = {
            "acceptance": self._accepted / len(log_weights),
            "pareto_k": importance.pareto_k(log_weights),
            "thinning": self._thinning,
        }
        evidence = importance.evidence_from(log_weights)
        return Draws(points, "independence", evidence, statistics, bias=self._target.bias)
