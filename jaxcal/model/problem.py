"""A calibration problem: a code, clean field data, priors and settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Indices, Mask
from jaxcal.data import Data, place_in_words, place_of
from jaxcal.errors import InputError
from jaxcal.model.constraints import Constraint, Constraints
from jaxcal.model.families import family_named
from jaxcal.model.families.base import Family
from jaxcal.model.layout import Layout
from jaxcal.model.observation import Observation, WeightedResiduals
from jaxcal.model.own_family import OwnFamily, OwnObservation
from jaxcal.model.parameters import Correlations, pooled, space_of_theta
from jaxcal.model.rows import Prepared
from jaxcal.model.space import Space
from jaxcal.runtime.journal import digest
from jaxcal.settings.errors import Discrepancy, Errors, Noise
from jaxcal.settings.model import Emulator, Inference
from jaxcal.simulators.base import BaseSimulator
from jaxcal.simulators.batch import Batch, Independent
from jaxcal.version import __version__

Value = TypeVar("Value")

RESERVED = ("noise_", "discrepancy_", "emulator_")  # how the names of hyperparameters start


def values_of_output(values: Mapping[str, Value], suffix: str) -> dict[str, Value]:
    """θ, and the hyperparameters that carry one output's `suffix`, without it."""
    return {
        name.removesuffix(suffix) if name.startswith(RESERVED) else name: value
        for name, value in values.items()
        if name.endswith(suffix) or not name.startswith(RESERVED)
    }


@dataclass(frozen=True)
class Problem:
    simulator: BaseSimulator
    data: Data
    parameters: dict[str, Any]
    errors: tuple[Errors, ...]  # for each of the data's names
    emulator: Emulator | None = None
    inference: Inference = field(default_factory=Inference)
    seed: int = 0
    given_layout: Layout | None = None  # in place of the one that the parameters imply
    timed_seconds: float | None = None  # of one call of the code, once that has been timed
    given_constraints: tuple[Constraint, ...] = ()
    correlations: Correlations | None = None

    @property
    def run_seconds(self) -> float | None:
        """The cost of one call of the code: as declared, or else as timed."""
        declared = self.inference.run_seconds
        return self.timed_seconds if declared is None else declared

    @cached_property
    def outputs(self) -> tuple["OutputProblem", ...]:
        """One for each output that has observations."""
        return tuple(OutputProblem(self, *entry) for entry in self.data.spans.items())

    @property
    def model_name(self) -> str:
        has_discrepancy = any(errors.discrepancy for errors in self.errors)
        return f"m{1 + (self.emulator is not None) + 2 * has_discrepancy}"

    @cached_property
    def layout(self) -> Layout:
        return self.given_layout or Layout.of(self.parameters, self.data.inputs)

    @cached_property
    def prepared(self) -> Prepared:
        """The rows of all observations."""
        data = self.data
        outputs = data.outputs if len(data.names) > 1 else None
        return Prepared.of(self.simulator, data.inputs, data.rows, outputs, self.layout)

    def batch_of_every_row(self) -> Batch:
        """For the observations, and then the `unmeasured`. The code is given the rows between them
        too, since a short trial of a costly code can miss a memory, which a run then keeps."""
        data = self.data
        if self.simulator.is_series:
            return self.prepared.batch
        outputs = np.append(data.outputs, self.unmeasured[0]) if len(data.names) > 1 else None
        rows = np.append(data.rows, self.unmeasured[1])
        columns = self.simulator.prepare(data.inputs)
        return Independent(columns, self.layout.groups(data.inputs), rows, outputs)

    @cached_property
    def unmeasured(self) -> tuple[Indices, Indices]:
        """The outputs and rows that were not observed, where every run gives those too."""
        data = self.data
        is_open = np.full((len(data.names), len(data.inputs)), self.simulator.gives_every_row)
        is_open[data.outputs, data.rows] = False
        outputs, rows = np.nonzero(is_open)
        return outputs, rows

    @property
    def calls_a_run(self) -> int:
        """Of the code, to give every observation at one θ."""
        return self.simulator.calls_a_run(self.data.inputs)

    @cached_property
    def code_parameters(self) -> tuple[str, ...]:
        """The calibrated ones that the code takes, so not those of a population."""
        populations = {name for block in self.layout.blocks for name in block.population}
        return tuple(name for name in self.theta_space.names if name not in populations)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.given_constraints, self.layout)

    @cached_property
    def theta_space(self) -> Space:
        return space_of_theta(self.parameters, self.layout, self.constraints, self.correlations)

    def pooled(self) -> "Problem":
        """With all the groups of each parameter sharing one value."""
        if not self.layout.grouped:
            return self
        parameters = pooled(self.parameters, self.layout, self.theta_space)
        return replace(
            self,
            parameters=parameters,
            given_layout=self.layout.pooled(),
            given_constraints=self.constraints.without_populations(),
        )

    def theta_at(self, *probabilities: float) -> dict[str, float]:
        """The fixed values, and the priors' quantiles at these `probabilities` in turn; or as near
        to those as any constraints allow."""
        space = self.theta_space
        point = space.at_probabilities(np.resize(probabilities, len(space.names)))
        point = space.well_inside(point[None])[0]
        return {name: float(value) for name, value in space.values(point).items()}

    @property
    def samples_emulator(self) -> bool:
        """Whether the emulator's hyperparameters are estimated together with θ."""
        if self.emulator is None or self.emulator.over == "parameters":
            return False
        return self.emulator.hyperparameters == "sampled" or self.inference.method == "mle"

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one stage never shifts another's."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def on_rows(self, observations: Indices | slice) -> "Problem":
        return replace(self, data=self.data.select(observations))

    def data_fingerprint(self) -> str:
        data = self.data
        inputs = pd.util.hash_pandas_object(data.inputs).to_numpy()
        matrices = [errors.noise.covariance for errors in self.errors]
        return digest(inputs, data.rows, data.observed, data.outputs, *matrices, data.sides)

    def fingerprint(self) -> str:
        settings = (
            self.parameters,
            self.emulator,
            self.errors,
            self.inference,
            self.constraints.given,
        )
        code = (self.simulator.identity(), self.simulator.is_series)
        data = self.data_fingerprint()
        return digest(__version__, code, data, settings, self.seed, *self.correlations or ())


