"""A population of points that Metropolis steps move, all in one batch."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Target

COMPONENTS = 10


class Particles(NamedTuple):
    points: Array
    log_prior: Array
    log_likelihood: Array

    @classmethod
    def at(cls, target: Target, points: Array) -> "Particles":
        return cls(points, target.log_prior(points), target.log_likelihood(points))

    def log_density(self, power: float) -> Array:
        return self.log_prior + power * self.log_likelihood

    def take(self, index: Array) -> "Particles":
        return Particles(*(part[index] for part in self))

    def accept(
        self, offered: "Particles", log_ratio: Array, rng: np.random.Generator
    ) -> "Particles":
        moved = -rng.exponential(size=len(log_ratio)) < log_ratio
        index = np.arange(len(moved)) + len(moved) * moved
        return Particles(*(np.concatenate(pair)[index] for pair in zip(self, offered, strict=True)))


def move(
    target: Target,
    particles: Particles,
    power: float,
    proposal: Proposal,
    archive: Array,
    rng: np.random.Generator,
) -> tuple[Particles, Array]:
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


def explored(target: Target, points: Array, rng: np.random.Generator) -> Proposal:
    """A mixture fitted to where the points spread. Local steps follow a curved ridge to its ends."""
    particles, kept = Particles.at(target, points), [points]
    for _ in range(6):
        archive = np.concatenate(kept[-6:])
        proposal = Proposal.around(archive, COMPONENTS, rng).widened(1.2)
        for _ in range(3):
            # Flattening the posterior a little sends more points into its tails.
            particles = move(target, particles, 0.8, proposal, archive, rng)[0]
            kept.append(particles.points)
    return Proposal.around(np.concatenate(kept[-6:]), COMPONENTS, rng)
