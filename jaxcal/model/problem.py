"""A calibration problem: a code, clean field data, priors and settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Indices
from jaxcal.data import Data, has_time
from jaxcal.errors import InputError, suggestion
from jaxcal.model.priors import Prior
from jaxcal.model.rows import Prepared
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.settings.model import Discrepancy, Emulator, Inference, Noise
from jaxcal.simulators.base import Point, Simulator
from jaxcal.version import __version__

_RESERVED = ("noise_", "discrepancy_", "emulator_")


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    data: Data
    parameters: dict[str, Any]
    emulator: Emulator | None = None
    discrepancy: Discrepancy | None = None
    noise: Noise = field(default_factory=Noise)
    inference: Inference = field(default_factory=Inference)
    seed: int = 0

    @property
    def model_name(self) -> str:
        return f"m{1 + (self.emulator is not None) + 2 * (self.discrepancy is not None)}"

    @cached_property
    def prepared(self) -> Prepared:
        return Prepared.of(self.simulator, self.data.inputs, self.data.rows)

    @cached_property
    def theta_space(self) -> Space:
        given = self.parameters.items()
        return Space({name: Prior.or_number(own, name, positive=False) for name, own in given})

    def theta_at(self, *probabilities: float) -> Point:
        """The fixed values, and the priors' quantiles at these `probabilities` in turn."""
        pairs = zip(self.theta_space.priors.items(), cycle(probabilities))
        return {name: float(p.quantile(at)) for (name, p), at in pairs} | self.theta_space.fixed

    @property
    def samples_emulator(self) -> bool:
        """Whether the emulator's hyperparameters are estimated together with θ."""
        return self.emulator is not None and (
            self.emulator.hyperparameters == "sampled" or self.inference.method == "mle"
        )

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one stage never shifts another's."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def on_rows(self, observations: Indices) -> "Problem":
        return replace(self, data=self.data.select(observations))

    def fingerprint(self) -> str:
        inputs = pd.util.hash_pandas_object(self.data.inputs).to_numpy()
        settings = (self.parameters, self.emulator, self.discrepancy, self.noise, self.inference)
        code = (self.simulator.identity(), self.simulator.is_series)
        data = (inputs, self.data.rows, self.data.observed)
        return digest(__version__, code, *data, settings, self.seed)

    def check(self) -> None:
        """Raise InputError for whatever can be seen to be wrong before any work."""
        for name in self.parameters:
            if name.startswith(_RESERVED) or name in (*self.simulator.inputs, "chain", "draw"):
                raise InputError(f"parameters: the name '{name}' is taken. Choose another.")
            if "/" in name or not name.strip():
                raise InputError(f"parameters: '{name}' cannot be stored. Use a name without '/'.")
        self.simulator.check_parameters(self.parameters)
        if not self.theta_space.names:
            raise InputError("parameters: all are fixed. Give a prior to at least one.")
        if (column := self.noise.sd_column) and column not in self.data.table:
            hint = suggestion(column, self.data.table)
            raise InputError(f"noise.sd_column: the data has no column '{column}'. {hint}")
        if self.noise.kind == "correlated" and not has_time(self.data.table):
            raise InputError("noise.kind: correlated needs time stamps. Set data.time.")
        if column and (self.data.table[column] <= 0).any():
            raise InputError(f"noise.sd_column: '{column}' must be above zero.")
        if not self.simulator.has_code and self.emulator is None:
            raise InputError("A table of runs needs an emulator: use model m2 or m4.")
        if self.inference.method == "least_squares" and self.samples_emulator:
            raise InputError("least_squares needs emulator.hyperparameters: fitted.")
        for part in filter(None, [self.emulator, self.discrepancy]):
            self.prepared.variables(part.inputs or ())
