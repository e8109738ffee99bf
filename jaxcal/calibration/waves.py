"""Whole runs in waves, each where θ is still plausible given the runs so far.

Plausible means under the posterior with the emulator's error in the likelihood, which keeps every
region that the runs cannot yet rule out (compare Vernon, Goldstein and Bower 2010).
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from jaxcal.arrays import Floats
from jaxcal.calibration.assembly import assemble
from jaxcal.calibration.design import Design
from jaxcal.calibration.emulator_checks import variance_shares
from jaxcal.calibration.search import find_modes
from jaxcal.calibration.whole_runs import Effort, WholeEmulation, WholeRuns, fitted
from jaxcal.errors import Topic
from jaxcal.gp.designs import maximin_hypercube
from jaxcal.inference import tempering
from jaxcal.inference.target import Goal
from jaxcal.model.problem import Problem
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace

# Of θ's variance. The emulator's error then moves a mean by about a twentieth of its sd.
NEGLIGIBLE_SHARE = 0.0025
_USUAL_WAVES = 10  # each waits for its slowest run, and needs a posterior
_PARTICLES = 256
_CANDIDATES_A_RUN = 8  # more would push a wave out to the very tips of the tails
_TAIL = 0.005  # of each prior, at either end, which the first design leaves out


def first_wave(problem: Problem, count: int) -> Floats:
    """A maximin Latin hypercube in the priors' probabilities."""
    space = problem.theta_space
    unit = maximin_hypercube(count, len(space.names), problem.random("design"))
    return space.free_values(space.at_probabilities(_TAIL + (1 - 2 * _TAIL) * unit))


def wave_size(problem: Problem) -> int:
    """By default enough to fit a plane with one to spare, however many workers there are."""
    settings = problem.emulator
    assert settings is not None
    least = len(problem.theta_space.names) + 2
    return settings.wave or max(least, -(-settings.sequential_runs // _USUAL_WAVES))


def _spread_out(known: Floats, best: Floats, clouds: list[Floats], count: int) -> Floats:
    """The `best` point, then from each cloud in turn the one farthest from all runs."""
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(np.vstack(clouds).T)))
    white, chosen = axes / np.sqrt(np.maximum(spreads, 1e-12 * spreads.max() + 1e-300)), [best]
    for turn in range(count - 1):
        cloud = clouds[turn % len(clouds)]
        gaps = cdist(cloud @ white, np.vstack([known, *chosen]) @ white).min(axis=1)
        chosen.append(cloud[gaps.argmax()])
    return np.array(chosen)


def next_wave(problem: Problem, emulation: WholeEmulation, count: int) -> tuple[Floats, float]:
    """`count` values of θ, and the largest share of θ's variance that is due to the emulator.

    Half of them come from a flattened posterior, so that a minor region gets runs too.
    """
    scratch, space = Workspace(), problem.theta_space
    rng = problem.random(f"wave after {len(emulation.runs.theta)}")
    posterior, modes, survey = find_modes(assemble(problem, emulation.code, scratch), scratch)
    hyper = modes[0].point[: posterior.target.shared]
    if survey is None:
        target = replace(posterior.target, conditional=posterior.conditional).given(hyper)
        starts = [mode.given(len(hyper)) for mode in modes]
        survey = tempering.survey(target, starts, _PARTICLES, Goal(0, 0), rng)
    best = survey.core.points[survey.core.log_density().argmax()]
    clouds = [rng.choice(own.points, _CANDIDATES_A_RUN * count) for own in survey[:2]]
    share = max(
        variance_shares(posterior, hyper, own.points)[0].max() for own in (survey.core, survey.wide)
    )
    points = _spread_out(space.points(emulation.theta), best, clouds[::-1], count)
    return space.free_values(points), float(share)


def runs_so_far(problem: Problem) -> WholeRuns:
    """Those made elsewhere, if any."""
    simulator = problem.simulator
    theta = simulator.finished_runs(problem.theta_space.names)[1]
    places = simulator.places(problem.data.inputs)
    return WholeRuns(theta, simulator.finished_tables(), np.zeros(len(theta), int), places)


def proposed(problem: Problem, count: int | None, workspace: Workspace) -> Floats:
    """The next wave, for those who make the runs elsewhere."""
    settings = problem.emulator
    assert settings is not None
    emulation = fitted(problem, runs_so_far(problem), Effort(), workspace)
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
    size, budget, identity = wave_size(problem), settings.sequential_runs, problem.fingerprint()
    effort = Effort(False, settings.runs + budget)
    for wave, done in enumerate(range(0, budget, size), 1):

        def planned(runs: WholeRuns = runs, effort: Effort = effort, done: int = done) -> list:
            emulation = fitted(problem, runs, effort, Workspace())
            count = min(size, budget - done)
            return [*next_wave(problem, emulation, count), emulation.fit.surface.shapes]

        theta, share, shapes = workspace.runs.remember(digest(identity, wave, runs.theta), planned)
        if share < NEGLIGIBLE_SHARE and done:
            workspace.notes.append(
                f"The waves stopped early, after {done} of {budget} sequential runs: the "
                "emulator's error no longer matters."
            )
            break
        effort, runs = (
            effort._replace(starts=shapes),
            _with_wave(problem, runs, theta, wave, workspace),
        )
        workspace.progress.update((done + len(theta)) / budget, f"wave {wave}")
    return runs


def emulate_whole(problem: Problem, workspace: Workspace) -> WholeEmulation:
    settings = problem.emulator
    assert settings is not None
    runs, progress, capacity = runs_so_far(problem), workspace.progress, 0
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
        return fitted(problem, runs, Effort(True, capacity), workspace)
