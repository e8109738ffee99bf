"""Tempered sequential Monte Carlo from the prior, continued as ordinary chains.

The loop runs on the host so that it also serves codes that JAX cannot trace. The particles only
start and tune the chains, whose draws can be diagnosed like any others.
"""

import jax
import numpy as np

from jaxcal.arrays import Array, Floats
from jaxcal.errors import JaxcalError
from jaxcal.inference.diagnostics import extend_until_converged
from jaxcal.inference.importance import evidence_from
from jaxcal.inference.particles import COMPONENTS, Particles, explored, move
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import CHAINS, Draws, Goal, Target
from jaxcal.runtime.compute import jit


@jit
def _temper(seed: Array, log_likelihood: Array, room: Array) -> tuple[Array, Array]:
    """The rise in power that halves the effective sample, and the particles that survive it."""
    from blackjax.smc import ess, resampling, solver

    def excess(log_rise: Floats) -> Floats:
        log_weights = jax.numpy.exp(log_rise) * log_likelihood
        return ess.log_ess(log_weights) - jax.numpy.log(0.5 * (log_likelihood > -1e300).sum())

    # On a log scale, because the first rise can be as small as 1e-12.
    log_rise = solver.dichotomy(excess, -60.0, jax.numpy.log(room))
    rise = jax.numpy.exp(jax.numpy.nan_to_num(log_rise, nan=-60.0))
    weights = jax.nn.softmax(rise * log_likelihood)
    return rise, resampling.systematic(jax.random.key(seed), weights, len(weights))


def sample_smc(target: Target, goal: Goal, rng: np.random.Generator) -> Draws:
    count = 256 if target.costly else 2048
    particles = Particles.at(target, target.sample_prior(rng, count))
    if not np.isfinite(particles.log_likelihood).any():
        raise JaxcalError("The likelihood is zero at every draw from the priors. Check the priors.")
    power, stages = 0.0, 0
    while power < 1:
        rise, survivors = _temper(rng.integers(2**31), particles.log_likelihood, 1 - power)
        power = 1.0 if rise > (1 - power) * (1 - 1e-9) else power + float(rise)
        particles, stages = particles.take(np.asarray(survivors)), stages + 1
        if stages > 300:
            raise JaxcalError("Tempering makes no headway. Narrow the priors or raise the noise.")
        proposal = Proposal.around(particles.points, COMPONENTS, rng)
        for _ in range(2 if target.costly else 4):
            particles = move(target, particles, power, proposal, particles.points, rng)[0]
        goal.report(0.0, f"tempering, power {power:.2g}")

    archive = particles.points
    if target.costly and target.group > 1:
        proposal = Proposal.around(archive, COMPONENTS, rng)  # exploring would double the cost
    else:
        proposal = explored(target, archive[rng.permutation(count)[:512]], rng)
    particles = particles.take(rng.choice(count, CHAINS, replace=False))
    seen = []

    def extend(length: int) -> Floats:
        nonlocal particles
        draws = []
        for _ in range(length):
            particles, log_weights = move(target, particles, 1.0, proposal, archive, rng)
            seen.append(log_weights)
            draws.append(particles.points)
        return np.stack(draws, axis=1)

    chains = extend_until_converged(extend, goal, max(goal.min_ess // 2, 100))
    return Draws(chains, "smc", evidence_from(np.concatenate(seen)), {"stages": stages})
