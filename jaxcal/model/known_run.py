"""Tell whether a simulator gives the outputs that it is known to have given."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Floats
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.examination import agree
from jaxcal.simulators.snapshot import CHANGED


class KnownRun(NamedTuple):
    theta: dict[str, float]
    values: Floats  # at each observation, on the data's scale; NaN where the run lacked one

    def fault_of(self, problem: Problem) -> str:
        """Why the `problem`'s simulator does not give this run, if it does not."""
        thetas = {name: np.array([value]) for name, value in self.theta.items()}
        packed, scratch = problem.layout.packed(thetas), Workspace()

        def run() -> Floats:
            values = problem.prepared.batch.untraced(problem.simulator, packed, scratch)[0]
            return np.where(np.isfinite(self.values), values, np.nan)

        def is_known(values: Floats, scatter: Floats) -> bool:
            spans = problem.data.spans.values()
            return all(agree(values[s], self.values[s], scatter[s].max()) for s in spans)

        first = run()
        if is_known(first, np.zeros(len(first))):
            return ""
        if is_known(first, np.nan_to_num(abs(run() - first))):
            return ""
        return next(iter(scratch.warnings), CHANGED)
