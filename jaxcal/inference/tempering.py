"""Survey a cheap posterior by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population drawn from the prior is reweighted to ever higher powers of the likelihood, and moved
at each. On the way it passes through a flattened posterior, whose tails reach beyond the real
one's. The loop is on the host and each step is one batch, so it serves any code.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxcal.arrays import Floats, Indices, normalised, resampled
from jaxcal.errors import JaxcalError
from jaxcal.inference.importance import effective_size
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Goal, Target

# Beyond this, a mixture covers too little of a bent posterior, and gradients are quicker.
MOST_DIMENSIONS = 12
FLAT_POWER = 0.35  # widens a normal posterior 1.7 times, and lifts a thin tail far more
PRIOR_POWER = 0.5  # widens a normal prior 1.4 times
COMPONENTS = 12  # enough to follow a banana or a funnel, and quick to evaluate

_PRIOR_POINTS_A_PARTICLE = 4  # the first draw is the only one that sees the whole prior
_THETA_PARTICLES, _PARTICLES_A_PARAMETER = 256, 20  # at most, and where each θ is dear
_KEPT_SHARE = 0.5  # of the effective sample, at each rise in power
_RENEWED_SHARE = 0.7  # of the particles should have jumped before the next rise
_MOST_MOVES = 5  # at each power: if so many do not renew the particles, more will not
_MOST_STAGES = 1000  # each gains about a nat, and no sound problem has so many to gain
_MODES_SHARE = 0.15  # of the jumps go to the known modes, which no particle may have hit
_POOLED = 4  # successive positions of the population that a mixture is fitted to
_CALM_ROUNDS, _MOST_ROUNDS, _GROWTH = 3, 25, 1.03  # until the population stops spreading


class Particles(NamedTuple):
    points: Floats
    log_prior: Floats
    log_likelihood: Floats

    @classmethod
    def at(cls, target: Target, points: Floats) -> "Particles":
        return cls(points, target.log_prior(points), target.log_likelihood(points))

    @classmethod
    def pooled(cls, parts: Sequence["Particles"]) -> "Particles":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def log_density(self, power: float = 1.0) -> Floats:
        return self.log_prior + power * self.log_likelihood

    def take(self, index: Indices) -> "Particles":
        return Particles(*(part[index] for part in self))

    def accept(
        self, offered: "Particles", log_ratio: Floats, rng: np.random.Generator
    ) -> "Particles":
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        return self.pooled([self, offered]).take(np.arange(len(moved)) + len(moved) * moved)


def jump(
    held: Particles, offered: Particles, power: float, proposal: Proposal, rng: np.random.Generator
) -> Particles:
    """A Metropolis-Hastings step to points that were `offered` by an independent proposal."""
    new, old = (
        own.log_density(power) - proposal.log_density(own.points) for own in (offered, held)
    )
    return held.accept(offered, new - old, rng)


def step(
    target: Target, held: Particles, power: float, archive: Floats, rng: np.random.Generator
) -> Particles:
    """A local Metropolis step along the difference of two archived points, which has the
    posterior's own shape (ter Braak and Vrugt 2008). Lengths vary, to follow thin arms too."""
    count = len(held.points)
    first, second = archive[rng.integers(len(archive), size=(2, count))]
    lengths = 10 ** rng.uniform(-1.5, 0.1, (count, 1))
    offered = Particles.at(target, held.points + lengths * (first - second))
    return held.accept(offered, offered.log_density(power) - held.log_density(power), rng)


def _reach(points: Floats) -> Floats:
    """By the fourth moment, which a few particles far out along an arm already raise."""
    return (((points - points.mean(axis=0)) ** 2) ** 2).mean(axis=0) ** 0.25


