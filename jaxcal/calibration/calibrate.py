"""The stages of a calibration, in order."""

from dataclasses import asdict

import numpy as np

from jaxcal.arrays import Columns, Floats
from jaxcal.calibration import checks, estimators, refinement
from jaxcal.calibration.assembly import Assembly, assemble
from jaxcal.calibration.emulation import Emulation, beyond_the_runs, code_of
from jaxcal.calibration.emulator_checks import DISTRUST, assess, has_too_few_runs, shares_at
from jaxcal.calibration.evidence import describe_evidence
from jaxcal.calibration.fit import Fit
from jaxcal.calibration.fresh_start import better_started_afresh
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.search import Found, climb, find_modes, surveyed
from jaxcal.calibration.summary import Estimates, OutputSummary, Summary
from jaxcal.calibration.two_step import two_step
from jaxcal.calibration.whole_runs import WholeEmulation
from jaxcal.errors import Topic
from jaxcal.inference.diagnostics import diagnose
from jaxcal.inference.mode import Mode, distinct
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.sampling import sample
from jaxcal.inference.target import Goal, SurrogateSummary
from jaxcal.model.problem import Problem
from jaxcal.runtime import compute
from jaxcal.runtime.workspace import Workspace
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


def _with_virtual_residuals(problem: Problem, posterior: Posterior, modes: list[Mode]) -> Found:
    """Bayarri et al. (2007): fix the variances by the residuals at the prior's guess of θ."""
    count = posterior.target.shared
    estimates = estimators.hyperparameters_at(posterior, problem.theta_at(0.5), modes[0])
    posterior = posterior.fixing(estimates)
    return surveyed(posterior, distinct(climb(posterior, [mode.given(count) for mode in modes])))


def _named(posterior: Posterior, points: Floats) -> Columns:
    values, names = posterior.space.values(points), posterior.space.names
    many = {name for own in posterior.problem.layout.blocks if own.shape for name in own.elements}
    # Single values come first, so that hundreds of others cannot bury them.
    ordered = sorted(names, key=lambda name: (name in many, name not in posterior.theta_names))
    return {name: values[name] for name in ordered}


def _how_learnt(surrogate: SurrogateSummary) -> str:
    start = f"The posterior was learnt from {surrogate['likelihoods']:,} exact likelihoods"
    error = f"(sd of the log ratio at fresh points: {surrogate['error']:.2g})"
    if surrogate["use"] == "alone":
        return f"{start} {error}. The draws come from that fit, and the ESS allows for its error."
    return f"{start} {error}. That fit only proposed the draws; exact likelihoods corrected them."


def _sampled(problem: Problem, found: Found) -> tuple[Floats, Estimates]:
    posterior, settings = found.posterior, problem.inference
    workspace, effort = posterior.workspace, posterior.workspace.effort
    goal = Goal(
        settings.min_ess,
        settings.draw_budget,
        workspace.progress.update,
        posterior.space.free_values,
        settings.warmup,
        workspace.draws.remember,
    )
    rng = problem.random("sampler")
    draws = sample(posterior.target, found.modes, settings.method, goal, rng, found.thetas)
    workspace.warn(Topic.SIMULATOR, *checks.cut_off(posterior, draws.points, rng))
    gradients = int(draws.statistics.get("gradients", 0))
    effort.likelihoods += gradients
    effort.factorisations += gradients * (not posterior.model.is_diagonal)
    named = _named(posterior, draws.points)
    diagnostics = diagnose(np.stack(list(named.values()), axis=-1), draws.bias)
    if not diagnostics.passed(settings.min_ess).all():
        message = checks.not_converged(tuple(named), diagnostics, settings.min_ess)
        workspace.warn(Topic.CONVERGENCE, message)
    workspace.warn(Topic.CONVERGENCE, *draws.warnings)
    workspace.notes += draws.notes + ([_how_learnt(draws.surrogate)] if draws.surrogate else [])
    return draws.points, {
        "sampler": draws.sampler,
        "sampler_statistics": draws.statistics,
        "surrogate": draws.surrogate,
        "parameters": checks.describe(named, diagnostics),
        "evidence": describe_evidence(posterior, draws) if settings.variances == "joint" else None,
    }


