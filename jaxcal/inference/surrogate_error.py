"""How well a surrogate knows a posterior, by its errors at exact values."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, normalised
from jaxcal.inference.importance import effective_size
from jaxcal.inference.surrogate import Evaluations, Surrogate
from jaxcal.inference.target import Goal

# With this sd of the log ratio no mean is off by more than the Monte Carlo error of 400 draws.
ERROR_LIMIT = 0.05

_LARGEST_TYPICAL = 2.0  # a larger error counts as this much in the typical one
_LEAST_GROUPS = 8  # that carry the weight: the spread of fewer says nothing


class SurrogateError(NamedTuple):
    """Of log(exact / learnt) over the posterior. Bounds are two standard errors up."""

    sd: float = np.inf
    sd_bound: float = np.inf
    bias_bound: float = np.inf  # its largest covariance with a standardised coordinate
    log_mass: float = 0.0  # of the exact posterior, over that of the learnt one
    log_mass_error: float = np.inf
    typical: float = np.inf  # its sd without the rare large ones, which a proposal can afford

    def excess(self, goal: Goal) -> float:
        """How many times too large it is. Bias may take half of a mean's squared error."""
        return max(self.sd_bound / ERROR_LIMIT, self.bias_bound * np.sqrt(2 * goal.min_ess))


def _effective_groups(weights: Floats) -> float:
    return float(1 / (weights.sum(axis=1) ** 2).sum())


def _typical(ratios: Floats, weights: Floats) -> float:
    if _effective_groups(weights) < _LEAST_GROUPS / 2:
        return _LARGEST_TYPICAL
    median = np.quantile(ratios.ravel(), 0.5, weights=weights.ravel(), method="inverted_cdf")
    return float(np.sqrt((weights * np.minimum((ratios - median) ** 2, _LARGEST_TYPICAL**2)).sum()))


def error_at(exact: Evaluations, surrogate: Surrogate) -> SurrogateError:
    """Points count by their weight under either posterior, so each sees what the other misses."""
    shape = exact.log_prior.shape
    learnt = exact.log_prior + surrogate.given(exact.flat_points, exact.offset.ravel()).reshape(
        shape
    )
    with np.errstate(invalid="ignore"):
        ratios = np.nan_to_num(exact.log_density - learnt, nan=0.0).clip(-30, 30)
    log_weights = [(logs - exact.log_proposal).ravel() for logs in (exact.log_density, learnt)]
    if min(map(effective_size, log_weights)) == 0:
        return SurrogateError()
    exact_weights, learnt_weights = (normalised(logs).reshape(shape) for logs in log_weights)
    weights = (exact_weights + learnt_weights) / 2

    def average(values: Floats) -> tuple[float, float]:
        """With its standard error. Only groups are independent."""
        mean = (weights * values).sum()
        return mean, float(np.linalg.norm((weights * (values - mean)).sum(axis=1)))

    level, level_error = average(ratios)
    variance, variance_error = average((ratios - level) ** 2)

    def bias_bound(coordinate: Floats) -> float:
        gaps = coordinate - average(coordinate)[0]
        shift, error = average((ratios - level) * gaps / np.sqrt(average(gaps**2)[0] + 1e-300))
        return abs(shift) + 2 * error

    is_measured = _effective_groups(weights) >= _LEAST_GROUPS
    sd_bound = np.sqrt(variance + 2 * variance_error) if is_measured else np.inf
    return SurrogateError(
        sd=variance**0.5,
        sd_bound=sd_bound,
        bias_bound=min(sd_bound, max(map(bias_bound, np.moveaxis(exact.points, -1, 0)))),
        log_mass=level + variance / 2,
        log_mass_error=level_error,
        typical=_typical(ratios, exact_weights),
    )
