"""The stages of a calibration, in order."""

from dataclasses import asdict

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.calibration import estimators
from jaxcal.calibration.estimates import by_name, estimated, sampled
from jaxcal.checks import posterior as checks
from jaxcal.cost import describe_cost, with_cost
from jaxcal.emulation.base import Emulation
from jaxcal.emulation.kinds import code_of
from jaxcal.errors import Topic
from jaxcal.fit import Fit
from jaxcal.inference.mode import distinct
from jaxcal.model.codes.base import Code
from jaxcal.model.problem import Problem
from jaxcal.posterior import Posterior
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import Workspace
from jaxcal.search import refinement
from jaxcal.search.assembly import Assembly, assemble
from jaxcal.search.fresh_start import better_started_afresh
from jaxcal.search.modes import Found, climb, find_modes, searched_again
from jaxcal.summary import Estimates, OutputSummary, Summary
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


def _assembled_directly(problem: Problem, code: Code, workspace: Workspace) -> Assembly:
    """With what was assumed of the code checked at its best fit."""
    assembly = assemble(problem, code, workspace)
    if fresh := better_started_afresh(assembly, workspace):
        assembly = assemble(fresh, code, workspace)
    inputs = assembly.problem.data.inputs
    problem.simulator.confirm(inputs, problem.layout.on_rows(assembly.reference.theta, inputs))
    workspace.warn(Topic.CONVERGENCE, *checks.too_random(assembly))
    return assembly


def _with_virtual_residuals(found: Found) -> Found:
    """Bayarri et al. (2007): fix the variances by the residuals at the prior's guess of θ."""
    posterior, modes, _ = found
    guess = posterior.problem.theta_at(0.5)
    starts = [mode.given(posterior.target.shared) for mode in modes]
    posterior = posterior.fixing(estimators.hyperparameters_at(posterior, guess, modes[0]))
    return searched_again(Found(posterior, distinct(climb(posterior, starts))))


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
    return [
        OutputSummary(
            observed={"name": posed.name, "unit": posed.data.unit, "family": posed.family.name},
            solver=refinement.describe(output, output.select(at_mode), workspace),
            emulator=emulation.summary_of(posed) | assessed if emulation else None,
        )
        for posed, output in zip(posterior.problem.outputs, posterior.model.outputs, strict=True)
    ]


def _summary(
    found: Found, estimates: Estimates, outputs: list[OutputSummary], workspace: Workspace
) -> Summary:
    problem = found.posterior.problem
    simulator = problem.simulator
    data = problem.data
    solvers = [output["solver"] for output in outputs]
    emulators = [output["emulator"] for output in outputs if output["emulator"]]
    summary: Summary = {
        "jaxcal_version": __version__,
        "model": problem.model_name,
        "converged": not workspace.count(Topic.CONVERGENCE),
        **estimates,
        "device": compute.devices()[0].platform,
        "seed": problem.seed,
        "simulator": simulator.story,
        "rows": asdict(simulator.behaviour) if simulator.behaviour else {},
        "plan": found.posterior.plan.described(),
        "cost": describe_cost(problem, workspace),
        "solver": max(solvers, key=lambda solver: solver.get("missed_share", -1)),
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


def calibrate(problem: Problem, workspace: Workspace, emulation: Emulation | None = None) -> Fit:
    """A refit passes the `emulation` it already has, and so makes no new runs."""
    _resume(problem, workspace)
    is_new = emulation is None
    settings = problem.inference
    code, emulation = code_of(problem, emulation, workspace)
    with workspace.progress.stage("mode search"):
        problem = with_cost(problem, workspace)
        assembly = (assemble if emulation else _assembled_directly)(problem, code, workspace)
        found = searched_again(find_modes(assembly, workspace))
        if emulation and is_new and (wider := emulation.distrusted(found.posterior, found.modes)):
            emulation = wider
            assembly = assemble(problem, emulation.code, workspace)
            found = searched_again(find_modes(assembly, workspace))
        if settings.variances == "virtual_residuals":
            found = _with_virtual_residuals(found)
    with workspace.progress.stage("estimation" if settings.is_point_estimate else "sampling"):
        points, estimates = (
            estimated(found, assembly) if settings.is_point_estimate else sampled(found)
        )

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
    return Fit(
        posterior.problem,
        posterior.model,
        assembly.reference,
        emulation,
        draws,
        posterior.space.fixed,
        by_name(posterior, prior[None]),
        _summary(found, estimates, outputs, workspace),
    )
