"""The stages of a calibration, in order."""

from dataclasses import asdict

import numpy as np

from jaxcal.arrays import Columns, Floats
from jaxcal.calibration import checks, estimators, solver_choice
from jaxcal.calibration.assembly import Assembly, assemble
from jaxcal.calibration.emulation import Emulation, code_of
from jaxcal.calibration.evidence import describe_evidence
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.search import climb, find_modes
from jaxcal.calibration.summary import Estimates, Summary
from jaxcal.errors import Topic
from jaxcal.inference.diagnostics import diagnose
from jaxcal.inference.mode import Mode
from jaxcal.inference.sampling import sample
from jaxcal.inference.target import Goal
from jaxcal.model.problem import Problem
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.model import POINT_METHODS
from jaxcal.version import __version__


def _resume(problem: Problem, workspace: Workspace) -> None:
    """Keep stored draws only if they belong to this very problem."""
    journal = workspace.draws
    if journal.path is None:
        return
    fingerprint, stored = problem.fingerprint(), journal.get("problem")
    if stored is not None and str(stored[0]) == fingerprint:
        workspace.notes.append("An interrupted job was resumed from its stored work.")
    elif stored is not None:
        workspace.notes.append(
            "The config, data or code changed since an interrupted job, so its draws were dropped."
        )
        journal.discard()
    journal.put("problem", [np.array(fingerprint)])


def _with_virtual_residuals(
    problem: Problem, posterior: Posterior, modes: list[Mode]
) -> tuple[Posterior, list[Mode]]:
    """Bayarri et al. (2007): fix the variances by the residuals at the prior's guess of θ."""
    count = posterior.target.shared
    estimates = estimators.hyperparameters_at(posterior, problem.theta_at(0.5), modes[0])
    posterior = posterior.fixing(estimates)
    starts = [Mode(m.point[count:], 0.0, m.covariance[count:, count:], False) for m in modes]
    return posterior, climb(posterior, starts)


def _named(posterior: Posterior, points: Floats) -> Columns:
    values, names = posterior.space.values(points), posterior.space.names
    return {
        name: values[name] for name in sorted(names, key=lambda n: n not in posterior.theta_names)
    }


def _sampled(problem: Problem, posterior: Posterior, modes: list[Mode]) -> tuple[Floats, Estimates]:
    settings, workspace = problem.inference, posterior.workspace
    goal = Goal(
        settings.min_ess,
        settings.draw_budget,
        workspace.progress.update,
        posterior.space.free_values,
    )
    before, posterior.failures = posterior.evaluations, 0
    draws, fallback = sample(
        posterior.target,
        modes,
        settings.method,
        goal,
        problem.random("sampler"),
        warmup=settings.warmup,
        remember=workspace.draws.remember,
    )
    if posterior.failures > 0.01 * (posterior.evaluations - before):
        workspace.warn(
            Topic.SIMULATOR,
            f"The likelihood was not finite at {posterior.failures} of the points tried, which "
            "were rejected. Bound the priors to where the simulator is defined.",
        )
    posterior.evaluations += int(draws.statistics.get("gradients", 0))
    named = _named(posterior, draws.points)
    diagnostics = diagnose(np.stack(list(named.values()), axis=-1))
    if not diagnostics.passed(settings.min_ess).all():
        message = checks.not_converged(tuple(named), diagnostics, settings.min_ess)
        workspace.warn(Topic.CONVERGENCE, message)
    workspace.warn(Topic.CONVERGENCE, *draws.warnings)
    workspace.notes += [fallback] if fallback else []
    return draws.points, {
        "sampler": draws.sampler,
        "sampler_statistics": draws.statistics,
        "parameters": checks.describe(named, diagnostics),
        "evidence": describe_evidence(posterior, draws) if settings.variances == "joint" else None,
    }


def _estimated(
    problem: Problem, posterior: Posterior, modes: list[Mode], assembly: Assembly
) -> tuple[Floats, Estimates]:
    method, workspace = problem.inference.method, posterior.workspace
    if method == "least_squares":
        estimate = estimators.two_step(posterior, assembly.fits[0], modes[0])
        workspace.notes.append("These are point estimates, with bootstrap intervals for θ.")
    else:
        estimate = estimators.maximum(posterior, modes, method == "map", problem.random("normal"))
        workspace.notes.append("These are point estimates; intervals are normal approximations.")
    if not estimate.converged:
        message = "Not converged: the optimiser found no clear maximum. Try method: auto."
        workspace.warn(Topic.CONVERGENCE, message)
    table = checks.describe(_named(posterior, estimate.draws), None)
    for name, value in _named(posterior, estimate.point).items():
        table[name]["mean"] = float(value)
    return estimate.draws[None], Estimates(
        sampler=method, sampler_statistics={}, parameters=table, evidence=None
    )


def calibrate(problem: Problem, workspace: Workspace, emulation: Emulation | None = None) -> Fit:
    """A refit passes the `emulation` it already has, and so makes no new runs."""
    _resume(problem, workspace)
    simulator, data, progress = problem.simulator, problem.data, workspace.progress
    code, emulation = code_of(problem, emulation, workspace)
    with progress.stage("mode search"):
        assembly = assemble(problem, code, workspace)
        if emulation is None:
            simulator.confirm(data.inputs, assembly.reference.theta)
            workspace.warn(Topic.CONVERGENCE, *checks.too_random(assembly))
        posterior, modes = find_modes(assembly, workspace)
        at_mode = posterior.space.values(modes[0].point)
        if problem.inference.variances == "virtual_residuals":
            posterior, modes = _with_virtual_residuals(problem, posterior, modes)
    if problem.inference.method in POINT_METHODS:
        with progress.stage("estimation"):
            points, estimates = _estimated(problem, posterior, modes, assembly)
    else:
        with progress.stage("sampling"):
            points, estimates = _sampled(problem, posterior, modes)
    draws, space, model = _named(posterior, points), posterior.space, posterior.model
    workspace.warn(Topic.PRIOR, *checks.against_priors(posterior, draws))
    workspace.warn(Topic.EMULATOR, *(emulation.beyond_the_runs(draws) if emulation else ()))
    summary: Summary = {
        "jaxcal_version": __version__,
        "model": problem.model_name,
        "converged": not workspace.count(Topic.CONVERGENCE),
        **estimates,
        "device": compute.devices()[0].platform,
        "seed": problem.seed,
        "simulator": simulator.story,
        "rows": asdict(simulator.behaviour) if simulator.behaviour else {},
        "solver": solver_choice.describe(model, at_mode, workspace),
        "likelihood_evaluations": posterior.evaluations,
        "emulator": emulation.summary if emulation else None,
        "fixed": space.fixed,
        "data": data.account(),
        "observed": {"name": data.name, "unit": data.unit},
        "warnings": workspace.warnings,
        "notes": list(workspace.notes),
        "seconds": dict(progress.seconds),
    }
    prior = _named(posterior, space.sample(problem.random("prior"), 2000)[None])
    return Fit(problem, model, assembly.reference, emulation, draws, space.fixed, prior, summary)
