"""Describe the draws, and say in words what is doubtful about them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcal.arrays import Array, Columns
from jaxcal.calibration.posterior import Posterior
from jaxcal.errors import shortlist
from jaxcal.inference.diagnostics import R_HAT_LIMIT, Diagnostics


def describe(draws: Columns, diagnostics: Diagnostics | None) -> dict[str, dict[str, Any]]:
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


def _piles_up(distances: Array, prior_share: float) -> bool:
    """Whether the density is highest against the bound, and the data put it there."""
    return bool(np.quantile(distances, 0.1) < 0.2 * distances.std()) and prior_share < 0.4


def doubts(posterior: Posterior, draws: Columns) -> Iterator[str]:
    for name, values in draws.items():
        prior, is_theta = posterior.space.priors[name], name in posterior.theta_names
        level = float(prior.level(np.median(values)))
        piled = False
        for side, bound, share in (("lower", prior.low, level), ("upper", prior.high, 1 - level)):
            # A size near zero only says that its term is not needed.
            natural = not is_theta and bound == 0
            if np.isfinite(bound) and not natural and _piles_up(np.abs(values - bound), 4 * share):
                piled = True
                yield (
                    f"The posterior of {name} piles up on its {side} bound, {bound:g}. "
                    "Widen the bounds if that is physical, or look for a fault in the data."
                )
        if not piled and (level > 0.998 or (is_theta and level < 0.002)):
            yield (
                f"The posterior of {name} (median {np.median(values):.4g}) lies far out in its "
                "prior. Check the prior, and the units of the data."
            )
    yield from _outside_the_runs(posterior, draws)


def _outside_the_runs(posterior: Posterior, draws: Columns) -> Iterator[str]:
    emulator, box = posterior.model.emulator, posterior.model.theta_box
    if emulator is None or box is None:
        return
    names = posterior.model.form.emulated_parameters
    unit = box.to_unit(np.column_stack([draws[name].ravel() for name in names]))
    outside = (unit < emulator.theta.min(axis=0) - 0.02) | (
        unit > emulator.theta.max(axis=0) + 0.02
    )
    for name in np.array(names)[outside.mean(axis=0) > 0.1]:
        yield f"The posterior of {name} reaches beyond the runs, where the emulator extrapolates."
