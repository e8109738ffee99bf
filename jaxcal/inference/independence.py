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
from jaxcal.inference.coverage import Probes
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.inference.tempering import COMPONENTS
from jaxcal.runtime.compute import jit

_BLOCK = 512  # steps of each chain
LEAST_EFFICIENCY = 0.06  # of the thinned draws; below it, local steps are quicker
_HARMLESS_SHARE = 0.025  # of all the weight, on one point: it can move a mean by a tenth of an sd
_PATIENCE = 2.5  # times what is harmless: a longer run outweighs that, and gives up beyond it
_DEFENCE_SHARE = 0.35  # from the wide mixture, which bounds the weights in the tails
_TUNING_ROUNDS = 3  # a proposal that is still poor after these needs a new survey
_EVEN = 5.0  # times the mean weight: if hardly any are heavier, refitting gains nothing
_LEAST_DRAWS = 40  # for each chain: fewer give no usable R-hat
_CHEAP_DRAWS = 1000  # for each chain: where they cost little, more than the goal asks for
_DRAWS_AN_EFFECTIVE_ONE = 1.4  # the least that this kernel needs, so the first run wastes none


class Offers(NamedTuple):
    points: Floats
    log_density: Floats
    log_weights: Floats  # of the posterior, over the distribution that they were drawn from

    def at(self, steps: Indices) -> "Offers":
        """Where each part has the axes chain × step."""
        return Offers(*(part[np.arange(CHAINS)[:, None], steps] for part in self))


def offers_from(
    target: Target, proposal: Proposal, rng: np.random.Generator
) -> Callable[[int], Offers]:
    def offer(count: int) -> Offers:
        log_density = target.log_density(points := proposal.sample(rng, count))
        return Offers(points, log_density, log_density - proposal.log_density(points))

    return offer


class Tuned(NamedTuple):
    proposal: Proposal
    efficiency: float  # the share of its proposals that count
    thinning: int  # the steps after which a chain has left even the tails' heavy points


def tuned(
    target: Target, core: Proposal, defence: Proposal, pilot: int, rng: np.random.Generator
) -> Tuned:
    """Refit `core` to pilot draws, if they call for it. A share always comes from `defence`."""
    proposal = core.joined(defence, _DEFENCE_SHARE)
    for rounds_left in reversed(range(_TUNING_ROUNDS)):
        points, _, log_weights = offers_from(target, proposal, rng)(pilot)
        weights = normalised(np.maximum(log_weights, -1e300)) * pilot
        heavy = np.quantile(weights, 0.98, weights=weights, method="inverted_cdf")
        if heavy < _EVEN or not rounds_left:
            break
        fitted = Proposal.around(
            points, 2 * COMPONENTS, rng, np.log(np.minimum(weights, 30) + 1e-300)
        )
        proposal = proposal.joined(fitted.joined(fitted.widened(1.5), 0.3), 0.5)
    return Tuned(
        proposal, importance.effective_size(log_weights) / pilot, max(int(heavy / 2 + 0.2), 1)
    )


@jit
def run_block(key: jax.Array, log_weights: Array) -> Array:
    """Chain × step: which point each chain holds. Column 0 is its start, the others its offers.

    Measured against the proposal, the posterior's density is the weight, and the proposal's is one.
    """
    from blackjax.mcmc import random_walk

    kernel = random_walk.build_irmh()

    def chain(keys: Array, log_weights: Array) -> Array:
        def step(state: Any, offer: tuple[Array, Array]) -> tuple[Any, Array]:
            state = kernel(offer[0], state, log_weights.__getitem__, lambda _: offer[1])[0]
            return state, state.position

        offers = jnp.arange(len(log_weights))
        start = random_walk.init(offers[0], log_weights.__getitem__)
        return jax.lax.scan(step, start, (keys, offers[1:]))[1]

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), (CHAINS, _BLOCK))
    return jax.vmap(chain)(keys, log_weights)


