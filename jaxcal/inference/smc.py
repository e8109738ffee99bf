"""Chains that go on from a tempered population, with its independent and its local steps.

The local steps let them cross a posterior that no mixture fits well, without gradients.
"""

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_near
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.inference.tempering import Particles, Tempered, independent_step, local_step


def sample_smc(
    target: Target, tempered: Tempered, proposal: Proposal, goal: Goal, rng: np.random.Generator
) -> Draws:
    archive = tempered.posterior.points
    held = tempered.posterior.take(rng.choice(len(archive), CHAINS, replace=False))

    def extend(length: int) -> Floats:
        nonlocal held
        proposed = Particles.at(target, proposal.sample(rng, length * CHAINS))
        draws = []
        for numbers in np.arange(length * CHAINS).reshape(length, CHAINS):
            held = independent_step(held, proposed.take(numbers), 1.0, proposal, rng)
            held = local_step(target, held, 1.0, archive, rng)
            draws.append(held.points)
        return np.stack(draws, axis=1)

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 2, 100))
    evidence = evidence_near(target, chains.reshape(-1, target.dimension), rng)
    return Draws(chains, "smc", evidence, {"stages": tempered.stages})
