"""The code's posterior by a checked emulator: search, rounds, and a last look for other fits."""

from collections.abc import Iterator

import numpy as np

from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.solution import Solution, modes_of, solved
from jaxcal.calibration.waves import verdict
from jaxcal.calibration.waves.failures import are_clustered
from jaxcal.calibration.waves.groups import combined, group_optima
from jaxcal.calibration.waves.local import theta_of
from jaxcal.calibration.waves.log import RunLog
from jaxcal.calibration.waves.rounds import STEP, Rounds
from jaxcal.calibration.waves.search import Search
from jaxcal.emulation.in_waves import WaveEmulation
from jaxcal.errors import Topic
from jaxcal.inference.mode import distinct
from jaxcal.model.codes.stand_in import Emulated
from jaxcal.model.problem import Problem
from jaxcal.plan import Plan, plan_of
from jaxcal.posterior import Precision
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import MOST_FITS, assembled_about, in_group_coordinates, misfit_of
from jaxcal.search.least_squares import descend, starting_points
from jaxcal.simulators.tally import BudgetSpentError
from jaxcal.spending import Spending

_REFIT_STARTS = 8
_LEAST_CLIMBS = 3
# In a prior's probability: where its end is probed, if the posterior reaches as far as the last.
_ENDS, _REACHED = (0.001, 0.01), 0.1
_SURPRISE = 9.0  # a squared miss, over what the noise and the emulator's own doubt allow
_TOLERABLE_DOUBT = 0.2  # in squared units of the noise: it takes a tenth off a log-density


def _finds_new_fit(search: Search, rounds: Rounds, start: int) -> bool:
    """By one more climb."""
    log = search.log
    local = rounds.local
    assert local is not None

    def is_known(run: int) -> bool:
        return local.knows(log.points[run], log.outputs[run])

    end = search.climb_from(start, is_known)
    if is_known(end.run):
        fits = distinct([*rounds.fits, *rounds.descents(end.mode.point[None])])
        is_new = len(fits) > len(rounds.fits)
        rounds.fits = fits
        return is_new
    if not search.matters(end):
        return False
    rounds.surround(end)
    return True


def _surprising_ends(search: Search, rounds: Rounds, solution: Solution) -> Indices:
    """Runs at the ends of those priors that the posterior hardly narrows, where the emulator is
    wrong. A code that levels off has all its effect in a sliver there, which draws would miss."""
    log = search.log
    space = log.space
    local = rounds.local
    assert local is not None
    draws = solution.draws_in(space)
    best = draws[np.argsort(space.log_prior(draws))[-1]]
    lowest, highest = np.quantile(draws, [0.02, 0.98], axis=0)

    def at(probability: float) -> Floats:
        return space.at_probabilities(np.full(search.size, probability))

    probes = []
    for probability in _ENDS:
        is_low = (at(probability) < lowest) & (lowest < at(_REACHED))
        is_high = (at(1 - _REACHED) < highest) & (highest < at(1 - probability))
        for is_probed, ends in ((is_low, at(probability)), (is_high, at(1 - probability))):
            probes += list(np.where(np.eye(search.size, dtype=bool), ends, best)[is_probed])
    runs = log.run(np.reshape(probes, (-1, search.size)), "probes")
    runs = runs[np.isfinite(log.outputs_of(runs)[:, 0])]
    surprises = local.surprises(log.points[runs], log.outputs_of(runs))
    return runs[np.argsort(-surprises)[: min((surprises > _SURPRISE).sum(), 2)]]


def _further_starts(search: Search, rounds: Rounds, solution: Solution) -> Iterator[int]:
    """For the climbs that must find nothing new, before the posterior is taken to be whole."""
    yield search.strangest_start()
    if len(search.ends) < _LEAST_CLIMBS:
        yield search.strangest_start()
    yield from _surprising_ends(search, rounds, solution).tolist()


