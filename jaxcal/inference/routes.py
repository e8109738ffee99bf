"""The ways to a posterior. A plan lists some of them by name, and `sample` tries those in turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcal.arrays import spread_indices
from jaxcal.errors import InputError
from jaxcal.inference import coverage, tempering
from jaxcal.inference.correction import Screened
from jaxcal.inference.diagnostics import has_converged
from jaxcal.inference.hamiltonian import sample_hamiltonian
from jaxcal.inference.hmc import Hmc
from jaxcal.inference.importance import effective_size
from jaxcal.inference.independence import LEAST_EFFICIENCY, Chains, Tuned, offers_from, tuned
from jaxcal.inference.jumps import Combinations, combinations_of
from jaxcal.inference.learning import Learner, Lesson
from jaxcal.inference.metropolis import sample_metropolis
from jaxcal.inference.mode import Mode
from jaxcal.inference.nuts import Nuts
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.smc import sample_smc
from jaxcal.inference.target import (
    Draws,
    Evidence,
    Goal,
    SurrogateSummary,
    Target,
    UnsafeRouteError,
)

_PARTICLES = 512  # finds a part of the posterior that holds 1 % of it
_ATTEMPTS = 3  # each with twice the particles, or twice the exact values, of the last
_MODES_SHARE, _FAR_SHARE = 0.1, 0.2  # of the defence that bounds the weights in the tails
_PILOT = 4096  # draws that judge a proposal: enough to see its heaviest 2 % of weight
_MOST_THINNING = {True: 40, False: 8}  # by whether the likelihood is both cheap and compiled
_LEAST_NEAR_NORMAL = 0.06  # of proposals: a step of NUTS costs some fifty likelihoods
_AMPLE_BUDGET = 20  # draws an effective one: with fewer, the budget is at fault, not the route


def _unsafe(doubt: str | None) -> list[str]:
    mend = "Narrow the priors, or try another inference.method."
    return [f"Not converged: {doubt}. {mend}"] if doubt else []


def _with_evidence_moved(draws: Draws, shift: float, error: float) -> Draws:
    own = draws.evidence
    assert own is not None
    moved = Evidence(own.log_value + shift, float(np.hypot(own.error, error)), own.reliable)
    return replace(draws, evidence=moved)


@dataclass
class _Routes:
    target: Target
    modes: Sequence[Mode]
    goal: Goal
    rng: np.random.Generator
    thetas: tempering.Survey | None = None
    particles: int = _PARTICLES
    is_last: bool = True  # whether the present route may not give up

    @cached_property
    def survey(self) -> tempering.Survey:
        return tempering.survey(self.target, self.modes, self.particles, self.goal, self.rng)

    @cached_property
    def combinations(self) -> Combinations:
        modes = self.modes if self.target.has_groups else self.modes[:1]
        return combinations_of(modes, self.target.log_density)

    @property
    def _pilot(self) -> int:
        return _PILOT // (4 if self.target.costly else 1)

    def _proposal(self) -> Tuned:
        core = Proposal.around(self.survey.core.points, tempering.COMPONENTS, self.rng)
        wide = Proposal.around(self.survey.wide.points, 2 * tempering.COMPONENTS, self.rng)
        defence = wide.joined(wide.widened(2.0), _FAR_SHARE)
        defence = defence.joined(Proposal.at_modes(self.modes), _MODES_SHARE)
        return tuned(self.target, core, defence, _PILOT, self.rng)

    def _checked(self, draws: Draws) -> Draws:
        """With a warning if fresh probes find what the draws have missed."""
        flat = draws.points.reshape(-1, self.target.dimension)
        flat = flat[spread_indices(len(flat), self._pilot)]
        probes = coverage.fresh_probes(self.survey)
        doubt = coverage.missed(flat, self.target.log_density(flat), probes, self.rng)
        return replace(draws, warnings=draws.warnings + _unsafe(doubt))

    def with_every_mode(self, draws: Draws) -> Draws:
        """With a warning if the draws lack the combinations of the modes."""
        flat = draws.points.reshape(-1, self.target.dimension)
        doubt = self.combinations.missed_by(flat)
        return replace(draws, warnings=draws.warnings + _unsafe(doubt))

    def tempered(self) -> Draws:
        """The independence sampler, with a proposal fitted to a survey."""
        most = _MOST_THINNING[self.target.is_compiled and not self.target.costly]
        # Beside a survey the draws cost little, and short chains would miss the tips of its arms.
        ample = replace(self.target, costly=False)
        for attempts_left in reversed(range(_ATTEMPTS - self.target.costly)):
            proposal, efficiency, thinning = self._proposal()
            if efficiency * most < LEAST_EFFICIENCY and not self.is_last:
                raise UnsafeRouteError(f"only {efficiency:.1%} of its proposals count")
            chains = Chains(ample, proposal, self.rng, min(thinning, most))
            draws, probes = chains.run(self.goal), coverage.fresh_probes(self.survey)
            if not (doubt := chains.doubt() or coverage.missed(*chains.flat(), probes, self.rng)):
                break
            if attempts_left:
                self.particles *= 2
                del self.survey
        return replace(draws, warnings=_unsafe(doubt))

    def _from_fit_alone(self, lesson: Lesson, is_bent: bool) -> Draws:
        learnt, check = lesson.learnt, lesson.check
        cheap = replace(self, target=learnt, particles=_PARTICLES, is_last=True)
        if is_bent and not learnt.costly:
            draws = cheap.tempered()
        else:
            proposal, _, thinning = tuned(learnt, *lesson.proposals, cheap._pilot // 2, self.rng)
            chains = Chains(learnt, proposal, self.rng, min(thinning, _MOST_THINNING[False]))
            draws = chains.run(self.goal)
            doubt = chains.doubt() or coverage.missed(*chains.flat(), lesson.probes, self.rng)
            draws.warnings += _unsafe(doubt)
        return _with_evidence_moved(draws, check.log_mass, check.log_mass_error)

    def _corrected(self, lesson: Lesson, learner: Learner) -> Draws:
        chains = Chains(self.target, source := Screened(self.target, lesson, self.rng), self.rng)
        draws = chains.run(self.goal)
        if doubt := chains.doubt() or coverage.missed(*chains.flat(), lesson.probes, self.rng):
            learner.heed(chains.offered())
        return _with_evidence_moved(replace(draws, warnings=_unsafe(doubt)), *source.log_constant())

    def _learnt(self, thetas: tempering.Survey | None) -> Draws:
        """From a surrogate: alone if it is known well enough, else as a proposal."""
        learner = Learner(self.target, self.modes, thetas, self.rng)
        for _ in range(_ATTEMPTS if thetas else 1):
            if (lesson := learner.lesson(self.goal, self.goal.is_exact)).suffices:
                use, draws = "alone", self._from_fit_alone(lesson, learner.is_bent)
            else:
                use, draws = "corrected", self._corrected(lesson, learner)
            if not draws.warnings:
                break
        error, count = float(lesson.check.error), len(lesson.probes.points)
        return replace(draws, surrogate=SurrogateSummary(use=use, error=error, likelihoods=count))

    def learnt(self) -> Draws:
        """If that fails where each θ is dear, θ is surveyed alone, and it is learnt again."""
        can_survey = self.target.conditional is not None and not self.target.is_theta_cheap
        try:
            draws = self._learnt(self.thetas)
            if not (can_survey and draws.warnings):
                return draws
        except UnsafeRouteError:
            if not can_survey:
                raise
        if (thetas := tempering.survey_theta(self.target, self.modes, self.goal, self.rng)) is None:
            raise UnsafeRouteError("the posterior could not be learnt")
        return self._learnt(thetas)

    def near_the_mode(self) -> Draws:
        """With very many rows, even a posterior of many unknowns is close to normal."""
        if len(self.modes) > 1:
            raise UnsafeRouteError("the posterior has several modes")
        core, pilot = Proposal.at_modes(self.modes), self._pilot // 2
        for rounds_left in reversed(range(_ATTEMPTS)):
            points, _, log_weights = offers_from(self.target, core, self.rng)(pilot)
            if (efficiency := effective_size(log_weights) / pilot) < _LEAST_NEAR_NORMAL / 4:
                break
            if rounds_left:  # the hyperparameters are the least normal, and are few
                core = core.with_margin(points[:, : self.target.shared], log_weights)
        if efficiency < _LEAST_NEAR_NORMAL:
            raise UnsafeRouteError(f"only {efficiency:.1%} of the proposals near its mode count")
        chains = Chains(self.target, core, self.rng, int(np.ceil(1 / efficiency)))
        draws = chains.run(self.goal)
        return replace(draws, warnings=_unsafe(chains.doubt()))

    def smc(self) -> Draws:
        proposal = self._proposal()[0]
        return self._checked(sample_smc(self.target, self.survey, proposal, self.goal, self.rng))

    def hamiltonian(self) -> Draws:
        """NUTS, or for a code that JAX cannot differentiate, HMC on differences."""
        kernel = Nuts if self.target.traced() else Hmc
        if "survey" not in vars(self):
            return sample_hamiltonian(kernel, self.target, self.modes, self.goal, self.rng)
        starts = self.survey.core.points
        return self._checked(
            sample_hamiltonian(kernel, self.target, self.modes, self.goal, self.rng, starts)
        )

    def nuts(self) -> Draws:
        if self.target.traced() is None:
            raise InputError(
                "inference.method: nuts needs gradients, but JAX cannot trace or differentiate "
                "this simulator. Use method auto, or an emulator (m2, m4)."
            )
        return self.hamiltonian()

    def metropolis(self) -> Draws:
        return sample_metropolis(self.target, self.modes, self.goal, self.rng)


ROUTES: dict[str, Callable[[_Routes], Draws]] = {
    "learnt": _Routes.learnt,
    "tempered": _Routes.tempered,
    "near_mode": _Routes.near_the_mode,
    "hamiltonian": _Routes.hamiltonian,
    "smc": _Routes.smc,
    "nuts": _Routes.nuts,
    "metropolis": _Routes.metropolis,
}


def sample(
    target: Target,
    modes: Sequence[Mode],
    names: Sequence[str],
    goal: Goal,
    rng: np.random.Generator,
    thetas: tempering.Survey | None = None,
) -> Draws:
    """By the first of the routes with these `names` that passes its checks, or else the last.

    `thetas` is a survey of θ at the best mode's hyperparameters, if one was made.
    """
    routes, reasons = _Routes(target, modes, goal, rng, thetas), []
    if "hamiltonian" in names and routes.combinations.matter:
        names = ["hamiltonian"]  # whose jumps alone combine the modes of several groups
    for name in names:
        routes.is_last = name == names[-1]
        try:
            draws = routes.with_every_mode(ROUTES[name](routes))
        except UnsafeRouteError as reason:
            reasons.append(str(reason))
            continue
        is_starved = goal.max_draws < _AMPLE_BUDGET * goal.min_ess and not draws.warnings
        if routes.is_last or is_starved or has_converged(draws, goal):
            break
        reasons.append("its draws failed their checks")
    notes = [f"A quicker route to the posterior was unsafe: {why}." for why in reasons[:1]]
    return replace(draws, notes=notes, route=name)
