"""Put a simulator, its measurements and the settings together, checking each against the others."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from jaxcal.analysis.history import warn_of_uneven_steps
from jaxcal.data import Data, labels_of
from jaxcal.datasets.correlations import correlations_of
from jaxcal.datasets.covariance import with_covariances
from jaxcal.datasets.field import Field
from jaxcal.datasets.own_family import with_suggestions
from jaxcal.datasets.specification import Specification
from jaxcal.datasets.warm_up import with_warm_up
from jaxcal.emulation.whole_runs import LEAST_RUNS
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.model.parameters import with_neighbours
from jaxcal.model.posedness import check, require_inputs
from jaxcal.model.problem import Problem
from jaxcal.plan import is_sure_of_waves, require_memory
from jaxcal.questions import configured
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.errors import Noise
from jaxcal.simulators.clocks import advice_for_restart
from jaxcal.simulators.examination import ADVICE_FOR_SCATTER, SINGLE_PRECISION, Behaviour

# The priors' quantiles at which a code is tried: the centre, and two points well away from it.
_TRIALS = ((0.5,), (0.2, 0.85), (0.65, 0.35))


def _warnings(found: Behaviour, is_emulated: bool) -> Iterator[str]:
    if found.scatter and not is_emulated:
        yield (
            "The simulator is random: it gives different outputs for the same arguments, by up to "
            f"{found.scatter:.3g}. {ADVICE_FOR_SCATTER}"
        )
    if not found.is_series and found.dependence > SINGLE_PRECISION:
        yield (
            f"The simulator's rows are taken as independent, but change by {found.dependence:.1g} "
            "of their range with the other rows. That is harmless if it is a solver's tolerance."
        )


def _unobserved_groups(whole: Problem) -> Iterator[str]:
    data = whole.data
    for column in whole.layout.columns:
        labels = data.inputs[labels_of(column)]
        if empty := sorted(set(labels) - set(labels.iloc[data.rows])):
            yield (
                f"{column} {shortlist(empty)} has no observation, so all that is known of it "
                "comes from the population or the prior."
            )


def _censoring_notes(problem: Problem) -> Iterator[str]:
    for output in problem.outputs:
        if output.is_censored:
            sides = output.observation.sides
            yield (
                f"{output.name} is censored in {np.count_nonzero(sides):,} of {len(sides):,} rows: "
                f"{(sides < 0).sum():,} at most their value, and {(sides > 0).sum():,} at least."
            )


def _with_emulator_settled(problem: Problem) -> Problem:
    """With `emulator.over` chosen for the simulator, or checked against it."""
    if (settings := problem.emulator) is None:
        return problem
    simulator = problem.simulator
    over = settings.over or ("parameters" if simulator.needs_whole_runs else "rows")
    if over == "rows" and simulator.needs_whole_runs:
        raise InputError(
            "emulator.over: rows takes each row for a run of its own, but "
            f"{simulator.needs_whole_runs}. Use over: parameters."
        )
    if over == "parameters" and not (simulator.has_code or simulator.gives_tables):
        raise InputError(
            "emulator.over: parameters needs a table with one line a run. Set simulator.key to the "
            "data's column that names each observation's column in it."
        )
    problem = replace(problem, emulator=settings.model_copy(update={"over": over}))
    for output in problem.outputs if over == "rows" else ():
        require_inputs(output, settings.inputs)
    if problem.inference.method == "least_squares" and problem.samples_emulator:
        raise InputError("least_squares needs emulator.hyperparameters: fitted.")
    return problem


def _within_budget(problem: Problem, workspace: Workspace) -> Problem:
    """With no more of an emulator's runs than `max_runs` leaves. The sequential ones go first."""
    settings = problem.emulator
    budget = problem.inference.max_runs
    if settings is None or budget is None or not problem.simulator.has_code:
        return problem
    each = problem.calls_a_run if settings.over == "parameters" else 1
    made = problem.simulator.calls.made
    left = (budget - made) // each
    if left >= settings.runs + settings.sequential_runs:
        return problem
    if left < LEAST_RUNS:
        raise InputError(
            f"inference.max_runs: {budget:,} calls are too few for an emulator. Allow at least "
            f"{made + LEAST_RUNS * each:,}."
        )
    runs = min(settings.runs, left)
    workspace.notes.append(
        f"To keep within inference.max_runs, the emulator has {runs} first runs and at most "
        f"{left - runs} sequential ones."
    )
    trimmed = settings.model_copy(update={"runs": runs, "sequential_runs": left - runs})
    return replace(problem, emulator=trimmed)


