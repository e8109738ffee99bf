"""The stages of a calibration, in order."""

from typing import Any

import numpy as np

from jaxcal.arrays import Array
from jaxcal.calibration import checks, estimators, solvers
from jaxcal.calibration.assembly import Assembly, assemble
from jaxcal.calibration.emulation import Emulation, emulate
from jaxcal.calibration.evidence import describe_evidence
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.problem import Problem
from jaxcal.calibration.search import climb, find_modes
from jaxcal.inference.diagnostics import diagnose
from jaxcal.inference.mode import Mode
from jaxcal.inference.sampling import sample
from jaxcal.inference.target import Goal
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.model import POINT_METHODS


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
    count = posterior.target.slow
    estimates = estimators.hyperparameters_at(posterior, problem.typical_theta, modes[0])
    posterior = posterior.with_space(posterior.space.fixing(estimates))
    starts = [Mode(m.point[count:], 0.0, m.covariance[count:, count:], False) for m in modes]
    return posterior, climb(posterior, starts)


def _named(posterior: Posterior, points: Array) -> dict[str, Array]:
    values, names = posterior.space.values(points), posterior.space.names
    return {
        name: values[name] for name in sorted(names, key=lambda n: n not in posterior.theta_names)
    }


def _sampled(
    problem: Problem, posterior: Posterior, modes: list[Mode]
) -> tuple[Array, dict[str, Any]]:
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
            f"The likelihood was not finite at {posterior.failures} of the points tried, which "
            "were rejected. Bound the priors to where the simulator is defined."
        )
    posterior.evaluations += int(draws.statistics.get("gradients", 0))
    named = _named(posterior, draws.points)
    diagnostics = diagnose(np.stack(list(named.values()), axis=-1))
    passed = bool(diagnostics.passed(settings.min_ess).all())
    if not passed:
        workspace.warn(checks.not_converged(tuple(named), diagnostics, settings.min_ess))
    workspace.warnings += draws.doubts
    workspace.notes += [fallback] if fallback else []
    return draws.points, {
        "converged": passed and not draws.doubts,
        "sampler": draws.sampler,
        "sampler_statistics": draws.statistics,
        "parameters": checks.describe(named, diagnostics),
        "evidence": describe_evidence(posterior, draws) if settings.variances == "joint" else None,
    }


def _estimated(
    problem: Problem, posterior: Posterior, modes: list[Mode], assembly: Assembly
) -> tuple[Array, dict[str, Any]]:
    method, workspace = problem.inference.method, posterior.workspace
    if method == "least_squares":
        estimate = estimators.two_step(
            problem, posterior, assembly.encoder, assembly.fits[0], modes[0]
        )
        workspace.notes.append("These are point estimates, with bootstrap intervals for θ.")
    else:
        estimate = estimators.maximum(posterior, modes, method == "map", problem.random("normal"))
        workspace.notes.append("These are point estimates; intervals are normal approximations.")
    if not estimate.converged:
        workspace.warn("Not converged: the optimiser found no clear maximum. Try method: auto.")
    table = checks.describe(_named(posterior, estimate.draws), None)
    for name, value in _named(posterior, estimate.point).items():
        table[name]["mean"] = float(value)
    found = {
        "converged": estimate.converged,
        "sampler": method,
        "parameters": table,
        "evidence": None,
    }
    return estimate.draws[None], found


def _describe_solver(posterior: Posterior, missed: float | None) -> dict[str, Any]:
    if missed is None:
        return {"kind": "exact"}
    model, workspace = posterior.model, posterior.workspace
    anchors = (model.discrepancy_anchors, model.emulator_anchors)
    rank = sum(len(points) for points in anchors if points is not None)
    neighbours = 0 if model.neighbourhoods is None else model.neighbourhoods.shape[1] // 2
    detail = (
        f"Each block of rows is also conditioned on {neighbours} neighbours. Predictions use the "
        "anchors alone, which can make them less sharp."
        if neighbours
        else f"They miss {missed:.2%} of the noise variance."
    )
    workspace.notes.append(
        f"The likelihood is the linear-time approximation, with {rank} anchors for "
        f"{len(model.observed):,} rows. {detail}"
    )
    if missed > solvers.MISSED_WARNING:
        workspace.warn(
            f"The linear-time likelihood is coarse here: its anchors miss {missed:.0%} of the "
            "noise variance. Raise inference.rank, or set inference.solver: exact."
        )
    return {"kind": "linear", "rank": rank, "neighbours": neighbours, "missed_share": missed}


def calibrate(problem: Problem, workspace: Workspace, emulation: Emulation | None = None) -> Fit:
    """A refit passes the `emulation` it already has, and so makes no new runs."""
    problem.check()
    solvers.choose_solver(problem)  # a refusal must come before the code is run
    _resume(problem, workspace)
    progress = workspace.progress
    if problem.emulator is not None and emulation is None:
        emulation = emulate(problem, workspace)
    with progress.stage("mode search"):
        assembly = assemble(problem, emulation, workspace)
        posterior, modes, missed = find_modes(problem, assembly, workspace)
        if problem.inference.variances == "virtual_residuals":
            posterior, modes = _with_virtual_residuals(problem, posterior, modes)
    if problem.inference.method in POINT_METHODS:
        with progress.stage("estimation"):
            points, found = _estimated(problem, posterior, modes, assembly)
    else:
        with progress.stage("sampling"):
            points, found = _sampled(problem, posterior, modes)
    draws, space = _named(posterior, points), posterior.space
    workspace.warnings += checks.doubts(posterior, draws)
    summary = {
        "model": problem.model_name,
        **found,
        "device": compute.devices()[0].platform,
        "seed": problem.seed,
        "simulator": problem.simulator.path,
        "solver": _describe_solver(posterior, missed),
        "likelihood_evaluations": posterior.evaluations,
        "emulator": emulation.summary if emulation else None,
        "fixed": space.fixed,
        "data": problem.data.account(),
        "warnings": list(workspace.warnings),
        "notes": list(workspace.notes),
        "seconds": dict(progress.seconds),
    }
    return Fit(
        model=posterior.model,
        encoder=assembly.encoder,
        data=problem.data,
        theta_names=posterior.theta_names,
        draws=draws,
        fixed=space.fixed,
        prior_draws=_named(posterior, space.sample(problem.random("prior"), 2000)[None]),
        reference=assembly.reference,
        runs=emulation.runs if emulation else None,
        summary=summary,
        problem=problem,
        posterior=posterior,
    )
