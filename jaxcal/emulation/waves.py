"""Whole runs in waves, each where θ is still plausible given the runs so far.

Plausible means under the posterior with the emulator's error in the likelihood, which keeps every
region that the runs cannot yet rule out (compare Vernon, Goldstein and Bower 2010).
"""

from dataclasses import replace
from itertools import cycle, islice

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Floats
from jaxcal.emulation.design import CANDIDATES_A_RUN, Design, across_priors, within_constraints
from jaxcal.emulation.plausible import Plausible
from jaxcal.emulation.shares import linearised, products_at, variance_shares
from jaxcal.emulation.whole_runs import FitOptions, FittedRuns, WholeRuns, fitted
from jaxcal.errors import Topic
from jaxcal.gp.designs import maximin_hypercube
from jaxcal.inference.curvature import find_mode
from jaxcal.inference.mode import distinct
from jaxcal.model.codes.run_emulator import RunEmulator
from jaxcal.model.problem import Problem
from jaxcal.posterior import Posterior
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.search.assembly import assemble
from jaxcal.search.modes import find_modes

# Of θ's variance. The emulator's error then moves a mean by about a twentieth of its sd.
NEGLIGIBLE_SHARE = 0.0025
_USUAL_WAVES = 10  # each waits for its slowest run, and needs a posterior
_CAUTION = 1.5  # times the emulator's error: a wave keeps more regions than the last fit will
_PESSIMISM = 0.25  # of the emulator's variance: all of it would keep each step too short
_WIDTH = 1.3  # of the runs around the best θ, in posterior sd


def first_wave(problem: Problem, count: int) -> Floats:
    """A maximin Latin hypercube in the priors' probabilities."""
    space = problem.theta_space
    unit = maximin_hypercube(count, len(space.names), problem.random("design"))
    theta = space.free_values(across_priors(space, unit))
    return within_constraints(problem, theta)


def wave_size(problem: Problem) -> int:
    """By default enough to fit a plane with one to spare, however many workers there are."""
    settings = problem.emulator
    assert settings is not None
    least = len(problem.theta_space.names) + 2
    return settings.wave or max(least, -(-settings.sequential_runs // _USUAL_WAVES))


def _spread_out(known: Floats, best: Floats, clouds: list[Floats], count: int) -> Floats:
    """The `best` point, then from each cloud in turn the one farthest from all runs."""
    chosen = [best]
    for cloud in islice(cycle(clouds), count - 1):
        spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud.T)))
        white = axes / np.sqrt(np.maximum(spreads, 1e-12 * spreads.max() + 1e-300))
        gaps = cdist(cloud @ white, np.vstack([known, *chosen]) @ white).min(axis=1)
        chosen.append(cloud[gaps.argmax()])
    return np.array(chosen)


def _surest_best(posterior: Posterior, hyper: Floats, known: Floats) -> Floats:
    """The θ near the best of the `known` ones at which the code's own log-posterior is expected
    to be highest. The emulator's doubt counts against a θ here, which bounds the step."""
    code = posterior.model.code
    gram = products_at(posterior, hyper)
    assert isinstance(code, RunEmulator)
    doubt = gram[:-1, :-1] * np.asarray(code.surfaces[0].correlation) * _PESSIMISM

    def expected(thetas: Floats) -> Floats:
        points = np.hstack([np.tile(hyper, (len(thetas), 1)), thetas])
        means, sds, _ = map(np.asarray, code.moments(posterior.space.values(points)))
        weights = np.column_stack([-means, np.ones(len(means))])
        squares = (weights @ gram * weights).sum(axis=1) + (sds @ doubt * sds).sum(axis=1)
        return posterior.space.log_prior(points) - squares / 2

    return find_mode(expected, known[expected(known).argmax()]).point


