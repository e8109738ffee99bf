"""What is doubtful about the draws of a posterior, in words."""

from collections.abc import Container, Iterator

import numpy as np

from jaxcal.arrays import Array, Columns, Floats, Values, spread_indices
from jaxcal.errors import Topic, shortlist
from jaxcal.inference.diagnostics import R_HAT_LIMIT, Diagnostics
from jaxcal.model.codes.base import rho
from jaxcal.model.model import Model
from jaxcal.model.observation import Observation
from jaxcal.model.output import Output
from jaxcal.posterior import Posterior
from jaxcal.runtime.compute import jit
from jaxcal.runtime.schedule import map_over
from jaxcal.search.assembly import Assembly
from jaxcal.simulators.examination import ADVICE_FOR_SCATTER

_HARMLESS_SHIFT = 0.3  # in posterior standard deviations
# Of the data's spread. The best of many wrong fits still takes a sixth off it by chance.
_NO_BETTER, _BY_CHANCE = 0.96, 0.82
_AS_KNOWN = 1.5  # times a known noise: misses up to this size are no fault of the code
_LEAST_ROWS = 8  # fewer do not show the data's spread
_NEIGHBOURS = 512  # points beside the draws: enough to see one failure in a hundred
# Of a prior, beyond a median. With more than a few parameters, some would get there by chance.
_FAR_OUT, _FEW = 0.002, 6
_CHECKED = 24  # draws, which give an sd to a seventh
_BEYOND_PAIRS = 2.0  # where pairs of rows matter, larger sets of them can add about as much again

_SIMPLER = (
    "Give the noise a prior that keeps it from being far smaller than the discrepancy or drift, or "
    "leave those out."
)


def unmixed(names: tuple[str, ...], diagnostics: Diagnostics, min_ess: int) -> Iterator[str]:
    if len(failing := np.array(names)[~diagnostics.passed(min_ess)]):
        yield (
            f"Not converged ({shortlist(failing)}): the lowest bulk ESS is "
            f"{diagnostics.ess_bulk.min():.0f} of {min_ess} wanted, the lowest tail ESS "
            f"{diagnostics.ess_tail.min():.0f}, and the highest R-hat "
            f"{diagnostics.r_hat.max():.3f} against {R_HAT_LIMIT}. Raise inference.max_draws, or "
            "try another inference.method."
        )


def _piles_up(distances: Floats, prior_share: float) -> bool:
    """Whether the density is highest against the bound, and the data put it there."""
    nearest, tenth, fifth = np.quantile(distances, [0.05, 0.1, 0.2])
    # A long tail makes the sd large, so the density must also be level right up to the bound:
    # that puts the first quantile at a quarter of the last, and one that falls to zero at half.
    return bool(tenth < 0.2 * distances.std() and nearest < 0.45 * fifth) and prior_share < 0.4


def against_priors(posterior: Posterior, draws: Columns) -> Iterator[str]:
    blocks = posterior.problem.layout.blocks
    spreads = {block.population[1] for block in blocks if block.population}
    far = _FAR_OUT / max(len(draws) / _FEW, 1)
    for name, values in draws.items():
        # What persists for longer than the fast drift's prior allows is the slow drift's to take.
        if name in posterior.space.tied or name.startswith("noise_correlated_hours"):
            continue
        # An emulator's long length scale only says that its trend has all of that input's effect.
        if name.startswith("emulator_lengthscale"):
            continue
        prior = posterior.space.priors[name]
        is_theta = name in posterior.theta_names
        probability = posterior.space.probability_below(name, float(np.median(values)))
        piled = False
        for side, bound, share in (
            ("lower", prior.low, probability),
            ("upper", prior.high, 1 - probability),
        ):
            # A size near zero only says that its term is not needed.
            # Nor can a Student's tails be heavier than with its fewest degrees of freedom.
            natural = (not is_theta or name in spreads) and (
                bound == 0 or name.startswith("noise_df")
            )
            if np.isfinite(bound) and not natural and _piles_up(np.abs(values - bound), 4 * share):
                piled = True
                yield (
                    f"The posterior of {name} piles up on its {side} bound, {bound:g}. "
                    "Widen the bounds if that is physical, or look for a fault in the data."
                )
        if not piled and (
            probability > 1 - far or (is_theta and name not in spreads and probability < far)
        ):
            yield (
                f"The posterior of {name} (median {np.median(values):.4g}) lies far out in its "
                "prior. Check the prior, and the units of the data."
            )


def too_random(assembly: Assembly) -> Iterator[str]:
    """A shift of the code's outputs moves θ by up to √n times its size, in units of the noise."""
    behaviour = assembly.problem.simulator.behaviour
    rows = len(assembly.model.rows)
    sizes = [
        size * output.family.scale.slope(output.family.scale.to_latent(output.data.observed.mean()))
        for output, size in zip(assembly.problem.outputs, assembly.residual_sizes, strict=True)
    ]
    if behaviour and behaviour.scatter * rows**0.5 > _HARMLESS_SHIFT * max(sizes):
        yield (
            "Not converged: the simulator's random scatter is large enough to move θ, and the "
            f"intervals leave it out. {ADVICE_FOR_SCATTER}"
        )


