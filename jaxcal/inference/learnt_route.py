"""Draws from a costly posterior, by way of a surrogate that is learnt from few exact values."""

from contextlib import suppress
from dataclasses import replace

from jaxcal.inference import tempering
from jaxcal.inference.correction import Screen
from jaxcal.inference.diagnostics import has_converged
from jaxcal.inference.importance import PILOT
from jaxcal.inference.independence import ATTEMPTS, Chains, proposer, tuned
from jaxcal.inference.job import (
    AMPLE_BUDGET,
    MOST_THINNING,
    Job,
    by_screening,
    by_tempering,
    with_fault,
)
from jaxcal.inference.learning import Learner, Learnt
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Draws, SurrogateSummary, UnsafeRouteError
from jaxcal.inference.tempering import Tempered

_MOST_CHANCE = 10  # tries of the surrogate for one proposal, which cost less than its exact value


def _from_surrogate(job: Job, learnt: Learnt) -> Draws:
    target = learnt.target
    if learnt.is_far_from_normal and not target.costly:
        draws = by_tempering(Job(target, job.modes, job.goal, job.rng), may_give_up=False)
    else:
        pilot = PILOT // 4 if target.costly else PILOT
        proposal, _, thinning, _ = tuned(target, learnt.bulk, learnt.tails, pilot, job.rng)
        propose = proposer(target, proposal, job.rng)
        chains = Chains(target, propose, job.rng, min(thinning, MOST_THINNING[False]))
        draws = chains.run(job.goal)
        draws = with_fault(draws, job.fault_of(chains, learnt.exact))
    return draws.with_evidence_moved(learnt.error.log_mass, learnt.error.log_mass_error)


def _corrected(job: Job, proposal: Proposal, learnt: Learnt, learner: Learner) -> Draws:
    screen = Screen(learnt.target, learnt.log_mass, _MOST_CHANCE)
    draws, chains = by_screening(job, proposal, screen, learnt.exact)
    if not has_converged(draws, job.goal):
        learner.steer_by(chains.proposed())
    return draws


def _explored(job: Job, learnt: Learnt, draws: Draws) -> Draws:
    """Of a posterior that was learnt from single points. Those show a funnel's neck, and that it
    is not normal, but seldom its mouth."""
    if draws.warnings or learnt.divergence < 0:
        return draws
    return job.probed(draws, tempering.explore(job.target, job.modes, learnt.exact, job.rng))


def _learnt_with(job: Job, theta: Tempered | None) -> Draws:
    """From a surrogate: alone if it is known well enough, else as a proposal."""
    learner = Learner(job.target, job.modes, theta, job.rng)
    # A chain that is held up by a few heavy points costs far more than learning where they lie.
    most_draws = min(job.goal.max_draws, AMPLE_BUDGET * max(job.goal.min_ess, 400) // 2)
    brief = replace(job, goal=job.goal._replace(max_draws=most_draws))
    for attempts_left in reversed(range(ATTEMPTS if theta else 1)):
        learnt = learner.learn(job.goal)
        if learnt.suffices:
            draws = _from_surrogate(job, learnt)
        else:
            proposal, learnt = learner.proposal(learnt)
            draws = _corrected(brief if attempts_left else job, proposal, learnt, learner)
        was_cut_short = not learnt.suffices and most_draws < job.goal.max_draws
        if has_converged(draws, job.goal) or not (draws.warnings or was_cut_short):
            break
    if job.target.group == 1:
        draws = _explored(job, learnt, draws)
    summary = SurrogateSummary(
        use="alone" if learnt.suffices else "corrected",
        error=float(learnt.error.sd),
        likelihoods=len(learnt.exact.points),
    )
    return replace(draws, surrogate=summary)


def by_learning(job: Job, may_give_up: bool) -> Draws:
    """If that fails where each θ is costly, θ is tempered alone, and it is learnt again."""
    if job.theta or job.target.conditional is None:
        return _learnt_with(job, job.theta)
    with suppress(UnsafeRouteError):
        if not (draws := _learnt_with(job, job.theta)).warnings:
            return draws
    if (theta := tempering.temper_theta(job.target, job.modes, job.goal, job.rng)) is None:
        raise UnsafeRouteError("the posterior could not be learnt")
    return _learnt_with(job, theta)