@dataclass(frozen=True)
class OutputProblem:
    """What a problem says of one of its outputs."""

    whole: Problem
    number: int  # among the data's names
    span: slice  # of its observations, among all

    @cached_property
    def _alone(self) -> Problem:
        return self.whole if len(self.whole.data.spans) == 1 else self.whole.on_rows(self.span)

    @property
    def data(self) -> Data:
        return self._alone.data

    @property
    def prepared(self) -> Prepared:
        return self._alone.prepared

    @property
    def name(self) -> str:
        return self.whole.data.names[self.number]

    @property
    def suffix(self) -> str:
        """What tells its hyperparameters from those of other outputs, as in `noise_sd[hare]`."""
        return f"[{self.name}]" if len(self.whole.data.names) > 1 else ""

    @property
    def noise(self) -> Noise:
        return self.whole.errors[self.number].noise

    @property
    def discrepancy(self) -> Discrepancy | None:
        return self.whole.errors[self.number].discrepancy

    @property
    def family(self) -> Family:
        return family_named(self.noise.family)

    @property
    def is_censored(self) -> bool:
        return self.data.sides is not None and bool(self.data.sides.any())

    @property
    def is_normal(self) -> bool:
        """Whether solvers take its measurements exactly."""
        return self.family.is_normal and not self.is_censored

    @cached_property
    def observation(self) -> Observation:
        if isinstance(self.family, OwnFamily):
            return OwnObservation.of_data(self.family, self.data, self.prepared)
        return Observation.of(self.family, self.data.observed, self.data.sides)

    @property
    def spread(self) -> float:
        """The size of the observations on the latent scale, with which default priors scale."""
        latent = self.observation.suggested
        return float(latent.std() or np.abs(latent).max() or 1.0)

    @property
    def error_unit(self) -> str:
        return self.family.scale.unit(self.data.unit)

    def section(self, name: str) -> str:
        """The key of its `noise` or `discrepancy` in a config."""
        return f"outputs.{self.name}.{name}" if self.suffix else name

    def first_of(self, faulty: Mask) -> str:
        """Where the first of some observations is, in words."""
        place = place_in_words(self.data.table.index[faulty.argmax()])
        return place + (f", and in {faulty.sum() - 1} more" if faulty.sum() > 1 else "")

    def latent_runs(self, outputs: Floats) -> Floats:
        """The `outputs` of an emulator's runs. Raises InputError if one has no latent value."""
        scale = self.family.scale
        if (is_low := outputs <= scale.lowest).any():
            raise InputError(
                f"{self.section('noise')}.family: under {self.family.name} the emulator learns "
                f"the {scale.name} of {self.name}, but a run gave {outputs[is_low][0]:g}. Narrow "
                "the priors, or use family: normal."
            )
        return scale.to_latent(outputs)

    def weighted_residuals(self) -> WeightedResiduals:
        """With the weights that are known before any fit."""
        noise, data = self.noise, self.data
        if noise.kind == "white" and noise.relative_sd:
            sizes = abs(data.observed)
            floor = np.quantile(sizes, 0.1) or self.spread
            return WeightedResiduals(self.observation, 1 / (sizes + floor))
        fixed = noise.sd**2 if isinstance(noise.sd, float) else noise.variance
        known = np.full(len(data.observed), fixed if isinstance(fixed, float) else 0.0)
        if noise.sd_column:
            known += data.table[noise.sd_column].to_numpy() ** 2
        if noise.covariance is not None:
            places = data.inputs[place_of(self.name)].to_numpy()[data.rows].astype(int)
            known += np.diag(noise.covariance)[places]
        if known.all():
            return WeightedResiduals(self.observation, known**-0.5, least_variance=1.0)
        return WeightedResiduals(self.observation, least_variance=self.family.least_variance)
