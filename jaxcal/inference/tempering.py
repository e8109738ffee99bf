"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006), to find modes and tails.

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
from jaxcal.inference.importance import WeightedPoints, effective_size
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import COMPONENTS, MINOR_SHARE, Proposal
from jaxcal.inference.target import Goal, Target

# Beyond this, a mixture covers too little of a curved posterior, and gradients are quicker.
MOST_DIMENSIONS = 12
FLAT_POWER = 0.35  # widens a normal posterior 1.7 times, and lifts a thin tail far more
PARTICLES = 512  # find a part of the posterior that holds 1 % of it
FEW_PARTICLES = 64  # where each is costly: enough to follow an arm that begins in the bulk

_PRIOR_POWER = 0.5  # widens a normal prior 1.4 times
_MOST_STAGES = 1000  # each gains about a nat, and no sound problem has so many to gain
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
        self, proposed: "Particles", log_ratios: Floats, rng: np.random.Generator
    ) -> "Particles":
        count = len(log_ratios)
        is_accepted = -rng.exponential(size=count) < log_ratios
        return self.pooled([self, proposed]).take(np.arange(count) + count * is_accepted)


def independent_step(
    held: Particles, proposed: Particles, power: float, proposal: Proposal, rng: np.random.Generator
) -> Particles:
    """A Metropolis-Hastings step to points that an independent `proposal` has `proposed`."""
    new = proposed.log_density(power) - proposal.log_density(proposed.points)
    old = held.log_density(power) - proposal.log_density(held.points)
    return held.accept(proposed, new - old, rng)


