"""A simulator of the public seam that is run once for each row."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats
from jaxcal.errors import FailedRunError
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Point
from jaxcal.simulators.calling import on_rows
from jaxcal.simulators.runner import Runner, output_column
from jaxcal.simulators.runs import as_columns, as_points


def _one_row(outputs: tuple[str, ...], returned: Any) -> Floats:
    found = np.squeeze([output_column(returned, name, outputs, 1) for name in outputs or ("",)])
    if not np.isfinite(found).all():
        raise FailedRunError(f"returned {found}.")
    return found


class RowRunner(Runner):
    extent = "row"

    def calls_a_run(self, table: pd.DataFrame) -> int:
        return len(table)

    def _outputs_at(self, points: list[Point], workspace: Workspace) -> Floats:
        x: Columns = dict.fromkeys(self.inputs, np.zeros(1))
        found = self.run_each(x, points, partial(_one_row, self.outputs), workspace)
        return as_columns(found, len(self.outputs))

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        return self._outputs_at(as_points(self.prepare(table) | thetas), workspace)

    def confirm(self, table: pd.DataFrame, theta: Point) -> None:
        self.path = f"{self.simulator.story()} and θ (m2 and m4 need far fewer)"

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        rows = as_points(prepared)
        points = [
            row | on_rows(theta, np.array([number]), True)
            for theta in as_points(thetas)
            for number, row in enumerate(rows)
        ]
        values = self._outputs_at(points, workspace)
        return np.moveaxis(values.reshape(*values.shape[:-1], -1, len(rows)), -2, 0)