def _spread(observation: Observation) -> float:
    """The size of the misses that one value for all rows would leave."""
    return observation.miss_size(observation.centre())


def _is_unexplained(
    assembly: Assembly,
    output: Output,
    hyper: Values,
    fixed: Container[str],
    best: Floats,
    drawn: Floats,
) -> bool:
    """Of one output, which the code gives as `best` at its best fit, and as `drawn` at draws."""
    observation = output.observation
    nothing = _spread(observation) * (_BY_CHANCE if assembly.is_rugged else _NO_BETTER)
    size = min(map(observation.miss_size, [best, *(rho(hyper) * drawn)]))
    if len(observation) < _LEAST_ROWS or size < nothing:
        return False
    if (np.ptp(best) == 0 or assembly.problem.layout.grouped) and not assembly.is_rugged:
        return False  # a constant, or groups that turn out alike, need explain no spread
    white = np.mean(output.white_variance(hyper, output.rows.sites))
    noise = np.sqrt(white + observation.family.least_variance)
    if not output.is_diagonal and noise < nothing:
        return False  # the other terms explain them
    is_known = "noise_sd" in fixed or observation.family.least_variance
    return not (is_known and size < _AS_KNOWN * noise)


def explains_nothing(
    assembly: Assembly, posterior: Posterior, points: Floats
) -> Iterator[tuple[Topic, str]]:
    """The usual sign of a missed mode. If the search found one clear hill, the code is at fault."""
    problem = assembly.problem
    best = assembly.reference.outputs
    first = problem.outputs[0]
    size = first.observation.miss_size(best[first.span])
    spread = _spread(first.observation)
    if size < _BY_CHANCE * spread:
        return
    if not np.ptp(problem.data.table.to_numpy(), axis=0).any():
        return  # rows that differ only by their noise leave nothing to explain
    flat = points.reshape(-1, points.shape[-1])
    hyper, theta = posterior.separate(posterior.space.values(flat[spread_indices(len(flat), 8)]))
    typical = {name: values[0] for name, values in hyper.items()}
    drawn = posterior.outputs(theta)
    for output, span in zip(assembly.model.outputs, problem.data.spans.values(), strict=True):
        its_hyper = output.select(typical)
        fixed = output.select(posterior.space.fixed)
        if not _is_unexplained(assembly, output, its_hyper, fixed, best[span], drawn[:, span]):
            return
    story = (
        f"code explains nothing of the data: it misses them by {size:.3g}, and "
        f"their own spread is {spread:.3g}. Check the code and its inputs, and that the priors "
        "hold the right values without being far wider."
    )
    if assembly.is_rugged or assembly.plan.is_slow or assembly.plan.spending.is_in_waves:
        yield Topic.CONVERGENCE, f"Not converged: a better fit may have been missed. The {story}"
    else:
        yield Topic.SIMULATOR, f"The {story}"


def cut_off(
    posterior: Posterior, points: Floats, rng: np.random.Generator
) -> Iterator[tuple[Topic, str]]:
    """Whether the likelihood fails right beside the draws. Failures far from them are harmless."""
    if not posterior.failures:
        return
    flat = points.reshape(-1, points.shape[-1])
    near, first, second = rng.choice(
        flat, (3, _NEIGHBOURS // (4 if posterior.plan.is_costly else 1))
    )
    beside = near + 0.3 * (first - second)
    failed = beside[np.isinf(posterior.log_likelihood(beside)) & posterior.space.is_inside(beside)]
    if (share := len(failed) / len(beside)) <= 0.01:
        return
    story = f"likelihood was not finite at {share:.0%} of the points next to the draws"
    if posterior.model.is_iterated:
        thetas = posterior.separate(posterior.space.values(failed))[1]
        if np.isfinite(posterior.outputs(thetas)).all(axis=1).any():
            message = f"Not converged: the {story}, since its iterations did not settle. {_SIMPLER}"
            yield Topic.CONVERGENCE, message
            return
    mend = "Bound the priors to where the simulator is defined."
    yield Topic.SIMULATOR, f"The {story}, and such points were rejected. {mend}"


def neglected_error(posterior: Posterior, points: Floats) -> float:
    """Over the draws, the sd of what an iterated log-likelihood lacks. No mean is off by more
    posterior sds than that."""
    flat = points.reshape(-1, points.shape[-1])
    parameters = posterior.arguments(
        posterior.space.values(flat[spread_indices(len(flat), _CHECKED)])
    )
    neglected = np.asarray(_neglected(posterior.likelihood.model, parameters))
    return float(np.nan_to_num(_BEYOND_PAIRS * neglected.std(ddof=1), nan=np.inf))


@jit
def _neglected(model: Model, parameters: tuple[Values, Values]) -> Array:
    return map_over(lambda point: model.neglected(*point), parameters, model.working_bytes)


def roughly_joined(error: float) -> Iterator[str]:
    """Given the `neglected_error`."""
    if error > _HARMLESS_SHIFT:
        yield (
            "Not converged: the likelihood is approximate, since the measurements are not normal, "
            f"and here its error may move a parameter by {error:.2g} sd. {_SIMPLER}"
        )