def next_wave(problem: Problem, emulation: FittedRuns, count: int) -> tuple[Floats, float]:
    """`count` values of θ, and the largest share of θ's variance that is due to the emulator.

    Half of them surround the best θ, about as the code's own posterior would, so that the waves
    close in. The others go wherever θ is plausible, and to the far side of a flattened posterior.
    """
    space = problem.theta_space
    rng = problem.random(f"wave after {len(emulation.runs.theta)}")
    known = space.points(emulation.theta)
    starts = space.well_inside(known)  # runs that were made elsewhere may break a constraint
    scratch = Workspace()
    assembly = assemble(problem, emulation.doubted(_CAUTION).code, scratch)
    posterior, modes, _ = find_modes(assembly, scratch)
    posterior = posterior.normal_at(modes[0].point)
    hyper = modes[0].point[: posterior.target.shared]
    target = replace(posterior.target, conditional=posterior.conditional).given(hyper)
    near_best_run = find_mode(target.log_density, starts[target.log_density(starts).argmax()])
    peaks = distinct([*(mode.given(len(hyper)) for mode in modes), near_best_run])

    plausible = Plausible(target, peaks, rng)
    tails = plausible.tails
    bulk = plausible.bulk()
    share = max(variance_shares(posterior, hyper, cloud).emulator.max() for cloud in (tails, bulk))

    best = _surest_best(posterior, hyper, starts)
    spread = _WIDTH**2 * linearised(posterior, hyper, best[None]).exact[0]
    candidates = CANDIDATES_A_RUN * count
    near = rng.multivariate_normal(best, spread, candidates, method="eigh", check_valid="ignore")
    near = np.where(space.is_inside(near)[:, None], near, np.resize(bulk, near.shape))
    points = _spread_out(known, best, [near, tails, near, rng.choice(bulk, candidates)], count)
    return space.free_values(points), float(share)


def runs_so_far(problem: Problem) -> WholeRuns:
    """Those made elsewhere, if any."""
    simulator = problem.simulator
    theta = simulator.finished_runs(problem.theta_space.names)[1]
    places = simulator.places(problem.data.inputs)
    return WholeRuns(theta, simulator.finished_tables(), np.zeros(len(theta), int), places)


def proposed(problem: Problem, count: int | None, workspace: Workspace) -> Floats:
    """The first or the next wave, for those who make the runs elsewhere."""
    settings = problem.emulator
    runs = runs_so_far(problem)
    assert settings is not None
    if not len(runs.theta):
        return first_wave(problem, count or settings.runs)
    emulation = fitted(problem, runs, FitOptions(), workspace)
    count = count or settings.wave or settings.sequential_runs or wave_size(problem)
    theta, share = next_wave(problem, emulation, count)
    if share < NEGLIGIBLE_SHARE:
        message = "The emulator's error no longer matters, so these runs would change little."
        workspace.warn(Topic.EMULATOR, message)
    return theta


def _with_wave(
    problem: Problem, runs: WholeRuns, theta: Floats, wave: int, workspace: Workspace
) -> WholeRuns:
    thetas = problem.layout.packed(Design(problem.data.inputs, theta).thetas(problem))
    tables = problem.simulator.run_whole(problem.data.inputs, thetas, workspace)
    return runs.joined(theta, tables, wave)


def _in_waves(problem: Problem, runs: WholeRuns, workspace: Workspace) -> WholeRuns:
    settings = problem.emulator
    assert settings is not None
    size = wave_size(problem)
    budget = settings.sequential_runs
    identity = problem.fingerprint()
    options = FitOptions(False, settings.runs + budget)
    for wave, done in enumerate(range(0, budget, size), 1):

        def planned(
            runs: WholeRuns = runs, options: FitOptions = options, done: int = done
        ) -> list:
            emulation = fitted(problem, runs, options, Workspace())
            count = min(size, budget - done)
            return [*next_wave(problem, emulation, count), emulation.fit.surface.shapes]

        theta, share, shapes = workspace.runs.remember(digest(identity, wave, runs.theta), planned)
        if share < NEGLIGIBLE_SHARE and done:
            workspace.notes.append(
                f"The waves stopped early, after {done} of {budget} sequential runs: the "
                "emulator's error no longer matters."
            )
            break
        options = options._replace(starts=shapes)
        runs = _with_wave(problem, runs, theta, wave, workspace)
        workspace.progress.update((done + len(theta)) / budget, f"wave {wave}")
    return runs


def run_and_fit(problem: Problem, workspace: Workspace) -> FittedRuns:
    settings = problem.emulator
    assert settings is not None
    runs = runs_so_far(problem)
    progress = workspace.progress
    capacity = 0
    if unused := settings.for_rows_only():
        message = f"emulator.{unused[0]} has no effect on an emulator of whole runs. Leave it out."
        workspace.warn(Topic.EMULATOR, message)
    if problem.simulator.has_code:
        with progress.stage("design runs"):
            runs = _with_wave(problem, runs, first_wave(problem, settings.runs), 0, workspace)
        with progress.stage("waves"):
            runs = _in_waves(problem, runs, workspace)
        capacity = settings.runs + settings.sequential_runs
    with progress.stage("emulator"):
        return fitted(problem, runs, FitOptions(True, capacity), workspace)