def _joined(parts: list[Offers]) -> Offers:
    return Offers(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


class Chains:
    """Four chains, which keep every `thinning`th state."""

    def __init__(
        self,
        target: Target,
        source: Proposal | Callable[[int], Offers],
        rng: np.random.Generator,
        thinning: int = 1,
    ) -> None:
        self.target, self.rng, self.thinning = target, rng, thinning
        self._offer = offers_from(target, source, rng) if isinstance(source, Proposal) else source
        self._states: list[Offers] = []
        self._offers: list[Offers] = []
        self._held: Offers | None = None
        self._accepted = 0

    def _advance(self, steps: int) -> Offers:
        flat = self._offer(CHAINS * steps)
        self._offers.append(flat if self.target.costly else flat._replace(points=flat.points[:0]))
        if self._held is None:
            # Starting from resampled proposals leaves nothing to burn in.
            weights = normalised(np.maximum(flat.log_weights, -1e300))
            first = self.rng.choice(len(weights), (CHAINS, 1), p=weights)
            self._held = Offers(*(part[first] for part in flat))
        offers = Offers(*(part.reshape(CHAINS, steps, *part.shape[1:]) for part in flat))
        offers = _joined([self._held, offers])
        padded = np.pad(offers.log_weights, ((0, 0), (0, _BLOCK - steps)))
        path = np.asarray(run_block(self.rng.integers(2**32, size=2, dtype=np.uint32), padded))
        path = path[:, :steps]
        self._accepted += int((np.diff(path, prepend=0) != 0).sum())
        self._held = offers.at(path[:, -1:])
        return offers.at(path)

    def extend(self, length: int) -> Floats:
        total = length * self.thinning
        blocks = [self._advance(min(_BLOCK, total - at)) for at in range(0, total, _BLOCK)]
        kept = _joined(blocks).at(np.arange(self.thinning - 1, total, self.thinning)[None])
        self._states.append(kept)
        return kept.points

    @property
    def log_weights(self) -> Floats:
        return np.concatenate([own.log_weights for own in self._offers])

    def offered(self) -> Probes:
        """Every proposal so far. They are kept only if they are costly."""
        return Probes(*map(np.concatenate, zip(*self._offers, strict=True)))

    def flat(self) -> tuple[Floats, Floats]:
        """The draws so far, chain after chain, and their log-densities."""
        points, log_density, _ = _joined(self._states)
        return points.reshape(-1, points.shape[-1]), log_density.ravel()

    def doubt(self, patience: float = 1.0) -> str | None:
        """Why the proposal cannot be trusted, if the weights show that."""
        log_weights, harmless = self.log_weights, importance.HARMLESS_WEIGHT * self.thinning
        if self.target.costly:
            # Starting again costs far more than going on until a heavy point counts for little.
            harmless = max(harmless, _HARMLESS_SHARE * len(log_weights))
        if importance.are_unreliable(log_weights, patience * harmless):
            return f"its weights have a Pareto k of {importance.pareto_k(log_weights):.2f}"
        efficiency = importance.effective_size(log_weights) / len(log_weights)
        if efficiency * patience * self.thinning < LEAST_EFFICIENCY:
            return f"only {efficiency:.1%} of its proposals count"
        return None

    def run(self, goal: Goal) -> Draws:
        """Until the goal is met, the budget is spent, or the weights look unsafe."""
        first = int(_DRAWS_AN_EFFECTIVE_ONE * goal.min_ess / CHAINS)
        first = max(first, _LEAST_DRAWS if self.target.costly else _CHEAP_DRAWS)
        bias, longest = self.target.bias, _PATIENCE * CHAINS * first * self.thinning
        points = extend_until_converged(
            self.extend,
            goal,
            first,
            give_up=lambda: bool(self.doubt(_PATIENCE)),
            is_sound=lambda: len(self.log_weights) > longest or not self.doubt(),
            bias=bias,
        )
        statistics = {
            "acceptance": self._accepted / len(self.log_weights),
            "pareto_k": importance.pareto_k(self.log_weights),
            "thinning": self.thinning,
        }
        evidence = importance.evidence_from(self.log_weights)
        return Draws(points, "independence", evidence, statistics, bias=bias)
