"""Look for posterior mass that the draws have missed.

Chains that share a proposal agree with one another about whatever it misses, so R-hat cannot see
it. Probes from a wider distribution can. With p the posterior and q a mixture fitted to the draws,
p / q is high wherever the draws are too sparse. The probes, weighted to the posterior, should have
no more of their mass or variance at the highest ratios than the draws have.
"""

import numpy as np

from jaxcal.arrays import Floats, normalised
from jaxcal.inference.importance import WeightedPoints
from jaxcal.inference.proposal import COMPONENTS, Proposal

_REACH = 0.995  # of the draws lie below the ratio that counts as high
# Either would move a mean by about a tenth of an sd, or an sd by a tenth.
_MISSED_MASS, _MISSED_VARIANCE = 0.04, 0.2
_FEW_DRAWS = 600  # so few leave twice as much beyond their reach by chance alone


def missed(
    draws: Floats, log_density: Floats, probes: WeightedPoints, rng: np.random.Generator
) -> str | None:
    """What the `draws`, which have this `log_density`, seem to miss, in words."""
    # Fitted to one half and judged on the other, or the draws would look better than the probes.
    half = len(draws) // 2
    fitted = Proposal.around(draws[:half], COMPONENTS // 2, rng)
    draws = draws[half:]
    ratios = log_density[half:] - fitted.log_density(draws)
    high = np.quantile(ratios, _REACH, method="higher")

    def mass_and_variances(points: Floats, weights: Floats) -> Floats:
        distances = abs(points - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
        return np.append(weights.sum(), weights @ np.minimum(distances, 1e9) ** 2)

    is_high = probes.log_density - fitted.log_density(probes.points) > high
    excess = mass_and_variances(probes.points, normalised(probes.log_weights) * is_high)
    excess -= mass_and_variances(draws, (ratios > high) / len(draws))
    allowance = 1 + _FEW_DRAWS / len(draws)
    if excess[0] > allowance * _MISSED_MASS:
        return f"about {excess[0]:.0%} of the posterior lies where the draws hardly reach"
    if excess[1:].max() > allowance * _MISSED_VARIANCE:
        return "the posterior has a tail that the draws hardly reach"
    return None
