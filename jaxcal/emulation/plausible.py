"""Where θ is still plausible under an emulator. Every wave of runs is chosen from these draws."""

from collections.abc import Sequence

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.inference.mode import Mode
from jaxcal.inference.target import Goal, Target
from jaxcal.inference.tempering import FLAT_POWER, MOST_DIMENSIONS, PARTICLES, Population


class Plausible:
    """Draws that only place runs, and so are tempered more briefly than those of a result."""

    def __init__(self, target: Target, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        size = PARTICLES if target.dimension > MOST_DIMENSIONS else PARTICLES // 2
        self._population = Population.from_prior(target, modes, size, rng)
        self._population.temper(FLAT_POWER, Goal(0, 0))
        self._population.settle(1)
        # From a flattened posterior, so that no region is dropped early.
        self.tails: Floats = self._population.with_flat_prior().settle(3).points

    def bulk(self) -> Floats:
        """From the posterior itself."""
        self._population.temper(1.0, Goal(0, 0))
        return self._population.settle(2).points
