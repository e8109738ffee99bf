"""Rank-based convergence diagnostics (Vehtari et al. 2021), and the rule for when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from jaxcal.arrays import Floats, Mask
from jaxcal.inference.target import CHAINS, Draws, Goal

R_HAT_LIMIT = 1.01  # as those authors advise
TAIL_SHARE = 0.5  # of `min_ess`
_MARGIN = 1.05  # lets other tools, whose estimates differ slightly, agree that the goal is met


class Diagnostics(NamedTuple):
    ess_bulk: Floats
    ess_tail: Floats
    r_hat: Floats

    def passed(self, min_ess: float) -> Mask:
        enough = (self.ess_bulk >= min_ess) & (self.ess_tail >= TAIL_SHARE * min_ess)
        return enough & (self.r_hat < R_HAT_LIMIT)


def diagnose(chains: Floats, bias: float = 0.0) -> Diagnostics:
    """For an array of chain × draw × parameter. A constant chain has no effective draws.

    A `bias`, in posterior sd, adds its square to a mean's squared error, which is 1 / ESS.
    """
    moving = (np.ptp(chains, axis=1) > 0).all(axis=0)
    axes = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        bulk = array_stats.ess(chains, method="bulk", **axes)
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95), **axes)
        bulk, tail = (np.nan_to_num(size / (1 + size * bias**2)) * moving for size in (bulk, tail))
        r_hat = array_stats.rhat(chains, **axes)
    return Diagnostics(bulk, tail, np.where(moving & np.isfinite(r_hat), r_hat, np.inf))


def has_converged(draws: Draws, goal: Goal) -> bool:
    found = diagnose(goal.reported(draws.points), draws.bias)
    return bool(found.passed(goal.min_ess).all()) and not draws.warnings


def extend_until_converged(
    extend: Callable[[int], Floats],
    goal: Goal,
    first: int,
    give_up: Callable[[], bool] = lambda: False,
    is_sound: Callable[[], bool] = lambda: True,
    bias: float = 0.0,
    most_growth: float = 1.0,
) -> Floats:
    """Call `extend(draws a chain)` until the chains converge or the budget is spent."""
    longest = goal.max_draws // CHAINS
    wanted = _MARGIN * goal.min_ess
    chains = extend(min(first, longest))
    while True:
        length = chains.shape[1]
        found = diagnose(goal.reported(chains), bias)
        worst = max(min(found.ess_bulk.min(), found.ess_tail.min() / TAIL_SHARE), 1.0)
        goal.report(0.95 * min(worst / wanted, 1), f"{found.ess_bulk.min():.0f} effective draws")
        if (found.passed(wanted).all() and is_sound()) or length >= longest or give_up():
            return chains
        more = int(length * np.clip(_MARGIN * wanted / worst - 1, 0.15, most_growth)) + 1
        chains = np.concatenate([chains, extend(min(more, longest - length))], axis=1)
