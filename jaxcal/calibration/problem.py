"""A calibration problem: a code, clean field data, priors and settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns
from jaxcal.errors import InputError
from jaxcal.model.hyperpriors import Unknowns, resolve
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.settings.model import Discrepancy, Emulator, Inference, Noise
from jaxcal.simulators.base import Simulator, has_time
from jaxcal.simulators.table import RunsSimulator
from jaxcal.version import __version__

_RESERVED = ("noise_", "discrepancy_", "emulator_")


@dataclass(frozen=True)
class FieldData:
    """The rows that are used, and an account of those that are not."""

    table: pd.DataFrame
    observed: Array
    name: str = "y"
    unit: str = ""
    dropped: dict[str, int] = field(default_factory=dict)
    step_seconds: float | None = None
    rows_averaged: int = 0  # merged into others, not lost

    def take(self, index: Array) -> "FieldData":
        return replace(self, table=self.table.iloc[index], observed=self.observed[index])

    def account(self) -> dict[str, Any]:
        used = len(self.observed)
        averaged = {"averaged": self.rows_averaged} if self.rows_averaged else {}
        dropped = averaged | self.dropped
        return {"rows_read": used + sum(dropped.values()), "rows_used": used, "dropped": dropped}


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    data: FieldData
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
    def prepared(self) -> Columns:
        return self.simulator.prepare(self.data.table)

    @cached_property
    def theta_space(self) -> Space:
        unknowns: Unknowns = {}
        for name, given in self.parameters.items():
            unknowns |= resolve(name, given, positive=False)
        return Space(unknowns)

    @property
    def typical_theta(self) -> dict[str, float]:
        """The prior medians, and the fixed values."""
        medians = self.theta_space.priors.items()
        return {name: float(p.quantile(0.5)) for name, p in medians} | self.theta_space.fixed

    @property
    def samples_emulator(self) -> bool:
        """Whether the emulator's hyperparameters are estimated together with θ."""
        return self.emulator is not None and (
            self.emulator.hyperparameters == "sampled" or self.inference.method == "mle"
        )

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one stage never shifts another's."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def on_rows(self, index: Array) -> "Problem":
        return replace(self, data=self.data.take(index))

    def fingerprint(self) -> str:
        rows = pd.util.hash_pandas_object(self.data.table).to_numpy()
        settings = (self.parameters, self.emulator, self.discrepancy, self.noise, self.inference)
        return digest(
            __version__, self.simulator.identity(), rows, self.data.observed, settings, self.seed
        )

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
        if not len(self.data.observed):
            raise InputError(f"No rows are left to calibrate on; dropped: {self.data.dropped}.")
        if self.noise.kind == "correlated" and not has_time(self.data.table):
            raise InputError("noise.kind: correlated needs time stamps. Set data.time.")
        if self.noise.sd_column and (self.data.table[self.noise.sd_column] <= 0).any():
            raise InputError(f"noise.sd_column: '{self.noise.sd_column}' must be above zero.")
        if isinstance(self.simulator, RunsSimulator) and self.emulator is None:
            raise InputError("A table of runs needs an emulator: use model m2 or m4.")
        if self.inference.method == "least_squares" and self.samples_emulator:
            raise InputError("least_squares needs emulator.hyperparameters: fitted.")
