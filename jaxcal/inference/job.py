"""What the routes to a posterior share, and the two ways in which they draw independent points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcal.arrays import spread_indices
from jaxcal.inference import coverage, tempering
from jaxcal.inference.correction import Screen, Screened
from jaxcal.inference.importance import PILOT, WeightedPoints
from jaxcal.inference.independence import ATTEMPTS, LEAST_EFFICIENCY, Chains, Tuned, proposer, tuned
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import COMPONENTS, MINOR_SHARE, WIDER, Proposal
from jaxcal.inference.target import Draws, Goal, Target, UnsafeRouteError
from jaxcal.inference.tempering import Tempered

MOST_THINNING = {True: 40, False: 8}  # by whether the likelihood is both cheap and compiled
AMPLE_BUDGET = 20  # draws an effective one: with fewer, the budget is at fault, not the route
# In eleven dimensions, one population in seven or so loses a thin arm with 7 % of the mass.
_DIMENSIONS_A_POPULATION = 8


def with_fault(draws: Draws, fault: str | None) -> Draws:
    if fault is None:
        return draws
    warning = f"Not converged: {fault}. Narrow the priors, or try another inference.method."
    return replace(draws, warnings=[*draws.warnings, warning])


@dataclass
class Job:
    target: Target
    modes: Sequence[Mode]
    goal: Goal
    rng: np.random.Generator
    theta: Tempered | None = None  # at the best mode's hyperparameters
    tempered: Tempered | None = None  # of the whole posterior, once a route has needed that

    def temper(self, attempt: int = 0) -> Tempered:
        """Each further `attempt` has twice the particles."""
        particles = tempering.PARTICLES * 2**attempt
        if self.target.is_compiled and not self.target.costly:
            particles *= math.ceil(self.target.dimension / _DIMENSIONS_A_POPULATION)
        self.tempered = tempering.temper(self.target, self.modes, particles, self.goal, self.rng)
        return self.tempered

    def proposal(self, tempered: Tempered, pilot: int = 2 * PILOT) -> Tuned:
        bulk = Proposal.around(tempered.posterior.points, COMPONENTS, self.rng)
        tails = Proposal.around(tempered.flattened.points, 2 * COMPONENTS, self.rng)
        tails = tails.joined(tails.widened(WIDER**2), MINOR_SHARE)
        tails = tails.joined(Proposal.at_modes(self.modes), MINOR_SHARE)
        return tuned(self.target, bulk, tails, pilot, self.rng)

    def fault_of(self, chains: Chains, probes: WeightedPoints) -> str | None:
        return chains.fault() or coverage.missed(*chains.drawn(), probes, self.rng)

    def probed(self, draws: Draws, probes: WeightedPoints) -> Draws:
        """With a warning if the `probes` find what the draws have missed."""
        flat = draws.flat_points
        flat = flat[spread_indices(len(flat), PILOT // 2 if self.target.costly else 2 * PILOT)]
        log_density = self.target.log_density(flat)
        return with_fault(draws, coverage.missed(flat, log_density, probes, self.rng))


def by_tempering(job: Job, may_give_up: bool) -> Draws:
    """The independence sampler, with a proposal fitted to tempered particles."""
    target = job.target
    most_thinning = MOST_THINNING[target.is_compiled and not target.costly]
    # Beside tempering the draws cost little, and short chains would miss the tips of its arms.
    as_cheap = replace(target, costly=False)
    for attempt in range(ATTEMPTS - target.costly):
        tempered = job.temper(attempt)
        proposal, efficiency, thinning, _ = job.proposal(tempered)
        if efficiency * most_thinning < LEAST_EFFICIENCY and may_give_up:
            raise UnsafeRouteError(f"only {efficiency:.1%} of its proposals count")
        propose = proposer(target, proposal, job.rng)
        chains = Chains(as_cheap, propose, job.rng, min(thinning, most_thinning))
        draws = chains.run(job.goal)
        if not (fault := job.fault_of(chains, tempered.probes())):
            break
    return with_fault(draws, fault)


def by_screening(
    job: Job, proposal: Proposal, screen: Screen, probes: WeightedPoints
) -> tuple[Draws, Chains]:
    screened = Screened(job.target, proposal, screen, job.rng)
    chains = Chains(job.target, screened, job.rng, is_dear=True)
    draws = chains.run(job.goal).with_evidence_moved(*screened.log_constant())
    return with_fault(draws, job.fault_of(chains, probes)), chains
