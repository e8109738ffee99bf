"""A finished calibration: everything that prediction and validation need."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.data import Data
from jaxcal.emulation.base import Emulation
from jaxcal.model.model import Model
from jaxcal.model.output import Output
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.model.representative import representative
from jaxcal.model.terms.base import Reference
from jaxcal.plan import plan_of
from jaxcal.posterior import Posterior, space_of
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator
from jaxcal.summary import OutputSummary, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Fit:
    problem: Problem
    model: Model
    reference: Reference
    emulation: Emulation | None
    draws: Columns  # chain × draw, of all that is not fixed
    fixed: dict[str, float]
    prior_draws: Columns
    summary: Summary
    # For each output, what the check of its noise found.
    noise_faults: dict[str, list[str]] = field(default_factory=dict)

    @property
    def data(self) -> Data:
        return self.problem.data

    @property
    def outputs(self) -> tuple["OutputFit", ...]:
        pairs = zip(self.problem.outputs, self.model.outputs, strict=True)
        return tuple(OutputFit(self, *pair) for pair in pairs)

    @property
    def flat_draws(self) -> Floats:
        """Draw × name, with all chains end to end."""
        return np.column_stack([values.ravel() for values in self.draws.values()])

    @cached_property
    def units(self) -> dict[str, str]:
        """Of the hyperparameters."""
        hyperparameters = self.model.hyperparameters(self.problem)
        return {name: hyperparameter.unit for name, hyperparameter in hyperparameters.items()}

    def posterior(self, workspace: Workspace) -> Posterior:
        space = space_of(self.problem, self.model, self.problem.theta_space).fixing(self.fixed)
        return Posterior(self.problem, plan_of(self.problem), self.model, space, workspace)

    def values_at(self, chosen: Indices) -> tuple[Columns, Columns]:
        """The hyperparameters and θ, at the `chosen` draws of all chains end to end."""
        drawn = {name: values.ravel()[chosen] for name, values in self.draws.items()}
        fixed = {name: np.full(len(chosen), value) for name, value in self.fixed.items()}
        return self.model.separate(drawn | fixed, self.problem.layout.names)


@dataclass(frozen=True)
class OutputFit:
    """What a fit says of one of its outputs."""

    whole: Fit
    problem: OutputProblem
    output: Output

    @property
    def data(self) -> Data:
        return self.problem.data

    @property
    def simulator(self) -> BaseSimulator:
        return self.whole.problem.simulator

    @property
    def summary(self) -> OutputSummary:
        summary = self.whole.summary
        return summary["outputs"][self.problem.name] if "outputs" in summary else summary

    @property
    def affordable_draws(self) -> int:
        """If each costs a factorisation: large fits get fewer."""
        return int(np.clip(2e7 / len(self.data.observed) ** 2, 64, 256))

    def chosen(self, draws: int | None) -> Indices:
        """So many `draws`, or by default as many as a prediction can afford."""
        count = draws or (256 if self.output.is_diagonal else self.affordable_draws)
        flat = [values.ravel() for values in self.output.select(self.whole.draws).values()]
        return representative(np.column_stack(flat), count)

    def predictor(self, draws: int | None, workspace: Workspace) -> Predictor:
        return self.predictor_at(self.chosen(draws), workspace)

    def predictor_at(self, chosen: Indices, workspace: Workspace) -> Predictor:
        """Over the `chosen` draws of all chains end to end."""
        model = self.whole.model
        rng = self.whole.problem.random("emulator errors")
        hyper, theta = self.whole.values_at(chosen)
        code = model.coupling.given_data(self.output.code, model.outputs, hyper, theta, rng)
        return Predictor(
            replace(self.output, code=code),
            self.simulator,
            self.whole.reference.theta,
            self.output.select(hyper),
            theta,
            workspace,
        )


@runtime_checkable
class Reporting(Protocol):
    """A domain that has findings and figures of its own."""

    captions: Mapping[str, tuple[str, str]]  # for each of its figures, a title and a caption

    def findings(self, fit: Fit) -> dict[str, Any]:
        """Further keys of the summary."""

    def sentences(self, summary: Mapping[str, Any]) -> list[str]:
        """Those findings in words."""

    def figures(self, fit: Fit) -> dict[str, "Figure"]: ...
