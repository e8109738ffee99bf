"""Describe the draws, and say in words what is doubtful about them."""

from collections.abc import Iterator

import numpy as np

from jaxcal.arrays import Columns, Floats, spread_indices
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.estimators import Estimate
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.summary import ParameterRow
from jaxcal.errors import Topic, shortlist
from jaxcal.inference.diagnostics import R_HAT_LIMIT, Diagnostics
from jaxcal.model.codes import rho

_HARMLESS_SHIFT = 0.3  # in posterior standard deviations
# Of the data's spread. The best of many wrong fits still takes a sixth off it by chance.
_NO_BETTER, _BY_CHANCE = 0.96, 0.82
_AS_KNOWN = 1.5  # times a known noise: misses up to this size are no fault of the code
_LEAST_ROWS = 8  # fewer do not show the data's spread
_NEIGHBOURS = 512  # points beside the draws: enough to see one failure in a hundred
_TOO_ROUGH = 0.25  # in log-likelihood: the curvature is then off by a quarter


def describe(draws: Columns, diagnostics: Diagnostics | None) -> dict[str, ParameterRow]:
    table = {}
    for index, (name, values) in enumerate(draws.items()):
        q05, q50, q95 = np.quantile(values, [0.05, 0.5, 0.95])
        row = {"mean": values.mean(), "sd": values.std(ddof=1), "q05": q05, "q50": q50, "q95": q95}
        row |= {
            key: getattr(diagnostics, key)[index] if diagnostics else None
            for key in Diagnostics._fields
        }
        table[name] = {key: None if v is None else float(v) for key, v in row.items()}
    return table


def not_converged(names: tuple[str, ...], diagnostics: Diagnostics, min_ess: int) -> str:
    failing = np.array(names)[~diagnostics.passed(min_ess)]
    return (
        f"Not converged ({shortlist(failing)}): the lowest bulk ESS is "
        f"{diagnostics.ess_bulk.min():.0f} of {min_ess} wanted, the lowest tail ESS "
        f"{diagnostics.ess_tail.min():.0f}, and the highest R-hat {diagnostics.r_hat.max():.3f} "
        f"against {R_HAT_LIMIT}. Raise inference.max_draws, or try another inference.method."
    )


def _piles_up(distances: Floats, prior_share: float) -> bool:
    """Whether the density is highest against the bound, and the data put it there."""
    nearest, tenth, fifth = np.quantile(distances, [0.05, 0.1, 0.2])
    # A long tail makes the sd large, so the density must also be level right up to the bound:
    # that puts the first quantile at a quarter of the last, and one that falls to zero at half.
    return bool(tenth < 0.2 * distances.std() and nearest < 0.45 * fifth) and prior_share < 0.4


def against_priors(posterior: Posterior, draws: Columns) -> Iterator[str]:
    for name, values in draws.items():
        prior, is_theta = posterior.space.priors[name], name in posterior.theta_names
        probability = float(prior.cdf(np.median(values)))
        piled = False
        for side, bound, share in (
            ("lower", prior.low, probability),
            ("upper", prior.high, 1 - probability),
        ):
            # A size near zero only says that its term is not needed.
            natural = not is_theta and bound == 0
            if np.isfinite(bound) and not natural and _piles_up(np.abs(values - bound), 4 * share):
                piled = True
                yield (
                    f"The posterior of {name} piles up on its {side} bound, {bound:g}. "
                    "Widen the bounds if that is physical, or look for a fault in the data."
                )
        if not piled and (probability > 0.998 or (is_theta and probability < 0.002)):
            yield (
                f"The posterior of {name} (median {np.median(values):.4g}) lies far out in its "
                "prior. Check the prior, and the units of the data."
            )


def too_random(assembly: Assembly) -> Iterator[str]:
    """A shift of the code's outputs moves θ by up to √n times its size, in units of the noise."""
    behaviour, rows = assembly.problem.simulator.behaviour, len(assembly.model.observed)
    if behaviour and behaviour.scatter * rows**0.5 > _HARMLESS_SHIFT * assembly.residual_size:
        yield (
            "Not converged: the simulator's random scatter is large enough to move θ, and the "
            "intervals leave it out. Make the simulator repeatable, or use m2 or m4."
        )


