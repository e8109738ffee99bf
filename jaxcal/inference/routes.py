"""The ways to a posterior. A plan lists some of them by name, and `sample` tries those in turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxcal.errors import InputError
from jaxcal.inference.diagnostics import has_converged
from jaxcal.inference.hamiltonian import sample_hamiltonian
from jaxcal.inference.hmc import Hmc
from jaxcal.inference.importance import PILOT, WeightedPoints, effective_size
from jaxcal.inference.independence import ATTEMPTS, LEAST_EFFICIENCY, Chains, proposer
from jaxcal.inference.job import (
    AMPLE_BUDGET,
    Job,
    by_tempering,
    with_fault,
)
from jaxcal.inference.jumps import combinations_of
from jaxcal.inference.learnt_route import by_learning
from jaxcal.inference.metropolis import sample_metropolis
from jaxcal.inference.mode import Mode
from jaxcal.inference.nuts import Nuts
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.sketched_route import by_sketch
from jaxcal.inference.smc import sample_smc
from jaxcal.inference.target import Draws, Goal, Target, UnsafeRouteError
from jaxcal.inference.tempering import Tempered


def _near_mode(job: Job, may_give_up: bool) -> Draws:
    """With very many rows, even a posterior of many unknowns is close to normal."""
    if len(job.modes) > 1:
        raise UnsafeRouteError("the posterior has several modes")
    proposal = Proposal.at_modes(job.modes)
    for attempts_left in reversed(range(ATTEMPTS)):
        points, _, log_weights = WeightedPoints.drawn(job.target, proposal, PILOT // 4, job.rng)
        efficiency = effective_size(log_weights) / len(points)
        if efficiency < LEAST_EFFICIENCY / 4:
            break
        if attempts_left:  # the hyperparameters are the least normal, and are few
            proposal = proposal.with_margin(points[:, : job.target.shared], log_weights)
    if efficiency < LEAST_EFFICIENCY:
        raise UnsafeRouteError(f"only {efficiency:.1%} of the proposals near its mode count")
    thinning = int(np.ceil(1 / efficiency))
    chains = Chains(job.target, proposer(job.target, proposal, job.rng), job.rng, thinning)
    draws = chains.run(job.goal)
    return with_fault(draws, chains.fault())


def _smc(job: Job, may_give_up: bool) -> Draws:
    tempered = job.tempered or job.temper()
    proposal = job.proposal(tempered).proposal
    draws = sample_smc(job.target, tempered, proposal, job.goal, job.rng)
    return job.probed(draws, tempered.probes())


def _hamiltonian(job: Job, may_give_up: bool) -> Draws:
    """NUTS; or HMC, which can take its gradients from differences and be reflected from walls."""
    kernel = Nuts if job.target.walls is None and job.target.traced() else Hmc
    starts = job.tempered.posterior.points if job.tempered else None
    draws = sample_hamiltonian(kernel, job.target, job.modes, job.goal, job.rng, starts)
    return job.probed(draws, job.tempered.probes()) if job.tempered else draws


def _nuts(job: Job, may_give_up: bool) -> Draws:
    if job.target.traced() is None:
        raise InputError(
            "inference.method: nuts needs gradients, but JAX cannot trace or differentiate "
            "this simulator. Use method auto, or an emulator (m2, m4)."
        )
    return _hamiltonian(job, may_give_up)


def _metropolis(job: Job, may_give_up: bool) -> Draws:
    return sample_metropolis(job.target, job.modes, job.goal, job.rng)


# These may give up whatever they are told, and so never come last in a plan.
TENTATIVE = ("learnt", "near_mode", "sketched")
# Each takes the job, and whether it may give up by raising UnsafeRouteError.
ROUTES: dict[str, Callable[[Job, bool], Draws]] = {
    "learnt": by_learning,
    "tempered": by_tempering,
    "near_mode": _near_mode,
    "sketched": by_sketch,
    "hamiltonian": _hamiltonian,
    "smc": _smc,
    "nuts": _nuts,
    "metropolis": _metropolis,
}


def sample(
    target: Target,
    modes: Sequence[Mode],
    names: Sequence[str],
    goal: Goal,
    rng: np.random.Generator,
    theta: Tempered | None = None,
) -> Draws:
    """By the first of the routes with these `names` that passes its checks, or else the last.

    `theta` is a tempering of θ at the best mode's hyperparameters, if one was made.
    """
    job = Job(target, modes, goal, rng, theta)
    combinations = combinations_of(modes if target.has_groups else modes[:1], target.log_density)
    if "hamiltonian" in names and combinations.matter:
        names = ["hamiltonian"]  # whose jumps alone combine the modes of several groups
    reasons = []
    for name in names:
        is_last = name == names[-1]
        try:
            draws = ROUTES[name](job, not is_last)
        except UnsafeRouteError as reason:
            reasons.append(str(reason))
            continue
        draws = with_fault(draws, combinations.missed_by(draws.flat_points))
        is_starved = goal.max_draws < AMPLE_BUDGET * goal.min_ess and not draws.warnings
        if is_last or is_starved or has_converged(draws, goal):
            break
        reasons.append("its draws failed their checks")
    notes = [f"A quicker route to the posterior was unsafe: {why}." for why in reasons[:1]]
    return replace(draws, notes=notes, route=name)