@dataclass
class Population:
    target: Target
    modes: Sequence[Mode]
    size: int
    rng: np.random.Generator
    particles: Particles
    power: float = 0.0
    stages: int = 0

    def _jumps(self, archive: Floats, components: int) -> Proposal:
        fitted = Proposal.around(archive, components, self.rng).widened(1.1)
        if not self.modes:
            return fitted
        return fitted.joined(Proposal.at_modes(self.modes).widened(self.power**-0.5), _MODES_SHARE)

    def move(self, proposal: Proposal, archive: Floats) -> float:
        """Returns the share of the particles that jumped."""
        before = self.particles
        offered = Particles.at(self.target, proposal.sample(self.rng, len(before.points)))
        jumped = jump(before, offered, self.power, proposal, self.rng)
        self.particles = step(self.target, jumped, self.power, archive, self.rng)
        return float((jumped.points != before.points).any(axis=1).mean())

    def _rise(self, room: float) -> float:
        values = self.particles.log_likelihood
        wanted = _KEPT_SHARE * min(self.size, np.isfinite(values).sum())

        def excess(log_rise: float) -> float:
            return effective_size(np.exp(log_rise) * values) - wanted

        if excess(np.log(room)) >= 0 or self.stages >= _MOST_STAGES:
            return room
        # On a log scale, because the first rise can be as small as 1e-30.
        return float(np.exp(brentq(excess, -740, np.log(room), xtol=0.02)))

    def temper(self, power: float, goal: Goal) -> None:
        while self.power < power:
            rise = self._rise(power - self.power)
            self.power = power if rise == power - self.power else self.power + rise
            weights = normalised(rise * self.particles.log_likelihood)
            self.particles = self.particles.take(resampled(weights, self.size, self.rng))
            archive, stayed = self.particles.points, 1.0
            proposal = self._jumps(archive, COMPONENTS // 2)
            for _ in range(_MOST_MOVES):
                if (stayed := stayed * (1 - self.move(proposal, archive))) < 1 - _RENEWED_SHARE:
                    break
            self.stages += 1
            goal.report(0.0, f"tempering, power {self.power:.2g}")

    def settle(self, most_rounds: int = _MOST_ROUNDS) -> Particles:
        """Move the particles until they stop spreading. Returns their last few positions."""
        kept, calm, reach = [self.particles], 0, _reach(self.particles.points)
        for _ in range(most_rounds):
            archive = Particles.pooled(kept[-_POOLED:]).points
            proposal = self._jumps(archive, COMPONENTS)
            for _ in range(2):
                self.move(proposal, archive)
                kept.append(self.particles)
            spread = _reach(self.particles.points)
            calm = 0 if (spread > _GROWTH * reach).any() else calm + 1
            reach = np.maximum(reach, spread)
            if calm == _CALM_ROUNDS:
                break
        return Particles.pooled(kept[-_POOLED:])


class Survey(NamedTuple):
    core: Particles  # from the posterior
    wide: Particles  # from the flattened one
    flattened: Population  # which can go on looking
    stages: int


def survey(
    target: Target, modes: Sequence[Mode], size: int, goal: Goal, rng: np.random.Generator
) -> Survey:
    """With a population of `size` particles."""
    start = Particles.at(target, target.sample_prior(rng, _PRIOR_POINTS_A_PARTICLE * size))
    if not np.isfinite(start.log_likelihood).any():
        raise JaxcalError("The likelihood is zero at every draw from the priors. Check the priors.")
    flattened = Population(target, modes, size, rng, start)
    flattened.temper(FLAT_POWER, goal)
    flattened.settle(1)
    cold = replace(flattened)
    cold.temper(1.0, goal)
    # Where the prior is what ends a tail, it too must be flattened for the population to pass it.
    flattened.target = replace(target, log_prior=lambda at: PRIOR_POWER * target.log_prior(at))
    flattened.particles = flattened.particles._replace(
        log_prior=PRIOR_POWER * flattened.particles.log_prior
    )
    return Survey(cold.settle(2), flattened.settle(), flattened, cold.stages)


def survey_theta(
    target: Target, modes: Sequence[Mode], goal: Goal, rng: np.random.Generator
) -> Survey | None:
    """On the best mode's one factorisation. None if there is none to share, or θ is too long."""
    if target.conditional is None or target.dimension - target.shared > MOST_DIMENSIONS:
        return None
    given = target.given(modes[0].point[: target.shared])
    size = _THETA_PARTICLES
    if not target.is_theta_cheap:
        size = int(np.clip(_PARTICLES_A_PARAMETER * given.dimension, size // 4, size))
    return survey(given, [mode.given(target.shared) for mode in modes], size, goal, rng)
