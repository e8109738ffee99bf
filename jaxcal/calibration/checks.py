"""Describe the draws, and say in words what is doubtful about them."""

from collections.abc import Iterator

import numpy as np

from jaxcal.arrays import Columns, Floats
from jaxcal.calibration.assembly import Assembly
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.summary import ParameterRow
from jaxcal.errors import shortlist
from jaxcal.inference.diagnostics import R_HAT_LIMIT, Diagnostics

_HARMLESS_SHIFT = 0.3  # in posterior standard deviations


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
    return bool(np.quantile(distances, 0.1) < 0.2 * distances.std()) and prior_share < 0.4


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
