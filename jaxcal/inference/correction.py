"""Exact draws from a costly posterior, with a learnt one to choose which points to try.

A proposal is a group of θ on one factorisation. The surrogate screens each group before it is paid
for, as in delayed acceptance (Christen and Fox 2005). One point, picked by its exact weight, then
stands for the group, with the group's mean weight over its chance of having passed. That is
pseudo-marginal (Andrieu and Roberts 2009), so the surrogate's errors cost time, but not accuracy.
"""

import numpy as np
from scipy.special import logsumexp

from jaxcal.arrays import Floats
from jaxcal.inference.importance import WeightedPoints
from jaxcal.inference.learning import Learnt
from jaxcal.inference.proposal import DEFENSIVE_SHARE
from jaxcal.inference.target import Target

# Bounds on a group's chance, over an average one's: the lower keeps the tails, where the surrogate
# knows least, and the upper the cost of screening.
_LEAST_CHANCE, _MOST_CHANCE = 0.25, 3.0


class Screened:
    """Called with a count, it gives so many proposals."""

    def __init__(self, target: Target, learnt: Learnt, rng: np.random.Generator) -> None:
        self._target = target
        self._learnt = learnt
        self._rng = rng
        self._proposal = learnt.bulk.joined(learnt.tails, DEFENSIVE_SHARE)
        self._chances: list[Floats] = []

    def _weighed(self, target: Target, groups: Floats) -> WeightedPoints:
        """With the axes group × member."""
        points = groups.reshape(-1, target.dimension)
        log_density = target.log_density(points).reshape(groups.shape[:2])
        log_proposal = self._proposal.log_density(points).reshape(groups.shape[:2])
        return WeightedPoints(groups, log_density, log_density - log_proposal)

    def _log_means(self, weighed: WeightedPoints) -> Floats:
        return logsumexp(weighed.log_weights, axis=1) - np.log(self._target.group)

    def _passed(self, count: int) -> tuple[Floats, Floats]:
        """Groups that passed, and their chances."""
        target = self._target
        passed = np.zeros((0, target.group, target.dimension))
        passed_chances = np.zeros(0)
        while len(passed) < count:
            tries = int((count - len(passed)) * _MOST_CHANCE) + 4
            groups = self._proposal.sample_groups(self._rng, tries, target.shared, target.group)
            logs = (
                self._log_means(self._weighed(self._learnt.target, groups)) - self._learnt.log_mass
            )
            chances = np.exp(logs.clip(np.log(_LEAST_CHANCE), np.log(_MOST_CHANCE)))
            self._chances.append(chances)
            passes = self._rng.random(tries) < chances / _MOST_CHANCE
            passed = np.concatenate([passed, groups[passes]])
            passed_chances = np.append(passed_chances, chances[passes])
        return passed[:count], passed_chances[:count]

    def __call__(self, count: int) -> WeightedPoints:
        groups, chances = self._passed(count)
        weighed = self._weighed(self._target, groups)
        noise = self._rng.gumbel(size=weighed.log_weights.shape)
        picked = np.arange(count), (weighed.log_weights + noise).argmax(axis=1)
        log_weights = self._log_means(weighed) - np.log(chances)
        return WeightedPoints(groups[picked], weighed.log_density[picked], log_weights)

    def log_constant(self) -> tuple[float, float]:
        """What the weights lack of being those of a density, and its standard error."""
        chances = np.concatenate(self._chances)
        error = chances.std() / chances.mean() / len(chances) ** 0.5
        return float(np.log(chances.mean())), float(error)
