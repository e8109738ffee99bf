"""Rank-based convergence diagnostics (Vehtari et al. 2021), and the rule for when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

from jaxcal.arrays import Floats, Mask
from jaxcal.inference.target import CHAINS, Goal

R_HAT_LIMIT = 1.01
TAIL_SHARE = 0.5  # of `min_ess`


class Diagnostics(NamedTuple):
    ess_bulk: Floats
    ess_tail: Floats
    r_hat: Floats

    def passed(self, min_ess: float) -> Mask:
        enough = (self.ess_bulk >= min_ess) & (self.ess_tail >= TAIL_SHARE * min_ess)
        return enough & (self.r_hat < R_HAT_LIMIT)


def _normal_scores(chains: Floats) -> Floats:
    flat = chains.reshape(-1, chains.shape[2])
    return ndtri((rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(chains.shape)


def diagnose(chains: Floats) -> Diagnostics:
    """For an array of chain × draw × parameter. A constant chain has no effective draws."""
    half = chains.shape[1] // 2
    split = np.concatenate([chains[:, :half], chains[:, -half:]])
    low, median, high = np.quantile(split, [0.05, 0.5, 0.95], axis=(0, 1))
    scores, total = _normal_scores(split), split.shape[0] * half

    def size(values: Floats) -> Floats:
        estimate = np.nan_to_num(effective_sample_size(values.astype(float)), nan=0.0)
        ceiling = total * np.log10(total)
        return np.where(estimate < 0, ceiling, np.minimum(estimate, ceiling))

    with np.errstate(all="ignore"):
        r_hat = np.maximum(gelman_rubin(scores), gelman_rubin(_normal_scores(abs(split - median))))
        moving = (np.ptp(split, axis=1) > 0).all(axis=0)
        return Diagnostics(
            size(scores) * moving,
            np.minimum(size(split <= low), size(split <= high)) * moving,
            np.where(moving, r_hat, np.inf),
        )


def extend_until_converged(
    extend: Callable[[int], Floats],
    goal: Goal,
    first: int,
    give_up: Callable[[], bool] = lambda: False,
) -> Floats:
    """Call `extend(draws a chain)` until the chains converge or the budget is spent."""
    longest = goal.max_draws // CHAINS
    chains = extend(min(first, longest))
    # The margin lets other tools, whose estimates differ slightly, agree that the goal is met.
    wanted = 1.05 * goal.min_ess
    while True:
        length, found = chains.shape[1], diagnose(goal.reported(chains))
        worst = max(min(found.ess_bulk.min(), found.ess_tail.min() / TAIL_SHARE), 1.0)
        goal.report(0.95 * min(worst / wanted, 1), f"{found.ess_bulk.min():.0f} effective draws")
        if found.passed(wanted).all() or length >= longest or give_up():
            return chains
        more = int(length * np.clip(1.05 * wanted / worst - 1, 0.15, 1.0)) + 1
        chains = np.concatenate([chains, extend(min(more, longest - length))], axis=1)
