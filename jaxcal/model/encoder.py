"""From a table to the model's rows, in the same way for calibration and for prediction."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, UnitBox
from jaxcal.model.model import Rows
from jaxcal.simulators.base import Simulator, epoch_seconds, select_variables


@dataclass(frozen=True)
class Axes:
    """Named variables, and the box that maps them to [0, 1]."""

    names: tuple[str, ...]
    box: UnitBox

    def to_unit(self, simulator: Simulator, table: pd.DataFrame, prepared: Columns) -> Array:
        return self.box.to_unit(select_variables(simulator, table, prepared, self.names))


@dataclass(frozen=True)
class Encoder:
    simulator: Simulator
    emulator: Axes | None = None
    emulator_scaled: bool = False
    discrepancy: Axes | None = None
    sd_column: str | None = None
    timed: bool = False

    def with_simulator(self, simulator: Simulator) -> "Encoder":
        return replace(self, simulator=simulator)

    def emulator_scale(self, prepared: Columns) -> Array:
        scale = self.simulator.output_scale(prepared) if self.emulator_scaled else None
        return np.ones(len(next(iter(prepared.values())))) if scale is None else scale

    def rows(self, table: pd.DataFrame, prepared: Columns) -> Rows:
        """All but the level, which needs a fitted code."""
        sources = (self.simulator, table, prepared)
        known = table[self.sd_column] if self.sd_column in table else np.zeros(len(table))
        return Rows(
            code=None if self.emulator else prepared,
            emulator_x=self.emulator and self.emulator.to_unit(*sources),
            emulator_scale=self.emulator and self.emulator_scale(prepared),
            discrepancy_x=self.discrepancy and self.discrepancy.to_unit(*sources),
            days=epoch_seconds(table.index) / 86400 if self.timed else None,
            level=None,
            known_variance=np.asarray(known, float) ** 2,
        )
