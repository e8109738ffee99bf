"""A calibration problem: a code, clean field data, priors and settings."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Indices
from jaxcal.data import Data
from jaxcal.model.families import FAMILIES, Family
from jaxcal.model.layout import Layout
from jaxcal.model.parameters import pooled, space_of_theta
from jaxcal.model.rows import Prepared
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.settings.errors import Discrepancy, Errors, Noise
from jaxcal.settings.model import Emulator, Inference
from jaxcal.simulators.base import Simulator
from jaxcal.version import __version__


@dataclass(frozen=True)
class Problem:
    simulator: Simulator
    data: Data
    parameters: dict[str, Any]
    errors: tuple[Errors, ...]  # for each of the data's names
    emulator: Emulator | None = None
    inference: Inference = field(default_factory=Inference)
    seed: int = 0
    given_layout: Layout | None = None  # in place of the one that the parameters imply

    @cached_property
    def parts(self) -> tuple["Problem", ...]:
        """One for each output. Only these have a `noise`, a `discrepancy` and a `family`."""
        spans = self.data.spans.values()
        return (self,) if len(spans) == 1 else tuple(map(self.on_rows, spans))

    @property
    def _own_errors(self) -> Errors:
        (number,) = self.data.spans
        return self.errors[number]

    @property
    def noise(self) -> Noise:
        return self._own_errors.noise

    @property
    def discrepancy(self) -> Discrepancy | None:
        return self._own_errors.discrepancy

    @property
    def family(self) -> Family:
        return FAMILIES[self.noise.family]

    @property
    def spread(self) -> float:
        """The size of the observations on the model's scale, with which default priors scale."""
        observed = self.family.link(self.data.observed)
        return float(observed.std() or np.abs(observed).max() or 1.0)

    @property
    def error_unit(self) -> str:
        return "log" if self.family.is_log else self.data.unit

    @property
    def model_name(self) -> str:
        has_discrepancy = any(own.discrepancy for own in self.errors)
        return f"m{1 + (self.emulator is not None) + 2 * has_discrepancy}"

    @cached_property
    def layout(self) -> Layout:
        return self.given_layout or Layout.of(self.parameters, self.data.inputs)

    @cached_property
    def prepared(self) -> Prepared:
        data = self.data
        outputs = data.outputs if len(data.names) > 1 else None
        return Prepared.of(self.simulator, data.inputs, data.rows, outputs, self.layout)

    @cached_property
    def theta_space(self) -> Space:
        return space_of_theta(self.parameters, self.layout)

    def pooled(self) -> "Problem":
        """With all the groups of each parameter sharing one value."""
        if not self.layout.grouped:
            return self
        parameters = pooled(self.parameters, self.layout, self.theta_space)
        return replace(self, parameters=parameters, given_layout=self.layout.pooled())

    def theta_at(self, *probabilities: float) -> dict[str, float]:
        """The fixed values, and the priors' quantiles at these `probabilities` in turn."""
        space = self.theta_space
        point = space.at_probabilities(np.resize(probabilities, len(space.names)))
        return {name: float(value) for name, value in space.values(point).items()}

    @property
    def has_whole_runs(self) -> bool:
        return self.emulator is not None and self.emulator.over == "parameters"

    @property
    def samples_emulator(self) -> bool:
        """Whether the emulator's hyperparameters are estimated together with θ."""
        return (
            self.emulator is not None
            and not self.has_whole_runs
            and (self.emulator.hyperparameters == "sampled" or self.inference.method == "mle")
        )

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one stage never shifts another's."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def on_rows(self, observations: Indices | slice) -> "Problem":
        return replace(self, data=self.data.select(observations))

    def fingerprint(self) -> str:
        inputs = pd.util.hash_pandas_object(self.data.inputs).to_numpy()
        matrices = [own.noise.covariance for own in self.errors]
        settings = (self.parameters, self.emulator, self.errors, self.inference)
        code = (self.simulator.identity(), self.simulator.is_series)
        data = (inputs, self.data.rows, self.data.observed, self.data.outputs, *matrices)
        return digest(__version__, code, *data, settings, self.seed)