def explains_nothing(
    assembly: Assembly, posterior: Posterior, points: Floats
) -> Iterator[tuple[Topic, str]]:
    """The usual sign of a missed mode. If the search found one clear hill, the code is at fault."""
    model, spread = assembly.model, assembly.model.observed.std()
    nothing = spread * (_BY_CHANCE if assembly.is_rugged else _NO_BETTER)
    if len(model.observed) < _LEAST_ROWS or assembly.residual_size < nothing:
        return
    flat = points.reshape(-1, points.shape[-1])
    hyper, theta = posterior.separate(posterior.space.values(flat[spread_indices(len(flat), 8)]))
    fitted = np.reshape(rho(hyper), (-1, 1)) * posterior.outputs(theta)
    size = min(
        np.sqrt(np.mean((model.observed - fitted) ** 2, axis=1)).min(), assembly.residual_size
    )
    if size < nothing:
        return
    # Rows that differ only by their noise leave nothing to explain.
    if not np.ptp(assembly.problem.data.table.to_numpy(), axis=0).any():
        return
    if np.ptp(assembly.reference.outputs) == 0 and not assembly.is_rugged:
        return
    noise = np.sqrt(
        np.mean(model.white_variance({k: v[0] for k, v in hyper.items()}, model.rows.sites))
    )
    if not model.is_diagonal and noise < nothing:
        return  # the other terms explain them
    if "noise_sd" in posterior.space.fixed and size < _AS_KNOWN * noise:
        return  # the known noise accounts for the misses
    story = (
        f"code explains nothing of the data: it misses them by {size:.3g}, and "
        f"their own spread is {spread:.3g}. Check the code and its inputs, and that the priors "
        "hold the right values without being far wider."
    )
    if assembly.is_rugged or assembly.traits.is_slow:
        yield Topic.CONVERGENCE, f"Not converged: a better fit may have been missed. The {story}"
    else:
        yield Topic.SIMULATOR, f"The {story}"


def cut_off(posterior: Posterior, points: Floats, rng: np.random.Generator) -> Iterator[str]:
    """Whether the code fails right beside the draws. Failures far from them are harmless."""
    if not posterior.failures:
        return
    flat = points.reshape(-1, points.shape[-1])
    near, first, second = rng.choice(flat, (3, _NEIGHBOURS // (4 if posterior.costly else 1)))
    share = np.isinf(posterior.log_likelihood(near + 0.3 * (first - second))).mean()
    if share > 0.01:
        yield (
            f"The likelihood was not finite at {share:.0%} of the points next to the draws, and "
            "such points were rejected. Bound the priors to where the simulator is defined."
        )


def of_estimate(estimate: Estimate, posterior: Posterior) -> Iterator[tuple[Topic, str]]:
    """Why a point estimate is doubtful."""
    if estimate.flat:
        yield (
            Topic.CONVERGENCE,
            (
                f"Not converged: the optimum is flat along {shortlist(estimate.flat)}, so the "
                "data do not identify a best value. Fix a parameter, or use method: auto."
            ),
        )
    elif posterior.traits.roughness > _TOO_ROUGH:
        yield (
            Topic.CONVERGENCE,
            (
                "Not converged: the simulator's rounding or tolerance is too near the size of the "
                "noise to locate a maximum. Make its output more precise, or use method: auto."
            ),
        )
    elif not estimate.converged:
        yield (
            Topic.CONVERGENCE,
            "Not converged: no clear maximum was found. Try method: auto.",
        )
    elif estimate.rival is not None:
        rival = posterior.separate(posterior.space.values(estimate.rival))[1]
        where = shortlist(f"{name} = {value:.4g}" for name, value in rival.items())
        yield (
            Topic.PRIOR,
            (
                f"The estimate is not identified: another optimum fits as well, at {where}. Narrow "
                "the priors to one of them, or use method: auto."
            ),
        )
