"""Check an emulator on fresh runs: how far would the code's own posterior differ from its one?

At a draw, let e be the code's log-density less the emulator's. The code's posterior is the
emulator's, weighted by exp(e). So runs at a sample of the draws give the change in each mean and
sd, with its standard error. Runs in the tails show whether any mass was left out there.
"""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats, Indices, resampled

MEAN_TOLERANCE = 0.15  # in sd
SD_TOLERANCE = 0.1
# An error in a tail, as a share of how far the log-density lies below the top there. A normal
# posterior's sd is off by half of that share.
TAIL_TOLERANCE = 0.2
_TOP = 3.0  # in log-density: added to that depth, since near the top the draws are the better test
_STANDARD_ERRORS = 1.5
_WORST_OF_SEVERAL = 3.0  # standard errors


class Check(NamedTuple):
    """The most that any mean may be off, in sd; the same for an sd, as a share; and for a tail."""

    mean: float
    sd: float
    tail: float

    @property
    def excess(self) -> float:
        """Over what is tolerated."""
        return max(self.mean / MEAN_TOLERANCE, self.sd / SD_TOLERANCE, self.tail / TAIL_TOLERANCE)

    def blurred(self, standard_error: float) -> "Check":
        """With that of each mean from a cause that the fresh runs cannot show."""
        worst = _WORST_OF_SEVERAL * standard_error
        return Check(
            float(np.hypot(self.mean, worst)), float(np.hypot(self.sd, worst / 2**0.5)), self.tail
        )

    @property
    def holds(self) -> bool:
        return self.excess <= 1


class Sample(NamedTuple):
    """Of a posterior's draws."""

    numbers: Indices
    weights: Floats
    scores: Floats  # draw × parameter, in sd from the mean


def telling_sample(draws: Floats, count: int, rng: np.random.Generator) -> Sample:
    """Draws that hold much of a variance are chosen more often, and weigh less."""
    scores = (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-300)
    influence = np.sqrt(1 + ((scores**2 - 1) ** 2).mean(axis=1))
    order = rng.permutation(len(draws))
    numbers = np.unique(order[resampled(influence[order], count, rng)])
    numbers = rng.permutation(numbers)
    return Sample(numbers, 1 / influence[numbers], scores[numbers])


def _largest_effect(weights: Floats, ratios: Floats, features: Floats) -> float:
    """On the mean of any of the `features`, if the draws were weighted by the `ratios`."""
    parts = (weights * (ratios - 1))[:, None] * features
    standard_errors = parts.std(axis=0, ddof=1) * len(parts) ** 0.5
    return float((abs(parts.sum(axis=0)) + _STANDARD_ERRORS * standard_errors).max())


def check_of(sample: Sample, errors: Floats, tail_errors: Floats, depths: Floats) -> Check:
    """From e at the `sample` and at points in the tails, which lie at these `depths` below the top.

    An error is NaN if its run failed by chance.
    """
    is_known = ~np.isnan(errors)
    if np.isfinite(errors).sum() < max(len(errors) / 2, 3):
        return Check(np.inf, np.inf, np.inf)
    weights = sample.weights[is_known] / sample.weights[is_known].sum()
    level = np.median(errors[np.isfinite(errors)])
    ratios = np.exp(np.minimum(errors[is_known] - level, 30))
    ratios /= weights @ ratios
    scores = sample.scores[is_known]
    surprises = np.nan_to_num((tail_errors - level) / (depths.clip(0) + _TOP))
    return Check(
        mean=_largest_effect(weights, ratios, scores),
        sd=_largest_effect(weights, ratios, (scores**2 - 1) / 2),
        tail=float(surprises.max(initial=0)),
    )