def _add_group_fits(search: Search, rounds: Rounds) -> None:
    """By a climb from each combination of the groups' other optima."""
    log = search.log
    rounds.refit()
    assembly = rounds.assembly(rounds.plan, Workspace())
    starts = combined(assembly.reference.theta, group_optima(log, assembly), MOST_FITS - 1)
    if starts is None:
        log.workspace.warn(Topic.CONVERGENCE, verdict.GROUP_MODES)
        return
    points = np.reshape([log.space.points(start) for start in starts], (-1, search.size))
    runs = log.run(points, "groups")
    has_worked = np.isfinite(log.outputs_of(runs)[:, 0])
    for run in runs[has_worked].tolist():
        _finds_new_fit(search, rounds, run)


def _until_done(search: Search, rounds: Rounds) -> Solution:
    search.spread_runs()
    while not search.is_settled():
        search.climb_from(search.likeliest_start())
    for optimum in search.optima:
        rounds.surround(optimum)
    if search.log.problem.layout.grouped:
        _add_group_fits(search, rounds)
    while True:
        solution = rounds.until_checked()
        starts = _further_starts(search, rounds, solution)
        if not any(_finds_new_fit(search, rounds, start) for start in starts):
            return solution
        while not search.is_settled():
            _finds_new_fit(search, rounds, search.likeliest_start())


def calibrate_by_emulator(log: RunLog, plan: Plan) -> tuple[Solution, WaveEmulation]:
    workspace = log.workspace
    search = Search(log)
    rounds = Rounds(search, plan)
    log.require(search.size + 5)
    more = 0
    with log.going():
        if log.problem.inference.variances == "virtual_residuals":
            rounds.run_at_guess()
        try:
            solution = _until_done(search, rounds)
            workspace.notes.append(verdict.checked(log, rounds.done[-1].check))
        except BudgetSpentError:
            why, more = verdict.cut_short(search, rounds)
            workspace.warn(Topic.CONVERGENCE, why)
            search.keep_unfinished()
            rounds.fits = rounds.fits or [search.best.mode]
            rounds.refit()
            solution = rounds.solve(rounds.brief_plan)
    workspace.adopt(solution.found.posterior.workspace)
    local = rounds.local
    assert local is not None
    drawn = np.unique([run for each in rounds.done for run in each.runs]).astype(int)
    has_failed = ~log.has_worked[drawn]
    theta = theta_of(log.problem, log.points[drawn])
    if not local.response.wall[:-1].any() and are_clustered(theta, has_failed):
        workspace.warn(Topic.CONVERGENCE, verdict.FAILS_NEARBY)
    record = verdict.record_of_rounds(log, search.design, rounds.done, more)
    return solution, WaveEmulation(local.code, record)


def refit_by_emulator(problem: Problem, emulation: WaveEmulation, workspace: Workspace) -> Solution:
    """To some of the observations, with no new runs."""
    spending = Spending("checked", "an emulator is at hand", 0, None)
    plan = plan_of(problem, spending)
    code = emulation.code
    misfit = misfit_of(problem, plan, code, workspace)
    record = emulation.record
    best = problem.theta_space.points(record.best_theta)
    runs = problem.theta_space.points(dict(zip(record.names, record.points.T, strict=True)))
    starts = starting_points(runs[np.argsort(-misfit(runs))], _REFIT_STARTS)
    fits = descend(misfit, np.vstack([best, starts]), STEP)
    assembly = assembled_about(problem, plan, code, misfit, fits, Precision(step=STEP), workspace)
    assembly = in_group_coordinates(assembly, workspace)
    solution = solved(assembly, modes_of(assembly, workspace))
    if record.findings["more_runs"]:
        workspace.warn(Topic.CONVERGENCE, "Not converged: its emulator had too few runs.")
    response = code.response
    assert isinstance(response, Emulated)
    draws = solution.draws_in(problem.theta_space)
    if response.patch.scores(theta_of(problem, draws))[1].mean() > _TOLERABLE_DOUBT:
        message = "Not converged: without the held-out rows, θ leaves the runs of its emulator."
        workspace.warn(Topic.CONVERGENCE, message)
    return solution
