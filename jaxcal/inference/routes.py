"""The ways to a posterior. A plan lists some of them by name, and `sample` tries those in turn."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from jaxcal.arrays import Floats, spread_indices
from jaxcal.errors import InputError
from jaxcal.inference import coverage, tempering
from jaxcal.inference.correction import Screen, Screened
from jaxcal.inference.diagnostics import has_converged
from jaxcal.inference.hamiltonian import sample_hamiltonian
from jaxcal.inference.hmc import Hmc
from jaxcal.inference.importance import PILOT, WeightedPoints, effective_size
from jaxcal.inference.independence import ATTEMPTS, LEAST_EFFICIENCY, Chains, Tuned, proposer, tuned
from jaxcal.inference.jumps import combinations_of
from jaxcal.inference.learning import Learner, Learnt
from jaxcal.inference.metropolis import sample_metropolis
from jaxcal.inference.mode import Mode
from jaxcal.inference.nuts import Nuts
from jaxcal.inference.proposal import COMPONENTS, MINOR_SHARE, WIDER, Proposal
from jaxcal.inference.smc import sample_smc
from jaxcal.inference.target import Draws, Goal, SurrogateSummary, Target, UnsafeRouteError
from jaxcal.inference.tempering import Tempered

_MOST_THINNING = {True: 40, False: 8}  # by whether the likelihood is both cheap and compiled
# The tries that screening may spend on a proposal, so that it costs less than the exact value.
_MOST_CHANCE = {"learnt": 10, "sketched": 30}
_SKETCH_PILOT = 8 * PILOT  # a sketch can afford enough to refit a mixture that is poor
_ROUGHEST_SKETCH = 1.0  # an sd in log-likelihood, at which half of its proposals are refused
_AMPLE_BUDGET = 20  # draws an effective one: with fewer, the budget is at fault, not the route


def _with_fault(draws: Draws, fault: str | None) -> Draws:
    if fault is None:
        return draws
    warning = f"Not converged: {fault}. Narrow the priors, or try another inference.method."
    return replace(draws, warnings=[*draws.warnings, warning])


@dataclass
class _Job:
    """What the routes share."""

    target: Target
    modes: Sequence[Mode]
    goal: Goal
    rng: np.random.Generator
    theta: Tempered | None = None  # at the best mode's hyperparameters
    tempered: Tempered | None = None  # of the whole posterior, once a route has needed that

    def temper(self, particles: int = tempering.PARTICLES) -> Tempered:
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
        return _with_fault(draws, coverage.missed(flat, log_density, probes, self.rng))


def _tempered(job: _Job, may_give_up: bool) -> Draws:
    """The independence sampler, with a proposal fitted to tempered particles."""
    target = job.target
    most_thinning = _MOST_THINNING[target.is_compiled and not target.costly]
    # Beside tempering the draws cost little, and short chains would miss the tips of its arms.
    as_cheap = replace(target, costly=False)
    for attempt in range(ATTEMPTS - target.costly):
        tempered = job.temper(tempering.PARTICLES * 2**attempt)
        proposal, efficiency, thinning, _ = job.proposal(tempered)
        if efficiency * most_thinning < LEAST_EFFICIENCY and may_give_up:
            raise UnsafeRouteError(f"only {efficiency:.1%} of its proposals count")
        propose = proposer(target, proposal, job.rng)
        chains = Chains(as_cheap, propose, job.rng, min(thinning, most_thinning))
        draws = chains.run(job.goal)
        if not (fault := job.fault_of(chains, tempered.probes())):
            break
    return _with_fault(draws, fault)


def _from_surrogate(job: _Job, learnt: Learnt) -> Draws:
    target = learnt.target
    if learnt.is_far_from_normal and not target.costly:
        draws = _tempered(_Job(target, job.modes, job.goal, job.rng), may_give_up=False)
    else:
        pilot = PILOT // 4 if target.costly else PILOT
        proposal, _, thinning, _ = tuned(target, learnt.bulk, learnt.tails, pilot, job.rng)
        propose = proposer(target, proposal, job.rng)
        chains = Chains(target, propose, job.rng, min(thinning, _MOST_THINNING[False]))
        draws = chains.run(job.goal)
        draws = _with_fault(draws, job.fault_of(chains, learnt.exact))
    return draws.with_evidence_moved(learnt.error.log_mass, learnt.error.log_mass_error)


def _screened(
    job: _Job, proposal: Proposal, screen: Screen, probes: WeightedPoints
) -> tuple[Draws, Chains]:
    screened = Screened(job.target, proposal, screen, job.rng)
    chains = Chains(job.target, screened, job.rng)
    draws = chains.run(job.goal).with_evidence_moved(*screened.log_constant())
    return _with_fault(draws, job.fault_of(chains, probes)), chains


def _corrected(job: _Job, learnt: Learnt, learner: Learner) -> Draws:
    screen = Screen(learnt.target, learnt.log_mass, _MOST_CHANCE["learnt"])
    draws, chains = _screened(job, learner.proposal(learnt), screen, learnt.exact)
    if not has_converged(draws, job.goal):
        learner.steer_by(chains.proposed())
    return draws


def _explored(job: _Job, learnt: Learnt, draws: Draws) -> Draws:
    """Of a posterior that was learnt from single points. Those show a funnel's neck, and that it
    is not normal, but seldom its mouth."""
    if draws.warnings or learnt.divergence < 0:
        return draws
    return job.probed(draws, tempering.explore(job.target, job.modes, learnt.exact, job.rng))


def _learnt_with(job: _Job, theta: Tempered | None) -> Draws:
    """From a surrogate: alone if it is known well enough, else as a proposal."""
    learner = Learner(job.target, job.modes, theta, job.rng)
    # A chain that is held up by a few heavy points costs far more than learning where they lie.
    most_draws = min(job.goal.max_draws, _AMPLE_BUDGET * max(job.goal.min_ess, 400) // 2)
    brief = replace(job, goal=job.goal._replace(max_draws=most_draws))
    for attempts_left in reversed(range(ATTEMPTS if theta else 1)):
        learnt = learner.learn(job.goal)
        if learnt.suffices:
            draws = _from_surrogate(job, learnt)
        else:
            draws = _corrected(brief if attempts_left else job, learnt, learner)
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


def _learnt(job: _Job, may_give_up: bool) -> Draws:
    """If that fails where each θ is costly, θ is tempered alone, and it is learnt again."""
    if job.theta or job.target.conditional is None:
        return _learnt_with(job, job.theta)
    with suppress(UnsafeRouteError):
        if not (draws := _learnt_with(job, job.theta)).warnings:
            return draws
    if (theta := tempering.temper_theta(job.target, job.modes, job.goal, job.rng)) is None:
        raise UnsafeRouteError("the posterior could not be learnt")
    return _learnt_with(job, theta)


def _near_mode(job: _Job, may_give_up: bool) -> Draws:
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
    return _with_fault(draws, chains.fault())


def _smc(job: _Job, may_give_up: bool) -> Draws:
    tempered = job.tempered or job.temper()
    proposal = job.proposal(tempered).proposal
    draws = sample_smc(job.target, tempered, proposal, job.goal, job.rng)
    return job.probed(draws, tempered.probes())


def _hamiltonian(job: _Job, may_give_up: bool) -> Draws:
    """NUTS; or HMC, which can take its gradients from differences and be reflected from walls."""
    kernel = Nuts if job.target.walls is None and job.target.traced() else Hmc
    starts = job.tempered.posterior.points if job.tempered else None
    draws = sample_hamiltonian(kernel, job.target, job.modes, job.goal, job.rng, starts)
    return job.probed(draws, job.tempered.probes()) if job.tempered else draws


def _sketch_around(target: Target, points: Floats) -> Target:
    """Fitted to half of the `points`, and tried on the others."""
    assert target.sketched is not None
    sketch = target.sketched(points[::2])
    exact = target.log_density(points[1::2])
    is_inside = np.isfinite(exact)
    errors = exact[is_inside] - sketch.log_density(points[1::2][is_inside])
    error = np.diff(np.quantile(errors, [0.16, 0.84]))[0] / 2 if errors.size else np.inf
    if not error < _ROUGHEST_SKETCH:
        raise UnsafeRouteError(f"a sketch of the emulator errs by {error:.1f} in log-likelihood")
    return sketch


def _sketched(job: _Job, may_give_up: bool) -> Draws:
    """A quick likeness of the posterior leads the way, and exact likelihoods correct it."""
    target = job.target
    assert target.sketched is not None
    near = Proposal.at_modes(job.modes).sample(job.rng, PILOT // 2)
    if target.dimension > tempering.MOST_DIMENSIONS:
        return sample_hamiltonian(Hmc, _sketch_around(target, near), job.modes, job.goal, job.rng)
    everywhere = np.vstack([near[::2], target.sample_prior(job.rng, len(near) // 2)])
    tempered = replace(job, target=target.sketched(everywhere)).temper()
    sketch = _sketch_around(target, job.rng.choice(tempered.posterior.points, PILOT // 2))
    fitted = replace(job, target=sketch).proposal(tempered, _SKETCH_PILOT)
    screen = Screen(sketch, fitted.log_mass, min(2 * fitted.thinning, _MOST_CHANCE["sketched"]))
    return _screened(job, fitted.proposal, screen, tempered.probes().reweighted(target))[0]


def _nuts(job: _Job, may_give_up: bool) -> Draws:
    if job.target.traced() is None:
        raise InputError(
            "inference.method: nuts needs gradients, but JAX cannot trace or differentiate "
            "this simulator. Use method auto, or an emulator (m2, m4)."
        )
    return _hamiltonian(job, may_give_up)


def _metropolis(job: _Job, may_give_up: bool) -> Draws:
    return sample_metropolis(job.target, job.modes, job.goal, job.rng)


# These may give up whatever they are told, and so never come last in a plan.
TENTATIVE = ("learnt", "near_mode", "sketched")
# Each takes the job, and whether it may give up by raising UnsafeRouteError.
ROUTES: dict[str, Callable[[_Job, bool], Draws]] = {
    "learnt": _learnt,
    "tempered": _tempered,
    "near_mode": _near_mode,
    "sketched": _sketched,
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
    job = _Job(target, modes, goal, rng, theta)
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
        draws = _with_fault(draws, combinations.missed_by(draws.flat_points))
        is_starved = goal.max_draws < _AMPLE_BUDGET * goal.min_ess and not draws.warnings
        if is_last or is_starved or has_converged(draws, goal):
            break
        reasons.append("its draws failed their checks")
    notes = [f"A quicker route to the posterior was unsafe: {why}." for why in reasons[:1]]
    return replace(draws, notes=notes, route=name)
