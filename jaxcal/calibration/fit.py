"""A finished calibration: everything that prediction and validation need."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np

from jaxcal.arrays import Columns, Floats, Indices
from jaxcal.calibration.assembly import space_of
from jaxcal.calibration.emulation import Emulation
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.summary import Summary
from jaxcal.data import Data
from jaxcal.model.model import Model
from jaxcal.model.predictor import Predictor, representative
from jaxcal.model.problem import Problem
from jaxcal.model.solvers.marginal import drawn_errors
from jaxcal.model.terms.base import Reference
from jaxcal.model.terms.whole_runs import ERRORS, WholeRunCode
from jaxcal.runtime.workspace import Workspace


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
    noise_faults: dict[str, list[str]] = field(
        default_factory=dict
    )  # by output: what its check found
    whole: "Fit | None" = None  # of all outputs, if this is of one among several

    @property
    def data(self) -> Data:
        return self.problem.data

    @property
    def parts(self) -> tuple["Fit", ...]:
        """One for each output, as if that had been fitted alone, but with the draws of all."""
        if len(self.model.parts) == 1:
            return (self,)
        return tuple(self._part(number, span) for number, span in self.data.spans.items())

    def _part(self, number: int, span: slice) -> "Fit":
        own, name = self.model.own, self.data.names[number]
        return Fit(
            self.problem.parts[number],
            self.model.parts[number],
            self.reference.of_output(span),
            self.emulation and self.emulation.of_output(number),
            own(self.draws, number),
            own(self.fixed, number),
            own(self.prior_draws, number),
            cast(Summary, self.summary | self.summary["outputs"][name]),
            self.noise_faults,
            self,
        )

    @cached_property
    def units(self) -> dict[str, str]:
        """Of the hyperparameters."""
        return {name: own.unit for name, own in self.model.hyperparameters(self.problem).items()}

    def posterior(self, workspace: Workspace) -> Posterior:
        space = space_of(self.problem, self.model, self.problem.theta_space).fixing(self.fixed)
        return Posterior(self.problem, self.model, space, workspace)

    def default_draws(self) -> int:
        """Each draw costs a factorisation, so large problems use fewer."""
        rows = len(self.data.observed)
        return 256 if self.model.is_diagonal else int(np.clip(2e7 / rows**2, 64, 256))

    def predictor(self, draws: int | None, workspace: Workspace) -> Predictor:
        flat = {name: values.ravel() for name, values in self.draws.items()}
        chosen = representative(np.column_stack(list(flat.values())), draws or self.default_draws())
        hyper, theta = self.values_at(chosen)
        if isinstance(self.model.code, WholeRunCode):
            theta[ERRORS] = (self.whole or self)._emulator_errors(chosen, workspace)
        simulator = self.problem.simulator
        return Predictor(self.model, simulator, self.reference.theta, hyper, theta, workspace)

    def values_at(self, chosen: Indices) -> tuple[Columns, Columns]:
        """The hyperparameters and θ, at the `chosen` draws of all chains end to end."""
        hyper = {name: values.ravel()[chosen] for name, values in self.draws.items()}
        hyper |= {name: np.full(len(chosen), value) for name, value in self.fixed.items()}
        return hyper, {name: hyper.pop(name) for name in self.problem.layout.names}

    def _emulator_errors(self, chosen: Indices, workspace: Workspace) -> Floats:
        """One draw for each of the `chosen`, given the observations of every output."""
        (hyper, theta), model = self.values_at(chosen), self.model
        own = model.code.arguments(self.problem.simulator, model.rows, theta, workspace)
        normals = self.problem.random("emulator errors").standard_normal(own["sds"].shape)
        parts = [replace(part, solver=part.solver.for_likelihood(part)) for part in model.parts]
        return np.asarray(drawn_errors(model.with_parts(parts), hyper, own, normals))
