"""Exact draws from a costly posterior, with a learnt one to choose which points to try.

A proposal is a group of θ on one factorisation. The fit screens each group before it is paid for,
as in delayed acceptance (Christen and Fox 2005). One point, picked by its exact weight, then stands
for the group, with the group's mean weight over its chance of having passed. That is
pseudo-marginal (Andrieu and Roberts 2009), so the fit's errors cost time, but not accuracy.
"""

import numpy as np
from scipy.special import logsumexp

from jaxcal.arrays import Floats
from jaxcal.inference.independence import Offers
from jaxcal.inference.learning import Lesson
from jaxcal.inference.target import Target

# Bounds on a group's chance, over an average one's: the lower keeps the tails, where the fit knows
# least, and the upper the cost of screening.
_CHANCES = np.log([0.25, 3.0])
_USELESS = 1.4  # a fit with this typical error is no guide, and screens nothing
_DEFENCE_SHARE = 0.3  # from the wide mixture, which bounds the weights in the tails


class Screened:
    def __init__(self, target: Target, lesson: Lesson, rng: np.random.Generator) -> None:
        self._target, self._lesson, self._rng = target, lesson, rng
        self._mixture = lesson.proposals[0].joined(lesson.proposals[1], _DEFENCE_SHARE)
        self._bounds = _CHANCES * np.clip(2 * (1 - lesson.check.typical / _USELESS), 0, 1)
        self._chances: list[Floats] = []

    def _log_weights(self, target: Target, groups: Floats) -> tuple[Floats, Floats]:
        """With the log-densities."""
        points = groups.reshape(-1, target.dimension)
        log_density = target.log_density(points).reshape(groups.shape[:2])
        return log_density - self._mixture.log_density(points).reshape(
            groups.shape[:2]
        ), log_density

    def _passed(self, count: int) -> tuple[Floats, Floats]:
        """Groups that passed, and the logs of their chances."""
        target, top = self._target, self._bounds[1]
        passed: list[tuple[Floats, Floats]] = []
        while (wanted := count - sum(len(chances) for _, chances in passed)) > 0:
            tries = int(wanted * np.exp(top)) + 4
            groups = self._mixture.sample_groups(self._rng, tries, target.shared, target.group)
            logs = logsumexp(self._log_weights(self._lesson.learnt, groups)[0], axis=1)
            logs = np.clip(logs - np.log(target.group) - self._lesson.log_mass, *self._bounds)
            self._chances.append(np.exp(logs))
            passes = self._rng.random(tries) < np.exp(logs - top)
            passed.append((groups[passes], logs[passes]))
        groups, logs = map(np.concatenate, zip(*passed, strict=True))
        return groups[:count], logs[:count]

    def __call__(self, count: int) -> Offers:
        groups, log_chances = self._passed(count)
        log_weights, log_density = self._log_weights(self._target, groups)
        picked = (
            np.arange(count),
            (log_weights + self._rng.gumbel(size=log_weights.shape)).argmax(1),
        )
        means = logsumexp(log_weights, axis=1) - np.log(self._target.group)
        return Offers(groups[picked], log_density[picked], means - log_chances)

    def log_constant(self) -> tuple[float, float]:
        """What the weights lack of being those of a density, and its standard error."""
        chances = np.concatenate(self._chances)
        error = chances.std() / chances.mean() / len(chances) ** 0.5
        return float(np.log(chances.mean())), float(error)
