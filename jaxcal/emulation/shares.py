"""How much an emulator of whole runs still matters, and whether its runs reach the data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxcal.arrays import Floats, resampled
from jaxcal.emulation.base import POOR_Q2
from jaxcal.emulation.whole_runs import FittedRuns
from jaxcal.errors import Topic
from jaxcal.model.codes.run_emulator import RunEmulator
from jaxcal.model.likelihood import factorise
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.posterior import Posterior
from jaxcal.summary import EmulatorSummary

_MATTERS = 0.2  # of a parameter's variance: without it, the interval would be a tenth narrower
# Beyond this share, or with so few runs that matter, θ rests on the assumed shape of the emulator's
# error, which a few runs cannot show.
_DOMINATES, _RUNS_A_PARAMETER = 0.9, 5
_OUTWEIGHS = 0.5  # an emulator that predicts its own runs poorly must count for less than the data
_POINTS = 128
_STEP = 1e-5  # in prior widths: far below any posterior's, and far above rounding
_BEYOND_SDS, _BEYOND_SHARE = 3.0, 0.1  # noise alone takes under 1 % of the data so far out
_ONE_SIDED, _LEAST_ROWS = 0.9, 12  # noise alone does that to under one record in a hundred


def products_at(posterior: Posterior, hyper: Floats) -> Floats:
    """Those of the basis and the residuals, as in `model/coupling.py`."""
    values = posterior.hyper_values(hyper)
    return np.asarray(factorise(posterior.likelihood.model, values).gram)


class Covariances(NamedTuple):
    """Of θ at several points, by the linearised posterior."""

    exact: Floats  # with the code itself
    emulated: Floats  # with the emulator's error
    scattered: Floats  # with the runs' scatter alone


class Shares(NamedTuple):
    """Of each parameter's variance."""

    emulator: Floats
    scatter: Floats  # the part of that which more runs would not remove

    @property
    def removable(self) -> float:
        return float((self.emulator - self.scatter).max())


def linearised(posterior: Posterior, hyper: Floats, points: Floats) -> Covariances:
    code = posterior.model.code
    assert isinstance(code, RunEmulator)
    count, size = points.shape
    around = (points[:, None] + _STEP * np.eye(size + 1, size, -1)).reshape(-1, size)
    moments = code.moments(posterior.values_at(hyper, around))
    means, sds, scatter = (np.reshape(moment, (count, size + 1, -1)) for moment in moments)
    slopes = (means[:, 1:] - means[:, :1]) / _STEP
    gram = products_at(posterior, hyper)[:-1, :-1]
    correlation = np.asarray(code.surfaces[0].correlation)

    def covariances(error_sds: Floats) -> Floats:
        spread = error_sds[:, :, None] * error_sds[:, None] * correlation
        information = slopes @ gram @ np.linalg.solve(np.eye(len(gram)) + spread @ gram, slopes.mT)
        return np.linalg.inv(information + np.eye(size))

    return Covariances(*map(covariances, [0 * sds[:, 0], sds[:, 0], scatter[:, 0]]))


def variance_shares(posterior: Posterior, hyper: Floats, draws: Floats) -> Shares:
    """Each of θ's `draws` counts by its contribution to the variance, so a few far ones, which only
    the emulator's error allows, are not overlooked."""
    contributions = (draws - np.median(draws, axis=0)) ** 2 + 1e-300
    contributions /= contributions.sum(axis=0)
    chosen = resampled(contributions.mean(axis=1), _POINTS, np.random.default_rng(0))
    weights = contributions[chosen] / contributions[chosen].mean(axis=1, keepdims=True)
    exact, emulated, scattered = np.diagonal(linearised(posterior, hyper, draws[chosen]), 0, 2, 3)
    shares = np.array([1 - exact / emulated, (scattered - exact) / emulated]).clip(0, 1)
    return Shares(*(shares * weights).sum(axis=1) / weights.sum(axis=0))


