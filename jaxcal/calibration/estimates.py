"""From a posterior's modes to its draws, by sampling or about a point estimate, and their table."""

import numpy as np

from jaxcal.arrays import Columns, Floats
from jaxcal.calibration import estimators
from jaxcal.calibration.evidence import describe_evidence
from jaxcal.calibration.two_step import two_step
from jaxcal.checks import posterior as checks
from jaxcal.errors import Topic
from jaxcal.inference.diagnostics import Diagnostics, diagnose
from jaxcal.inference.routes import sample
from jaxcal.inference.target import Goal, SurrogateSummary
from jaxcal.posterior import Posterior
from jaxcal.search.assembly import Assembly
from jaxcal.search.modes import Found
from jaxcal.summary import Estimates, ParameterRow


def by_name(posterior: Posterior, points: Floats) -> Columns:
    """Single values come first, so that hundreds of others cannot bury them."""
    values = posterior.space.values(points)
    blocks = posterior.problem.layout.blocks
    elements = {name for block in blocks if block.shape for name in block.elements}

    def rank(name: str) -> tuple[bool, bool]:
        return name in elements, name not in posterior.theta_names

    return {name: values[name] for name in sorted(posterior.space.names, key=rank)}


def table_of(draws: Columns, diagnostics: Diagnostics | None) -> dict[str, ParameterRow]:
    table = {}
    for index, (name, values) in enumerate(draws.items()):
        q05, q50, q95 = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
        row: ParameterRow = {"mean": float(values.mean()), "sd": float(values.std(ddof=1))}
        row |= {"q05": q05, "q50": q50, "q95": q95}
        for key in Diagnostics._fields:
            row[key] = float(getattr(diagnostics, key)[index]) if diagnostics else None
        table[name] = row
    return table


def _how_learnt(surrogate: SurrogateSummary) -> str:
    start = f"The posterior was learnt from {surrogate['likelihoods']:,} exact likelihoods"
    error = f"(sd of the log ratio at fresh points: {surrogate['error']:.2g})"
    if surrogate["use"] == "alone":
        return f"{start} {error}. The draws come from that fit, and the ESS allows for its error."
    return f"{start} {error}. That fit only proposed the draws; exact likelihoods corrected them."


def sampled(found: Found) -> tuple[Floats, Estimates]:
    """With the draws, as chain × draw × coordinate."""
    posterior = found.posterior
    settings = posterior.problem.inference
    workspace = posterior.workspace
    goal = Goal(
        settings.min_ess,
        posterior.plan.most_draws,
        workspace.progress.update,
        posterior.space.free_values,
        settings.warmup,
        workspace.draws.remember,
        is_exact=settings.method == "independence",
    )
    rng = posterior.problem.random("sampler")
    routes = [route.name for route in posterior.plan.routes]
    draws = sample(posterior.target, found.modes, routes, goal, rng, found.theta)
    gradients = int(draws.statistics.get("gradients", 0))
    if gradients:
        posterior.count_gradients(gradients)
    workspace.effort.likelihoods += gradients
    workspace.effort.factorisations += gradients * (not posterior.model.is_diagonal)

    named = by_name(posterior, draws.points)
    diagnostics = diagnose(np.stack(list(named.values()), axis=-1), draws.bias)
    for topic, message in checks.cut_off(posterior, draws.points, rng):
        workspace.warn(topic, message)
    workspace.warn(Topic.CONVERGENCE, *checks.unmixed(tuple(named), diagnostics, settings.min_ess))
    workspace.warn(Topic.CONVERGENCE, *draws.warnings)
    workspace.notes += draws.notes + ([_how_learnt(draws.surrogate)] if draws.surrogate else [])
    return draws.points, Estimates(
        sampler=draws.sampler,
        route=draws.route,
        sampler_statistics=draws.statistics,
        surrogate=draws.surrogate,
        parameters=table_of(named, diagnostics),
        evidence=describe_evidence(posterior, draws) if settings.variances == "joint" else None,
    )


def estimated(found: Found, assembly: Assembly) -> tuple[Floats, Estimates]:
    """With draws that express the estimate's uncertainty, as one chain."""
    posterior = found.posterior
    method = posterior.problem.inference.method
    workspace = posterior.workspace
    if method == "least_squares":
        estimate = two_step(assembly, posterior, found.modes[0])
        workspace.notes.append("These are point estimates, with bootstrap intervals for θ.")
    else:
        estimate = estimators.maximum(posterior, found.modes, with_prior=method == "map")
        workspace.notes.append("These are point estimates; intervals are normal approximations.")
    for topic, message in estimators.doubts(estimate, posterior):
        workspace.warn(topic, message)
    table = table_of(by_name(posterior, estimate.draws), None)
    for name, value in by_name(posterior, estimate.point).items():
        table[name]["mean"] = float(value)
    return estimate.draws[None], Estimates(
        sampler=method,
        route=method,
        sampler_statistics={},
        surrogate=None,
        parameters=table,
        evidence=None,
    )