def local_step(
    target: Target, held: Particles, power: float, archive: Floats, rng: np.random.Generator
) -> Particles:
    """A Metropolis step along the difference of two archived points, which has the posterior's
    own shape (ter Braak and Vrugt 2008). Lengths vary, to follow thin arms too."""
    count = len(held.points)
    first, second = archive[rng.integers(len(archive), size=(2, count))]
    lengths = 10 ** rng.uniform(-1.5, 0.1, (count, 1))
    proposed = Particles.at(target, held.points + lengths * (first - second))
    return held.accept(proposed, proposed.log_density(power) - held.log_density(power), rng)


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

    @classmethod
    def from_prior(
        cls, target: Target, modes: Sequence[Mode], size: int, rng: np.random.Generator
    ) -> "Population":
        # The first draw is the only one that sees the whole prior, so it is the largest.
        particles = Particles.at(target, target.sample_prior(rng, _POOLED * size))
        if not np.isfinite(particles.log_likelihood).any():
            raise JaxcalError(
                "The likelihood is zero at every draw from the priors. Check the priors."
            )
        return cls(target, modes, size, rng, particles)

    def _move(self, archive: Floats, components: int) -> list[Particles]:
        """Twice, by a mixture fitted to the `archive` and by a local step. Returns both results."""
        proposal = Proposal.around(archive, components, self.rng).widened(1.1)
        if self.modes:  # which no particle may have hit
            at_modes = Proposal.at_modes(self.modes).widened(self.power**-0.5)
            proposal = proposal.joined(at_modes, MINOR_SHARE)
        positions = []
        for _ in range(2):
            proposed = Particles.at(self.target, proposal.sample(self.rng, self.size))
            moved = independent_step(self.particles, proposed, self.power, proposal, self.rng)
            self.particles = local_step(self.target, moved, self.power, archive, self.rng)
            positions.append(self.particles)
        return positions

    def _rise(self, room: float) -> float:
        """In power, up to `room`: as far as leaves half of the particles effective."""
        values = self.particles.log_likelihood
        wanted = min(self.size, np.isfinite(values).sum()) / 2

        def excess(log_rise: float) -> float:
            return effective_size(np.exp(log_rise) * values) - wanted

        if excess(np.log(room)) >= 0 or self.stages >= _MOST_STAGES:
            return room
        # On a log scale, because the first rise can be as small as 1e-30.
        return float(np.exp(brentq(excess, -740, np.log(room), xtol=0.02)))

    def temper(self, power: float, goal: Goal) -> None:
        while self.power < power:
            room = power - self.power
            rise = self._rise(room)
            self.power = power if rise == room else self.power + rise
            weights = normalised(rise * self.particles.log_likelihood)
            self.particles = self.particles.take(resampled(weights, self.size, self.rng))
            self._move(self.particles.points, COMPONENTS // 2)
            self.stages += 1
            goal.report(0.0, f"tempering, power {self.power:.2g}")

    def settle(self, most_rounds: int = _MOST_ROUNDS) -> Particles:
        """Move the particles until they stop spreading. Returns their last few positions."""
        positions = [self.particles]
        farthest = _reach(self.particles.points)
        calm_rounds = 0
        for _ in range(most_rounds):
            positions += self._move(Particles.pooled(positions[-_POOLED:]).points, COMPONENTS)
            reach = _reach(self.particles.points)
            calm_rounds = 0 if (reach > _GROWTH * farthest).any() else calm_rounds + 1
            farthest = np.maximum(farthest, reach)
            if calm_rounds == _CALM_ROUNDS:
                break
        return Particles.pooled(positions[-_POOLED:])

    def with_flat_prior(self) -> "Population":
        """Where the prior is what ends a tail, it too must be flattened for particles to pass."""
        log_prior = self.target.log_prior
        return replace(
            self,
            target=replace(self.target, log_prior=lambda points: _PRIOR_POWER * log_prior(points)),
            particles=self.particles._replace(log_prior=_PRIOR_POWER * self.particles.log_prior),
        )


def _as_posterior(flattened: Particles) -> WeightedPoints:
    log_density = flattened.log_prior / _PRIOR_POWER + flattened.log_likelihood
    log_weights = log_density - flattened.log_density(FLAT_POWER)
    return WeightedPoints(flattened.points, log_density, log_weights)


class Tempered(NamedTuple):
    posterior: Particles
    flattened: Particles
    population: Population  # of the flattened posterior, which can go on moving
    stages: int

    def probes(self) -> WeightedPoints:
        """With the population moved on from where any proposal was fitted to it."""
        return _as_posterior(Particles.pooled([self.population.settle(2), self.flattened]))


def temper(
    target: Target, modes: Sequence[Mode], size: int, goal: Goal, rng: np.random.Generator
) -> Tempered:
    """With a population of `size` particles."""
    hot = Population.from_prior(target, modes, size, rng)
    hot.temper(FLAT_POWER, goal)
    hot.settle(1)
    cold = replace(hot)
    cold.temper(1.0, goal)
    flat = hot.with_flat_prior()
    return Tempered(cold.settle(2), flat.settle(), flat, cold.stages)


def temper_theta(
    target: Target, modes: Sequence[Mode], goal: Goal, rng: np.random.Generator
) -> Tempered | None:
    """At the best mode's hyperparameters. None if θ is empty, or too long."""
    if not 0 < target.dimension - target.shared <= MOST_DIMENSIONS:
        return None
    given = target.given(modes[0].point[: target.shared])
    size = PARTICLES // 2
    if not target.is_theta_cheap:
        size = FEW_PARTICLES * -(-given.dimension // 3)
    return temper(given, [mode.given(target.shared) for mode in modes], size, goal, rng)


def explore(
    target: Target, modes: Sequence[Mode], known: WeightedPoints, rng: np.random.Generator
) -> WeightedPoints:
    """Let a few particles spread from `known` points through the flattened posterior.

    Their local steps follow an arm that independent points all but never hit.
    """
    known = known.finite()
    log_prior = target.log_prior(known.points)
    particles = Particles(known.points, log_prior, known.log_density - log_prior)
    population = Population(
        target, modes, FEW_PARTICLES, rng, particles, FLAT_POWER
    ).with_flat_prior()
    flattening = population.particles.log_density(FLAT_POWER) - known.log_density
    chosen = resampled(normalised(known.log_weights + flattening), FEW_PARTICLES, rng)
    population.particles = population.particles.take(chosen)
    return _as_posterior(population.settle())