def _beyond_reach(output: OutputProblem, values: Floats) -> Iterator[str]:
    """`values` are the runs'. The noise's size must not come from a fit, which would inflate it."""
    observed = output.observation.suggested
    excess = observed - observed.clip(np.nanmin(values, axis=0), np.nanmax(values, axis=0))
    excess = output.observation.one_sided(excess)
    known = output.weighted_residuals()
    if known.least_variance:
        sds = np.broadcast_to(1 / known.weights, len(observed))
    elif len(observed) > 2:
        nearest = np.nanmean((values - observed) ** 2, axis=1).argmin()
        steps = np.abs(np.diff(np.nan_to_num(observed - values[nearest])))
        sds = np.full(len(observed), np.median(steps) / 2**0.5 / ndtri(0.75))
    else:
        return
    is_beyond = abs(excess) > _BEYOND_SDS * sds
    side = max(excess > 0, excess < 0, key=np.sum)
    if len(observed) >= _LEAST_ROWS and side.mean() > _ONE_SIDED:
        is_beyond = side
    if is_beyond.mean() > _BEYOND_SHARE:
        yield (
            f"The measured {output.data.name} lies outside all that the runs reach "
            f"{output.first_of(is_beyond)}. No θ among the runs can explain that: check the units "
            "and the code, or widen the priors and add runs there."
        )


def shares_at(posterior: Posterior, points: Floats) -> Shares:
    flat = points.reshape(-1, points.shape[-1])
    centre = np.median(flat, axis=0)
    count = posterior.target.shared
    return variance_shares(posterior.normal_at(centre), centre[:count], flat[:, count:])


def _tolerable_share(emulation: FittedRuns, problem: Problem) -> float:
    """Of θ's variance, that may be the emulator's. The less it has proved, the smaller that is."""
    count, size = emulation.runs.theta.shape
    if count <= _RUNS_A_PARAMETER * size:
        return _MATTERS
    q2 = min(emulation.summary_of(output)["q2"] for output in problem.outputs)
    return _DOMINATES if q2 >= POOR_Q2 else _OUTWEIGHS


def has_too_few_runs(emulation: FittedRuns, posterior: Posterior, shares: Shares) -> bool:
    """Whether a posterior with these `shares` cannot be trusted. If so, it warns."""
    count = len(emulation.runs.theta)
    if shares.removable <= _tolerable_share(emulation, posterior.problem):
        return False
    mend = "Add runs near the answer with `jaxcal design`, or narrow the priors."
    if posterior.problem.simulator.has_code:
        mend = (
            "Raise emulator.sequential_runs. Or leave out the emulator, and give model m1 or m3 a "
            "budget with inference.max_runs, which spends its runs near the answer."
        )
    posterior.workspace.warn(
        Topic.CONVERGENCE,
        f"Not converged: {count} runs are too few. The emulator's error outweighs that of the "
        f"data, so even these wide intervals may miss. {mend}",
    )
    return True


def assess(emulation: FittedRuns, posterior: Posterior, points: Floats) -> EmulatorSummary:
    """Say whether more runs would help, given the posterior's draws at these `points`."""
    problem = posterior.problem
    workspace = posterior.workspace
    shares = shares_at(posterior, points)
    has_too_few_runs(emulation, posterior, shares)
    names = problem.theta_space.names
    largest = shares.emulator.max()
    helps = bool(largest > _MATTERS and shares.removable > _MATTERS / 2)
    story = (
        f"{largest:.0%} of the variance of {names[shares.emulator.argmax()]} is due to the emulator"
    )
    if largest > _MATTERS:
        mend = "That is mostly the runs' own scatter, so make each run more precise."
        if helps and problem.simulator.has_code:
            mend = "More runs would help: raise emulator.sequential_runs."
        elif helps:
            mend = "More runs would help, and `jaxcal design` proposes them."
        message = f"The posterior is wider than the code itself would give: {story}. {mend}"
        workspace.warn(Topic.EMULATOR, message)
    else:
        workspace.notes.append(
            f"More runs would change little: the emulator causes at most {largest:.1%} of "
            "the variance of any parameter."
        )
    for output in problem.outputs:
        workspace.warn(Topic.EMULATOR, *_beyond_reach(output, emulation.runs.latent(output)))
    return {
        "variance_share": dict(zip(names, shares.emulator.tolist(), strict=True)),
        "more_runs_help": helps,
    }
