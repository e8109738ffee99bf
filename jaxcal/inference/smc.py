"""Chains that go on from a tempered population, with its jumps and its local steps.

The local steps let them cross a posterior that no mixture fits well, without gradients.
"""

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.inference.tempering import Particles, Survey, jump, step


def sample_smc(
    target: Target, found: Survey, proposal: Proposal, goal: Goal, rng: np.random.Generator
) -> Draws:
    archive = found.core.points
    held = found.core.take(rng.choice(len(archive), CHAINS, replace=False))

    def extend(length: int) -> Floats:
        nonlocal held
        draws, offered = [], Particles.at(target, proposal.sample(rng, length * CHAINS))
        for own in np.arange(length * CHAINS).reshape(length, CHAINS):
            held = step(
                target, jump(held, offered.take(own), 1.0, proposal, rng), 1.0, archive, rng
            )
            draws.append(held.points)
        return np.stack(draws, axis=1)

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 2, 100))
    evidence = evidence_near(target, chains.reshape(-1, target.dimension), rng)
    return Draws(chains, "smc", evidence, {"stages": found.stages})
