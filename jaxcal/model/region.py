"""The part of the prior that constraints leave: its mass, and a sample of it.

It may be a tiny part, as when ten values must be in order. Subset simulation (Au and Beck 2001)
reaches it by stages: each keeps the draws that come nearest, and lets them wander as near as that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxcal.arrays import Columns, Floats
from jaxcal.errors import InputError, shortlist
from jaxcal.model.constraints import Constraints, in_words

_DRAWS = 8192  # give a mass of a half to 1 %
_KEPT_SHARE = 0.1  # at each stage, which costs the least for a given accuracy
_MOST_STAGES = 30  # so thirty values in order are about the limit
_MOVES = 12  # at each stage: enough to part the copies of a draw
_TAIL = 1e-9  # of each prior, beyond which nothing is drawn
_NO_ROOM = 1e-9  # of a margin's spread: less is only rounding

# From each parameter's prior probability, draw × parameter, to values.
Quantiles = Callable[[Floats], Columns]


class Region(NamedTuple):
    constraints: Constraints
    draws: Columns
    log_mass: float
    usual_margins: Floats

    def log_barrier(self, margins: Floats) -> Floats:
        """Falls as the log of each margin near its wall, and is level far from it.

        Added to a log-density, it keeps the mode about one sd inside a wall that the data press
        against, with a curvature that suits that width. A bounded prior's coordinate does the same.
        """
        with np.errstate(all="ignore"):
            each = np.where(margins > 0, -np.log1p(self.usual_margins / margins), -np.inf)
        return each.sum(axis=-1)


def _nothing_left(constraints: Constraints, drawn: Columns) -> InputError:
    never = [own.given[0] for own in constraints.each() if not own.hold(drawn).any()]
    culprits = never or constraints.given
    verb = "leaves" if len(culprits) == 1 else "leave" if never else "together leave"
    is_blind = any(map(callable, culprits))
    return InputError(
        f"constraints: {shortlist(map(in_words, culprits))} {verb} none of the prior. Check the "
        "direction and the units, or widen the priors."
        + " If only very little is left, write an expression in place of the function."
        * is_blind
    )


def region_of(constraints: Constraints, quantiles: Quantiles, size: int) -> Region:
    """Of `size` parameters. Raises InputError if there is none."""
    rng = np.random.default_rng(0)

    def values(scores: Floats) -> Columns:
        return quantiles(ndtr(scores).clip(_TAIL, 1 - _TAIL))

    scores = rng.standard_normal((_DRAWS, size))
    first = values(scores)
    margins = constraints.margins(first).clip(-1e100, 1e100)
    varies = np.ptp(margins, axis=0) > 0
    spreads = np.ptp(np.quantile(margins, [0.25, 0.75], axis=0), axis=0)
    spreads = np.where((spreads > 0) & (spreads < 1e99), spreads, 1.0)

    def depths_at(scores: Floats) -> Floats:
        """Above zero inside the region."""
        margins = constraints.margins(values(scores))
        with np.errstate(over="ignore"):
            return np.where(margins > 0, 1.0, margins / spreads).min(axis=1)

    depths = depths_at(scores)
    log_mass = 0.0
    step = 0.6
    for _ in range(_MOST_STAGES):
        level = min(float(np.quantile(depths, 1 - _KEPT_SHARE, method="lower")), 0.0)
        if not len(kept := np.flatnonzero(depths > level)):
            break
        log_mass += np.log(len(kept) / _DRAWS)
        if level == 0:
            draws = values(scores[kept])
            usual = np.median(constraints.margins(draws), axis=0)
            if (varies & (usual < _NO_ROOM * spreads)).any():
                break
            return Region(constraints, draws, float(log_mass), usual)
        copies = np.resize(kept, _DRAWS)
        scores, depths = scores[copies], depths[copies]
        for _ in range(_MOVES):  # each leaves the normal scores' own distribution as it is
            tried = np.sqrt(1 - step**2) * scores + step * rng.standard_normal(scores.shape)
            tried_depths = depths_at(tried)
            moves = tried_depths > level
            scores[moves], depths[moves] = tried[moves], tried_depths[moves]
            step = min(step * np.exp(2 * (moves.mean() - 0.4)), 1.0)
    raise _nothing_left(constraints, first)
