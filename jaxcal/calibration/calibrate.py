"""The stages of a calibration, in order."""

from dataclasses import asdict, replace
from typing import Any, cast

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.calibration.estimates import by_name
from jaxcal.calibration.solution import Solution, modes_of, solved
from jaxcal.calibration.waves.checked import calibrate_by_emulator, refit_by_emulator
from jaxcal.calibration.waves.ensemble import calibrate_by_ensemble
from jaxcal.calibration.waves.log import RunLog
from jaxcal.checks import posterior as checks
from jaxcal.cost import describe_cost, with_cost
from jaxcal.emulation.base import Emulation
from jaxcal.emulation.in_waves import WaveEmulation
from jaxcal.emulation.kinds import code_of
from jaxcal.errors import Topic
from jaxcal.fit import Fit
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.plan import Plan, plan_of, sizes_of
from jaxcal.posterior import Posterior
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import Workspace
from jaxcal.search import refinement
from jaxcal.search.assembly import Assembly, assemble
from jaxcal.search.fresh_start import better_started_afresh
from jaxcal.search.modes import Found
from jaxcal.simulators.tally import BudgetSpentError
from jaxcal.spending import Spending, in_waves
from jaxcal.summary import EmulatorSummary, Estimates, OutputSummary, Summary
from jaxcal.version import __version__


def _resume(problem: Problem, workspace: Workspace) -> None:
    """Keep stored draws only if they belong to this very problem."""
    journal = workspace.draws
    if journal.path is None:
        return
    fingerprint = problem.fingerprint()
    stored = journal.get("problem")
    if stored is not None and str(stored[0]) == fingerprint:
        workspace.notes.append("An interrupted job was resumed from its stored work.")
    elif stored is not None:
        workspace.notes.append(
            "The config, data or code changed since an interrupted job, so its draws were dropped."
        )
        journal.discard()
    journal.put("problem", [np.array(fingerprint)])


def _assembled_directly(problem: Problem, plan: Plan, workspace: Workspace) -> Assembly:
    """With what was assumed of the code checked at its best fit."""
    code = direct_code(problem)
    assembly = assemble(problem, code, workspace, plan)
    if fresh := better_started_afresh(assembly, workspace):
        assembly = assemble(fresh, code, workspace)
    inputs = assembly.problem.data.inputs
    problem.simulator.confirm(inputs, problem.layout.on_rows(assembly.reference.theta, inputs))
    workspace.warn(Topic.CONVERGENCE, *checks.too_random(assembly))
    return assembly


def _check_iterations(posterior: Posterior, points: Floats, workspace: Workspace) -> None:
    error = checks.neglected_error(posterior, points)
    workspace.notes.append(
        "The measurements are not normal, so the latent values were integrated out by iteration. "
        f"The error of that moves no parameter by over about {error:.1g} sd."
    )
    workspace.warn(Topic.CONVERGENCE, *checks.roughly_joined(error))


def _of_outputs(
    found: Found, emulation: Emulation | None, points: Floats, workspace: Workspace
) -> list[OutputSummary]:
    posterior = found.posterior
    at_mode = posterior.space.values(found.modes[0].point)
    assessed = emulation.assess(posterior, points) if emulation else {}

    def of_emulator(output: OutputProblem) -> EmulatorSummary | None:
        summary = emulation.summary_of(output) if emulation else None
        return summary and summary | assessed

    return [
        OutputSummary(
            observed={"name": posed.name, "unit": posed.data.unit, "family": posed.family.name},
            solver=refinement.describe(output, output.select(at_mode), workspace),
            emulator=of_emulator(posed),
        )
        for posed, output in zip(posterior.problem.outputs, posterior.model.outputs, strict=True)
    ]


def _accuracy(spending: Spending, estimates: Estimates, is_converged: bool) -> str:
    """Of the posterior, as that of the code itself."""
    if spending.name in ("emulator", "ensemble"):
        return "approximate"
    surrogate = estimates.get("surrogate")
    is_learnt = surrogate is not None and surrogate["use"] == "alone"
    if spending.name == "checked" or is_learnt:
        return "checked" if is_converged else "approximate"
    return "exact"


def _summary(
    found: Found, estimates: Estimates, outputs: list[OutputSummary], workspace: Workspace
) -> Summary:
    problem = found.posterior.problem
    simulator = problem.simulator
    data = problem.data
    solvers = [output["solver"] for output in outputs]
    emulators = [output["emulator"] for output in outputs if output["emulator"]]
    is_converged = not workspace.count(Topic.CONVERGENCE)
    summary: Summary = {
        "jaxcal_version": __version__,
        "model": problem.model_name,
        "converged": is_converged,
        "accuracy": _accuracy(found.posterior.plan.spending, estimates, is_converged),
        **estimates,
        "device": compute.devices()[0].platform,
        "seed": problem.seed,
        "simulator": simulator.story,
        "rows": asdict(simulator.behaviour) if simulator.behaviour else {},
        "plan": found.posterior.plan.described(),
        "cost": describe_cost(problem, workspace),
        "solver": max(solvers, key=lambda solver: solver.get("missed_share", -1)),
        "simulator_calls": simulator.calls.made,
        "likelihood_evaluations": workspace.effort.likelihoods,
        "factorisations": workspace.effort.factorisations,
        "device_calls": workspace.effort.device_calls,
        "emulator": min(emulators, key=lambda emulator: emulator["q2"], default=None),
        "fixed": found.posterior.space.fixed,
        "data": data.account(),
        "observed": outputs[0]["observed"],
        "warnings": workspace.warnings,
        "notes": list(workspace.notes),
        "seconds": dict(workspace.progress.seconds),
    }
    if len(outputs) > 1:
        summary["observed"] = {"name": data.name, "unit": data.unit}
        summary["outputs"] = dict(zip(data.names, outputs, strict=True))
    return summary


