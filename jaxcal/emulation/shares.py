"""How much an emulator of whole runs still matters, and whether its runs reach the data."""

from collections.abc import Iterator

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

MATTERS = 0.2  # of a parameter's variance: without it, the interval would be a tenth narrower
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
    values = posterior.hyperparameters_at(hyper)
    return np.asarray(factorise(posterior.likelihood.model, values).gram)


def linearised(posterior: Posterior, hyper: Floats, points: Floats) -> list[Floats]:
    """θ's covariance at each of the `points`, by the linearised posterior: with the code itself,
    with the emulator's error, and with the runs' own scatter alone."""
    code, size = posterior.model.code, points.shape[1]
    assert isinstance(code, RunEmulator)
    around = (points[:, None] + _STEP * np.eye(size + 1, size, -1)).reshape(-1, size)
    values = posterior.values_at(hyper, around)
    gram = products_at(posterior, hyper)[:-1, :-1]
    correlation = np.asarray(code.surfaces[0].correlation)
    means, *sizes = (np.reshape(own, (len(points), size + 1, -1)) for own in code.moments(values))
    slopes = (means[:, 1:] - means[:, :1]) / _STEP

    def covariances(sds: Floats) -> Floats:
        spread = sds[:, :, None] * sds[:, None] * correlation
        information = slopes @ gram @ np.linalg.solve(np.eye(len(gram)) + spread @ gram, slopes.mT)
        return np.linalg.inv(information + np.eye(size))

    return list(map(covariances, [0 * sizes[0][:, 0], *(own[:, 0] for own in sizes)]))


def variance_shares(posterior: Posterior, hyper: Floats, draws: Floats) -> Floats:
    """The shares of each parameter's variance that are due to the emulator, and to the runs' own
    scatter alone. Each of θ's `draws` counts by its part in that variance, so a few far ones,
    which only the emulator's error allows, are not overlooked."""
    parts = (draws - np.median(draws, axis=0)) ** 2 + 1e-300
    parts /= parts.sum(axis=0)
    chosen = resampled(parts.mean(axis=1), _POINTS, np.random.default_rng(0))
    weights = parts[chosen] / parts[chosen].mean(axis=1, keepdims=True)
    exact, whole, scatter = np.diagonal(linearised(posterior, hyper, draws[chosen]), 0, 2, 3)
    shares = np.array([1 - exact / whole, (scatter - exact) / whole]).clip(0, 1)
    return (shares * weights).sum(axis=1) / weights.sum(axis=0)


def _beyond_reach(output: OutputProblem, values: Floats) -> Iterator[str]:
    """`values` are the runs'. The noise's size must not come from a fit, which would inflate it."""
    observed = output.observation.suggested
    excess = observed - observed.clip(np.nanmin(values, axis=0), np.nanmax(values, axis=0))
    known = output.weighted_residuals()
    if known.least_variance:
        sds = np.broadcast_to(1 / known.weights, len(observed))
    elif len(observed) > 2:
        nearest = np.nanmean((values - observed) ** 2, axis=1).argmin()
        steps = np.abs(
            np.diff(observed - np.where(np.isnan(values[nearest]), observed, values[nearest]))
        )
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


def shares_at(posterior: Posterior, points: Floats) -> Floats:
    hyper, thetas = np.hsplit(points.reshape(-1, points.shape[-1]), [posterior.target.shared])
    return variance_shares(posterior, np.median(hyper, axis=0), thetas)


def _tolerable_share(emulation: FittedRuns, problem: Problem) -> float:
    """Of θ's variance, that may be the emulator's. The less it has proved, the smaller that is."""
    count, size = emulation.runs.theta.shape
    if count <= _RUNS_A_PARAMETER * size:
        return MATTERS
    q2 = min(emulation.summary_of(output)["q2"] for output in problem.outputs)
    return _DOMINATES if q2 >= POOR_Q2 else _OUTWEIGHS


def has_too_few_runs(emulation: FittedRuns, posterior: Posterior, found: Floats) -> bool:
    """Whether a posterior with the shares `found` cannot be trusted. If so, it warns."""
    shares, scatter = found
    count = len(emulation.runs.theta)
    if (shares - scatter).max() <= _tolerable_share(emulation, posterior.problem):
        return False
    posterior.workspace.warn(
        Topic.CONVERGENCE,
        f"Not converged: {count} runs are too few. The emulator's error outweighs that of the "
        "data, so even these wide intervals may miss. Add runs near the answer, with "
        "emulator.sequential_runs or `jaxcal design`, or narrow the priors.",
    )
    return True


def assess(emulation: FittedRuns, posterior: Posterior, points: Floats) -> EmulatorSummary:
    """Say whether more runs would help, given the posterior's draws at these `points`."""
    problem, workspace = posterior.problem, posterior.workspace
    shares, scatter = found = shares_at(posterior, points)
    has_too_few_runs(emulation, posterior, found)
    names, worst = problem.theta_space.names, int(shares.argmax())
    helps = bool(shares[worst] > MATTERS and (shares - scatter).max() > MATTERS / 2)
    story = f"{shares[worst]:.0%} of the variance of {names[worst]} is due to the emulator"
    if shares[worst] > MATTERS:
        mend = "That is mostly the runs' own scatter, so make each run more precise."
        if helps and problem.simulator.has_code:
            mend = "More runs would help: raise emulator.sequential_runs."
        elif helps:
            mend = "More runs would help, and `jaxcal design` proposes them."
        message = f"The posterior is wider than the code itself would give: {story}. {mend}"
        workspace.warn(Topic.EMULATOR, message)
    else:
        workspace.notes.append(
            f"More runs would change little: the emulator causes at most {shares[worst]:.1%} of "
            "the variance of any parameter."
        )
    for output in problem.outputs:
        workspace.warn(Topic.EMULATOR, *_beyond_reach(output, emulation.runs.latent(output)))
    return {
        "variance_share": dict(zip(names, shares.tolist(), strict=True)),
        "more_runs_help": helps,
    }
