"""The inverter's limit: the rows that are held at it have errors of their own alone."""

from typing import Self

import numpy as np

from jaxcal.arrays import Columns, Floats, Values, pytree
from jaxcal.model.problem import OutputProblem
from jaxcal.model.rows import Level, Prepared, Sites
from jaxcal.model.terms.base import DiagonalTerm, Reference
from jaxcal.pv.power import HELD
from jaxcal.simulators.domain import REACHED

_LEAST_SCATTER = 0.001  # a logger may repeat a limit exactly, but no meter is as good as that


def exposure(columns: Columns, outputs: Floats, limits: Floats) -> tuple[Floats, Floats]:
    """Soiling and the like change nothing at the limit. Where the measurements do not tell whether
    a row is there, the `outputs` do."""
    held = columns.get(HELD, np.full(len(outputs), -1.0))
    return 1 - held.clip(min=0), np.where(held < 0, outputs < REACHED * limits, 1 - held)


@pytree
class PlateauNoise(DiagonalTerm):
    """The scatter of the rows that were measured at the limit. It is far below that of the
    others, and often none at all, so one size for both would be too small for those."""

    scatter: float  # as a share of the output

    name = "noise_plateau"

    @staticmethod
    def is_wanted(problem: OutputProblem) -> bool:
        is_held = np.any(problem.prepared.columns.get(HELD, 0) > 0)
        return bool(is_held) and problem.family.takes("sd")

    @classmethod
    def of(cls, problem: OutputProblem, reference: Reference) -> Self:
        held = problem.prepared.columns[HELD]
        outputs = problem.family.scale.to_data(reference.outputs[held > 0])
        shares = problem.data.observed[held > 0] / outputs - 1
        scatter = np.sqrt(np.average(shares**2, weights=held[held > 0]))
        return cls(max(float(scatter), _LEAST_SCATTER))

    def sd(self, hyper: Values) -> float:
        return self.scatter

    def sites(self, prepared: Prepared, level: Level) -> Sites:
        return self.weighted((1 - level.white) * level.output)
