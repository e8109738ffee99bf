"""Exact draws from a costly posterior, with a quick likeness of it to choose which points to try.

A proposal is a group of θ on one factorisation. The likeness screens each group before it is paid
for, as in delayed acceptance (Christen and Fox 2005). One point, picked by its exact weight, then
stands for the group, with the group's mean weight over its chance of having passed. That is
pseudo-marginal (Andrieu and Roberts 2009), so the likeness's errors cost time, but not accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcal.arrays import Floats
from jaxcal.inference.importance import WeightedPoints
from jaxcal.inference.proposal import Proposal
from jaxcal.inference.target import Target

_LEAST_CHANCE = 0.25  # over an average group's: it keeps the tails, where the likeness knows least
_JUDGED = 4  # members of a group: they differ little, and screening them all would cost too much


class Screen(NamedTuple):
    likeness: Target
    log_mass: float  # of the posterior, roughly
    most_chance: float  # over an average group's: about so many are tried for one that passes


class Screened:
    """Called with a count, it gives so many proposals."""

    def __init__(
        self, target: Target, proposal: Proposal, screen: Screen, rng: np.random.Generator
    ) -> None:
        self._target = target
        self._proposal = proposal
        self._likeness, self._log_mass, self._most_chance = screen
        self._rng = rng
        self._chances: list[Floats] = []

    def _weighed(self, target: Target, groups: Floats) -> WeightedPoints:
        """With the axes group × member."""
        points = groups.reshape(-1, target.dimension)
        log_density = target.log_density(points).reshape(groups.shape[:2])
        log_proposal = self._proposal.log_density(points).reshape(groups.shape[:2])
        return WeightedPoints(groups, log_density, log_density - log_proposal)

    def _log_means(self, weighed: WeightedPoints) -> Floats:
        return logsumexp(weighed.log_weights, axis=1) - np.log(weighed.log_weights.shape[1])

    def _passed(self, count: int) -> tuple[Floats, Floats]:
        """Groups that passed, and their chances."""
        target = self._target
        passed = np.zeros((0, target.group, target.dimension))
        passed_chances = np.zeros(0)
        while len(passed) < count:
            tries = int((count - len(passed)) * self._most_chance) + 4
            groups = self._proposal.sample_groups(self._rng, tries, target.shared, target.group)
            judged = self._weighed(self._likeness, groups[:, :_JUDGED])
            logs = self._log_means(judged) - self._log_mass
            chances = np.exp(logs.clip(np.log(_LEAST_CHANCE), np.log(self._most_chance)))
            self._chances.append(chances)
            passes = self._rng.random(tries) < chances / self._most_chance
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
