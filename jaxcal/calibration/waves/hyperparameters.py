"""Draw an ensemble's hyperparameters from their marginal posterior under the linear model."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, normalised, resampled
from jaxcal.calibration.waves.linear import Linear
from jaxcal.inference.importance import effective_size, truncated
from jaxcal.inference.proposal import DEFENSIVE_SHARE, Proposal
from jaxcal.model.representative import representative

MOST_SETS = 64  # each costs a factorisation
_STAGES = (96, 256, 512, 512)  # points of importance sampling, until enough of them count


class Drawn(NamedTuple):
    points: Floats
    effective: float  # the size of the sample that they stand for


def drawn_hyperparameters(linear: Linear, count: int, rng: np.random.Generator) -> Drawn:
    mode = linear.hyper
    assert mode is not None
    if not len(mode.point):
        return Drawn(np.zeros((1, 0)), np.inf)
    at_mode = Proposal.evenly(mode.point[None], mode.covariance)
    proposal = at_mode
    for size in _STAGES:
        points = proposal.sample(rng, size)
        log_weights = linear.log_marginals(points) - proposal.log_density(points)
        effective = effective_size(log_weights)
        if effective > min(0.92 * size, 3 * MOST_SETS):
            break
        fitted = Proposal.around(points, 3, rng, truncated(log_weights))
        proposal = fitted.with_wider_copy(DEFENSIVE_SHARE).joined(at_mode, 0.1)
    pool = points[resampled(normalised(log_weights), 16 * MOST_SETS, rng)]
    return Drawn(pool[representative(pool, min(count, MOST_SETS))], effective)
