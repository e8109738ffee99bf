"""A population of points that Metropolis steps move, all in one batch."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices, normalised
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Target

COMPONENTS = 10

_FINE_COMPONENTS = 16
_FLATTENING = 0.4


class Particles(NamedTuple):
    points: Floats
    log_prior: Floats
    log_likelihood: Floats

    @classmethod
    def at(cls, target: Target, points: Floats) -> "Particles":
        return cls(points, target.log_prior(points), target.log_likelihood(points))

    def log_density(self, power: float) -> Floats:
        return self.log_prior + power * self.log_likelihood

    def take(self, index: Indices) -> "Particles":
        return Particles(*(part[index] for part in self))

    def accept(
        self, offered: "Particles", log_ratio: Floats, rng: np.random.Generator
    ) -> "Particles":
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        index = np.arange(len(moved)) + len(moved) * moved
        return Particles(*(np.concatenate(pair)[index] for pair in zip(self, offered, strict=True)))


def move(
    target: Target,
    particles: Particles,
    power: float,
    proposal: Proposal,
    archive: Floats,
    rng: np.random.Generator,
) -> tuple[Particles, Floats]:
    """One independence step and one local step; also returns the first one's log weights."""
    count = len(particles.points)
    offered = Particles.at(target, proposal.sample(rng, count)[:, 0])
    log_weights = offered.log_density(power) - proposal.log_density(offered.points)
    held = particles.log_density(power) - proposal.log_density(particles.points)
    particles = particles.accept(offered, log_weights - held, rng)

    # Differences between archived points are symmetric steps with the posterior's own shape.
    first, second = archive[rng.integers(len(archive), size=(2, count))]
    lengths = 10 ** rng.uniform(-1.5, 0.1, (count, 1))
    offered = Particles.at(target, particles.points + lengths * (first - second))
    log_ratio = offered.log_density(power) - particles.log_density(power)
    return particles.accept(offered, log_ratio, rng), log_weights


def _settled(target: Target, points: Floats, rng: np.random.Generator, rounds: int) -> Floats:
    """Move the points until their range stops growing; returns their last few positions."""
    particles, kept, calm = Particles.at(target, points), [points], 0
    reach = np.zeros(target.dimension)
    for _ in range(rounds):
        archive = np.concatenate(kept[-4:])
        proposal = Proposal.around(archive, _FINE_COMPONENTS, rng).widened(1.2)
        for _ in range(2):
            particles = move(target, particles, 1.0, proposal, archive, rng)[0]
            kept.append(particles.points)
        spread = particles.points.std(axis=0)
        calm = 0 if (spread > 1.03 * reach).any() else calm + 1
        reach = np.maximum(reach, spread)
        if calm == 3:
            break
    return np.concatenate(kept[-4:])


def explored(target: Target, points: Floats, rng: np.random.Generator) -> Proposal:
    """A proposal for a bent posterior, with a share fitted to a flattened copy of it.

    The flattened copy reaches further along a curved ridge, and so covers the real one's tails.
    """
    flat = replace(
        target,
        log_prior=lambda points: _FLATTENING * target.log_prior(points),
        log_likelihood=lambda points: _FLATTENING * target.log_likelihood(points),
    )
    wide = _settled(flat, points, rng, 25)
    weights = normalised((1 - _FLATTENING) * target.log_density(wide[-len(points) :]))
    core = _settled(target, rng.choice(wide[-len(points) :], len(points), p=weights), rng, 3)
    parts = [Proposal.around(sample, _FINE_COMPONENTS, rng) for sample in (core, wide)]
    return parts[0].joined(parts[1], 0.4)