def _estimated(problem: Problem, found: Found, assembly: Assembly) -> tuple[Floats, Estimates]:
    (posterior, modes, _), method = found, problem.inference.method
    workspace = posterior.workspace
    if method == "least_squares":
        estimate = two_step(assembly, posterior, modes[0])
        workspace.notes.append("These are point estimates, with bootstrap intervals for θ.")
    else:
        estimate = estimators.maximum(
            assembly, posterior, modes, method == "map", problem.random("normal")
        )
        workspace.notes.append("These are point estimates; intervals are normal approximations.")
    for topic, message in checks.of_estimate(estimate, posterior):
        workspace.warn(topic, message)
    table = checks.describe(_named(posterior, estimate.draws), None)
    for name, value in _named(posterior, estimate.point).items():
        table[name]["mean"] = float(value)
    return estimate.draws[None], Estimates(
        sampler=method, sampler_statistics={}, surrogate=None, parameters=table, evidence=None
    )


def calibrate(problem: Problem, workspace: Workspace, emulation: Emulation | None = None) -> Fit:
    """A refit passes the `emulation` it already has, and so makes no new runs."""
    _resume(problem, workspace)
    simulator, data, progress = problem.simulator, problem.data, workspace.progress
    is_refit = emulation is not None
    code, emulation = code_of(problem, emulation, workspace)
    with progress.stage("mode search"):
        assembly = assemble(problem, code, workspace)
        if emulation is None:
            if fresh := better_started_afresh(assembly, workspace):
                problem, data = fresh, fresh.data
                assembly = assemble(problem, code, workspace)
            best = problem.layout.on_rows(assembly.reference.theta, data.inputs)
            simulator.confirm(data.inputs, best)
            workspace.warn(Topic.CONVERGENCE, *checks.too_random(assembly))
        found = find_modes(assembly, workspace)
        if isinstance(emulation, WholeEmulation) and not is_refit:
            near = Proposal.at_modes(found.modes).sample(problem.random("near the modes"), 256)
            if has_too_few_runs(emulation, found.posterior, shares_at(found.posterior, near)):
                emulation = emulation.doubted(DISTRUST)
                found = find_modes(
                    assembly := assemble(problem, emulation.code, workspace), workspace
                )
        at_mode = found.posterior.space.values(found.modes[0].point)
        if problem.inference.variances == "virtual_residuals":
            found = _with_virtual_residuals(problem, found.posterior, found.modes)
    if problem.inference.is_point_estimate:
        with progress.stage("estimation"):
            points, estimates = _estimated(problem, found, assembly)
    else:
        with progress.stage("sampling"):
            points, estimates = _sampled(problem, found)
    posterior = found.posterior
    for topic, message in checks.explains_nothing(assembly, posterior, points):
        workspace.warn(topic, message)
    draws, space, model = _named(posterior, points), posterior.space, posterior.model
    workspace.warn(Topic.PRIOR, *checks.against_priors(posterior, draws))
    workspace.warn(Topic.EMULATOR, *(beyond_the_runs(emulation, draws) if emulation else ()))
    shares = assess(emulation, posterior, points) if isinstance(emulation, WholeEmulation) else {}
    emulators = [
        emulation.summary_of(part, n) | shares for n, part in enumerate(problem.parts) if emulation
    ]
    each = [
        OutputSummary(
            observed={"name": part.data.name, "unit": part.data.unit, "family": part.family.name},
            solver=refinement.describe(model.parts[n], model.own(at_mode, n), workspace),
            emulator=emulators[n] if emulation else None,
        )
        for n, part in enumerate(problem.parts)
    ]
    summary: Summary = {
        "jaxcal_version": __version__,
        "model": problem.model_name,
        "converged": not workspace.count(Topic.CONVERGENCE),
        **estimates,
        "device": compute.devices()[0].platform,
        "seed": problem.seed,
        "simulator": simulator.story,
        "rows": asdict(simulator.behaviour) if simulator.behaviour else {},
        "solver": max((own["solver"] for own in each), key=lambda s: s.get("missed_share", -1)),
        "likelihood_evaluations": workspace.effort.likelihoods,
        "factorisations": workspace.effort.factorisations,
        "device_calls": workspace.effort.device_calls,
        "emulator": min(emulators, key=lambda own: own["q2"], default=None),
        "fixed": space.fixed,
        "data": data.account(),
        "observed": each[0]["observed"]
        if len(each) == 1
        else {"name": data.name, "unit": data.unit},
        "warnings": workspace.warnings,
        "notes": list(workspace.notes),
        "seconds": dict(progress.seconds),
    }
    if len(each) > 1:
        summary["outputs"] = dict(zip(data.names, each, strict=True))
    prior = _named(posterior, space.sample(problem.random("prior"), 2000)[None])
    return Fit(problem, model, assembly.reference, emulation, draws, space.fixed, prior, summary)