def _with_noise_defaults(problem: Problem) -> Problem:
    def completed(noise: Noise) -> Noise:
        defaults = problem.simulator.domain.noise_defaults(bool(problem.layout.grouped))
        unset = {key: own for key, own in defaults.items() if getattr(noise, key) is None}
        unset = {key: own for key, own in unset.items() if key not in noise.family_keys.unused}
        return noise.model_copy(update=unset) if noise.kind == "correlated" else noise

    errors = tuple(own._replace(noise=completed(own.noise)) for own in problem.errors)
    return replace(problem, errors=errors)


def _warmed_up(data: Data, field: Field, workspace: Workspace) -> Data:
    rows, warnings = field.warm_up(data.inputs)
    workspace.warn(Topic.DATA, *warnings)
    if not len(rows):
        return data
    workspace.notes.append(
        f"The simulator is warmed up on {len(rows):,} earlier rows, from "
        f"{rows.index[0]:%Y-%m-%d}. Set data.warm_up to shorten that."
    )
    return with_warm_up(data, rows, is_asked=field.selection.warm_up is not None)


def _examined(problem: Problem, field: Field, workspace: Workspace) -> Problem:
    """The `problem` on the `field`'s complete rows, or on all of them if its code is a series."""
    problem = _with_noise_defaults(problem)
    check(problem)
    require_memory(problem)
    simulator = problem.simulator
    simulator.count_afresh()
    emulated = problem.emulator is not None or is_sure_of_waves(problem)
    whole = replace(problem, data=field.whole_record(problem.data, False))
    if simulator.behaviour is None:
        inputs = whole.data.inputs
        thetas = [whole.layout.on_rows(whole.theta_at(*at), inputs) for at in _TRIALS]
        with simulator.calls.limited(problem.inference.max_runs):
            simulator.examine(inputs, thetas, emulated, workspace)
    assert simulator.behaviour is not None
    problem = _with_emulator_settled(problem)
    workspace.warn(Topic.SIMULATOR, *_warnings(simulator.behaviour, emulated))
    workspace.notes += _unobserved_groups(whole)
    calibrated = [name for name, own in problem.parameters.items() if not isinstance(own, float)]
    trend = simulator.domain.needs_correlated_noise(calibrated)
    if trend and any(errors.noise.kind == "white" for errors in problem.errors):
        workspace.warn(
            Topic.NOISE,
            f"With white noise, {trend} is not told apart from seasons and drift, and its interval "
            "is far too narrow. Set noise.kind: correlated.",
        )
    if not simulator.is_series:
        # A short trial can miss a memory, which a whole run keeps if it is given every row.
        is_whole = problem.emulator.over == "parameters" if problem.emulator else emulated
        if is_whole and simulator.behaviour.calls:
            problem = replace(problem, data=_warmed_up(whole.data, field, Workspace()))
        return with_covariances(problem, field)
    data = _warmed_up(field.whole_record(problem.data, True), field, workspace)
    problem = replace(problem, data=data)
    if name := simulator.behaviour.restarting_clock:
        workspace.warn(Topic.CONVERGENCE, f"Not converged: {advice_for_restart(name)}")
    warn_of_uneven_steps(problem, problem.data.inputs, workspace)
    problem.layout.require_whole_series(problem.data.inputs, simulator.behaviour.evidence)
    return with_covariances(problem, field)


def pose(
    specification: Specification,
    field: Field,
    workspace: Workspace,
    naming: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> tuple[Problem, dict[str, str]]:
    """The problem, for a config and for the library alike; and how its data were read, in words.

    Raises InputError for whatever can be seen to be wrong before the work begins. A fault in the
    settings is raised inside `naming`, which can add their file.
    """
    data, table = field.complete_rows()
    workspace.warn(Topic.DATA, *table.warnings)
    parameters, errors, emulator, inference, seed, constraints, quantities, given = specification
    with naming():
        correlations = correlations_of(given, parameters)
    problem = Problem(
        field.simulator,
        data,
        with_neighbours(parameters, correlations),
        tuple(errors.values()),
        emulator,
        inference,
        seed,
        given_constraints=constraints,
        correlations=correlations,
    )
    with naming():
        if field.simulator.gives_every_row:
            problem = replace(problem, data=field.whole_record(data, False))
        configured.check(problem, quantities)
        problem = with_suggestions(_within_budget(_examined(problem, field, workspace), workspace))
    workspace.notes += _censoring_notes(problem)
    return problem, table.account
