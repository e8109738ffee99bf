"""Tell runs that fail by chance, which are left out, from a region where the code gives nothing.

The posterior of the code itself has no mass in such a region.
"""

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import expit

from jaxcal.arrays import Floats, Mask

_CHANCE = 0.001
_RIDGE = 1e-3  # keeps the slope finite where a plane parts the runs cleanly
_MISPLACED = 0.25  # of the failures: with more on its wrong side, a plane is not their cause


def _standard(theta: Floats) -> tuple[Floats, Floats]:
    return theta.mean(axis=0), theta.std(axis=0) + 1e-300


def no_wall(size: int) -> Floats:
    return np.append(np.zeros(size), -1.0)


def wall_of(theta: Floats, has_failed: Mask) -> Floats:
    """A plane, by logistic regression, such that runs fail where (θ, 1) @ wall is positive."""
    count, size = theta.shape
    if not 0 < has_failed.sum() < count:
        return no_wall(size)
    centre, widths = _standard(theta)
    signed = np.column_stack([(theta - centre) / widths, np.ones(count)])
    signed *= np.where(has_failed, 1, -1)[:, None]

    def loss(wall: Floats) -> tuple[float, Floats]:
        # A wall is mostly a limit on one parameter, so small slopes are pressed to zero.
        sizes = np.sqrt(wall[:-1] ** 2 + 1e-2)
        margins = signed @ wall
        slope = _RIDGE**0.5 * np.append(wall[:-1] / sizes, 0) - expit(-margins) @ signed
        return np.logaddexp(0, -margins).sum() + _RIDGE**0.5 * sizes.sum(), slope

    wall = minimize(loss, np.zeros(size + 1), jac=True, method="L-BFGS-B").x
    margins = signed @ wall
    by_chance = -stats.bernoulli.logpmf(has_failed, has_failed.mean()).sum()
    deviance = 2 * (by_chance - np.logaddexp(0, -margins).sum())
    is_cause = (margins < 0).sum() <= _MISPLACED * has_failed.sum()
    if not is_cause or stats.chi2.sf(deviance, size) > _CHANCE:
        return no_wall(size)
    return np.append(wall[:-1] / widths, wall[-1] - wall[:-1] @ (centre / widths))


def are_clustered(theta: Floats, has_failed: Mask) -> bool:
    """Whether the nearest run to a failure has failed too more often than chance allows."""
    if has_failed.sum() < 2:
        return False
    standard = theta / _standard(theta)[1]
    distances = cdist(standard[has_failed], standard)
    distances[distances == 0] = np.inf
    together = has_failed[distances.argmin(axis=1)].sum()
    # Two failures are often each other's nearest, and then count as one.
    return bool(
        stats.binom.sf(together // 2 - 1, has_failed.sum() // 2, has_failed.mean()) < _CHANCE
    )