def _exactly(problem: Problem, plan: Plan, workspace: Workspace) -> Solution:
    with workspace.progress.stage("mode search"):
        assembly = _assembled_directly(problem, plan, workspace)
        found = modes_of(assembly, workspace)
    return solved(assembly, found)


def _in_waves(
    problem: Problem, spending: Spending, workspace: Workspace
) -> tuple[Solution, Emulation]:
    workspace.notes.append(f"The runs went out in waves, since {spending.reason}.")
    log = RunLog(problem, spending, workspace)
    by_waves = calibrate_by_ensemble if spending.name == "ensemble" else calibrate_by_emulator
    solution, emulation = by_waves(log, plan_of(problem, spending))
    if problem.run_seconds is None:
        solution.found.posterior.problem = replace(problem, timed_seconds=log.run_seconds)
    return solution, emulation


def _with_the_code(problem: Problem, workspace: Workspace) -> tuple[Solution, Emulation | None]:
    """M1 or M3: exactly if that is affordable, and else in waves."""
    plan = plan_of(problem)
    if plan.spending.is_in_waves:
        return _in_waves(problem, plan.spending, workspace)
    calls = problem.simulator.calls
    earlier = dict(workspace.topics), list(workspace.notes)
    try:
        with calls.limited(plan.spending.most_calls):
            return _exactly(problem, plan, workspace), None
    except BudgetSpentError:
        workspace.topics, workspace.notes = earlier
    budget = problem.inference.max_runs
    reason = f"an exact route had not finished after {calls.made:,} calls"
    spending = in_waves(sizes_of(problem).demand, budget, reason, calls.made)
    return _in_waves(problem, spending, workspace)


def _with_emulator(
    problem: Problem, emulation: Emulation | None, workspace: Workspace
) -> tuple[Solution, Emulation]:
    """M2 or M4."""
    is_new = emulation is None
    code, emulation = code_of(problem, emulation, workspace)
    assert emulation is not None
    with workspace.progress.stage("mode search"):
        assembly = assemble(problem, code, workspace)
        found = modes_of(assembly, workspace)
        if is_new and (wider := emulation.distrusted(found.posterior, found.modes)):
            emulation = wider
            assembly = assemble(problem, emulation.code, workspace)
            found = modes_of(assembly, workspace)
    return solved(assembly, found), emulation


def calibrate(problem: Problem, workspace: Workspace, emulation: Emulation | None = None) -> Fit:
    """A refit passes the `emulation` it already has, and so makes no new runs."""
    _resume(problem, workspace)
    if plan_of(problem).spending.name == "exact":  # only then is its cost worth some runs to learn
        with workspace.progress.stage("mode search"):
            problem = with_cost(problem, workspace)
    with compute.placed(plan_of(problem).device.name):
        return _calibrated(problem, workspace, emulation)


def _calibrated(problem: Problem, workspace: Workspace, emulation: Emulation | None) -> Fit:
    if problem.emulator:
        solution, emulation = _with_emulator(problem, emulation, workspace)
    elif isinstance(emulation, WaveEmulation) and emulation.serves_refit(problem):
        solution = refit_by_emulator(problem, emulation, workspace)
    else:
        solution, emulation = _with_the_code(problem, workspace)

    assembly, found, points, estimates = solution
    posterior = found.posterior
    draws = by_name(posterior, points)
    for topic, message in checks.explains_nothing(assembly, posterior, points):
        workspace.warn(topic, message)
    if posterior.model.is_iterated:
        _check_iterations(posterior, points, workspace)
    workspace.warn(Topic.PRIOR, *checks.against_priors(posterior, draws))
    workspace.warn(Topic.EMULATOR, *(emulation.extrapolations(draws) if emulation else ()))
    outputs = _of_outputs(found, emulation, points, workspace)
    prior = posterior.space.sample(problem.random("prior"), 2000)
    summary = _summary(found, estimates, outputs, workspace)
    cast(dict[str, Any], summary).update(emulation.findings() if emulation else {})
    return Fit(
        posterior.problem,
        posterior.model,
        assembly.reference,
        emulation,
        draws,
        posterior.space.fixed,
        by_name(posterior, prior[None]),
        summary,
    )
