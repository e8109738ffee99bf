"""A finished calibration: everything that prediction needs, and nothing of how it was found."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns
from jaxcal.calibration.emulation import Emulation
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.problem import FieldData, Problem
from jaxcal.model.encoder import Encoder
from jaxcal.model.model import Model
from jaxcal.model.predictor import Predictor, representative
from jaxcal.runtime.workspace import Workspace


@dataclass
class Fit:
    model: Model
    encoder: Encoder
    data: FieldData
    theta_names: tuple[str, ...]
    draws: Columns  # chain × draw, of all that is not fixed
    fixed: dict[str, float]
    prior_draws: Columns
    reference: dict[str, float]
    runs: pd.DataFrame | None
    summary: dict[str, Any]
    # These two are not stored: they hold priors and code, which need not be plain data.
    problem: Problem | None = None
    posterior: Posterior | None = None

    def emulation(self) -> Emulation | None:
        emulator, box = self.model.emulator, self.model.theta_box
        if emulator is None or box is None:
            return None
        return Emulation(emulator, self.encoder, box, self.runs, self.summary["emulator"])

    def default_draws(self) -> int:
        """Each draw costs a factorisation, so large problems use fewer."""
        rows = len(self.data.observed)
        return 256 if self.model.is_diagonal else int(np.clip(2e7 / rows**2, 64, 256))

    def predictor(self, draws: int | None = None, workspace: Workspace | None = None) -> Predictor:
        flat = {name: values.ravel() for name, values in self.draws.items()}
        chosen = representative(np.column_stack(list(flat.values())), draws or self.default_draws())
        values = {name: column[chosen] for name, column in flat.items()}
        values |= {name: np.full(len(chosen), value) for name, value in self.fixed.items()}
        theta = {name: values.pop(name) for name in self.theta_names}
        return Predictor(
            self.model, self.encoder, self.reference, values, theta, workspace or Workspace()
        )
