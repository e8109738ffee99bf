"""How far an ensemble can be trusted, in numbers and in words."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from jaxcal.calibration.waves.linear import Linear, Top
from jaxcal.calibration.waves.log import RunLog
from jaxcal.calibration.waves.members import Ensemble
from jaxcal.calibration.waves.verdict import in_calls, more_runs

# Up to these, the means of aquifers stayed within 0.3 sd of NUTS, and their sds within 30 %.
MOST_BEND = 0.05
_MOST_SHIFT = 0.3  # of a mean from its linear answer, in sd
_LEAST_MEMBERS = 100  # with fewer, chance alone moves some sds by a quarter
_MOST_LOST = 0.1  # of the members
_RIVAL_DEPTH = 8.0  # in log-density: another mode that lies less deep may hold a share of the mass


class EnsembleFindings(TypedDict):
    members: int
    lost_members: int  # whose runs all failed, or broke a constraint
    directions: int  # of the Jacobian
    parameters: int
    misfit: float  # the members' median χ²
    expected_misfit: int  # that the noise would explain: the number of observations
    excess_misfit: float  # over that of the linear answers, in sd of a χ²
    nonlinearity: float  # the members' median bend
    shift: float
    hyperparameter_draws: float  # effective ones; at most as many as there are members
    other_modes: int  # scouts that ended at one, and other optima of groups


def _other_modes(scouts: Ensemble) -> int:
    """Scouts that fit about as well as the mode, where the linear model would not."""
    if not scouts.members:
        return 0
    projection = scouts.projection
    linear = projection.linear
    scores = np.vstack([projection.mode, scouts.scores])
    runs = np.append(linear.run, scouts.runs)
    heights = linear.heights(scores, runs)
    changes = scouts.scores - projection.mode
    seen = changes[:, : len(projection.gains)] * projection.gains
    linear_depths = ((changes**2).sum(axis=1) + (seen**2).sum(axis=1)) / 2
    depths = heights[0] - heights[1:]
    return int(((depths < _RIVAL_DEPTH) & (linear_depths > 4 * _RIVAL_DEPTH)).sum())


def _keeps_apart(linear: Linear) -> bool:
    """Whether the code is free of the unknowns of its family of noise, as the draws assume."""
    first = len(linear.posterior.space.names) - len(linear.scores)
    family = [column - first for column in linear.hyper_columns if column >= first]
    effects = np.linalg.norm(linear.axes[:, family].T @ linear.slopes * linear.precisions, axis=1)
    return bool((effects < 0.1).all())


def findings_of(
    ensemble: Ensemble, scouts: Ensemble, top: Top, asked: int, hyper_draws: float
) -> EnsembleFindings:
    projection = ensemble.projection
    linear = projection.linear
    scores = ensemble.scores @ projection.axes
    answers = ensemble.linear_answers @ projection.axes
    fitted = (projection.gains**2 / (1 + projection.gains**2)).sum()
    actual = linear.log_likelihoods(ensemble.hypers, ensemble.runs)
    if_linear = linear.log_likelihoods_if_linear(ensemble.hypers, answers)
    return EnsembleFindings(
        members=len(scores),
        lost_members=asked - len(scores),
        directions=top.directions,
        parameters=scores.shape[1],
        misfit=float(np.median(ensemble.misfits())),
        expected_misfit=len(linear.outputs),
        excess_misfit=float(2 * np.mean(if_linear - actual) / np.sqrt(2 * fitted + 1)),
        nonlinearity=float(np.median(ensemble.bends())),
        shift=float((abs((scores - answers).mean(axis=0)) / (scores.std(axis=0) + 1e-300)).max()),
        hyperparameter_draws=min(hyper_draws, len(scores)) * _keeps_apart(linear),
        other_modes=_other_modes(scouts) + top.group_optima,
    )


def meaning(found: EnsembleFindings) -> str:
    return (
        f"The accuracy is approximate: the draws are {found['members']} fits to perturbed copies "
        "of the data and the priors, which is exact only for a linear code. Their median χ² is "
        f"{found['misfit']:,.0f}, where noise would explain about {found['expected_misfit']:,}. "
        f"Nonlinearity moved them by {found['nonlinearity']:.1%} of their way from the mode."
    )


def faults(log: RunLog, found: EnsembleFindings, is_top_reached: bool) -> Iterator[str]:
    size = found["parameters"]
    is_partial = found["directions"] < size
    is_bent = found["nonlinearity"] > MOST_BEND or found["shift"] > _MOST_SHIFT
    is_unsettled = found["excess_misfit"] > 1
    lacking = max(log.spending.usual_calls / log.calls_a_run - len(log), len(log) / 2)
    wanted = more_runs(log, in_calls(log, lacking))
    if is_partial and (is_bent or is_unsettled):
        yield (
            f"Not converged: the budget gave the code's slopes along {found['directions']} of "
            f"{size} directions, and the others matter too. {wanted}"
        )
    elif not is_top_reached:
        yield f"Not converged: the search for the best fit was cut short. {wanted}"
    elif is_bent and log.problem.layout.has_population:
        yield (
            "Not converged: an ensemble cannot follow the funnel that a population's sd makes. "
            "Give the groups a plain prior, or give inference.max_runs room for an exact route."
        )
    elif is_bent:
        yield (
            "Not converged: the code is too far from linear for an ensemble, so the posterior is "
            f"far from normal. Its nonlinearity is {found['nonlinearity']:.2f}, against at most "
            f"{MOST_BEND}, and it moves a mean by {found['shift']:.1f} sd. More members would "
            "not help. Narrow the priors, calibrate fewer parameters, or give inference.max_runs "
            "room for an exact route."
        )
    elif is_unsettled:
        yield f"Not converged: the members fit worse than the posterior's draws would. {wanted}"
    elif found["members"] < _LEAST_MEMBERS:
        yield f"Not converged: {found['members']} members are too few. {wanted}"
    if found["hyperparameter_draws"] < min(_LEAST_MEMBERS / 2, found["members"]):
        yield (
            "Not converged: the unknowns of the noise and the discrepancy could not be drawn apart "
            "from θ, as an ensemble needs. Fix some of them, or narrow their priors."
        )
    if found["other_modes"] and not is_bent:  # along a bend, scouts also end far from the mode
        yield (
            "Not converged: the posterior has more than one mode, and an ensemble follows only "
            "one. Narrow the priors to one of them."
        )
    if found["lost_members"] > _MOST_LOST * found["members"]:
        yield (
            f"Not converged: {found['lost_members']} members were lost, since their runs failed or "
            "broke a constraint. Keep θ away from there by its priors."
        )
