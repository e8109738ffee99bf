"""A finished calibration: everything that prediction and validation need."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from jaxcal.arrays import Columns
from jaxcal.calibration.assembly import space_of
from jaxcal.calibration.emulation import Emulation
from jaxcal.calibration.posterior import Posterior
from jaxcal.calibration.summary import Summary
from jaxcal.data import Data
from jaxcal.model.model import Model
from jaxcal.model.predictor import Predictor, representative
from jaxcal.model.problem import Problem
from jaxcal.model.terms.base import Reference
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
            self.emulation and Emulation(self.emulation.parts[number : number + 1]),
            own(self.draws, number),
            own(self.fixed, number),
            own(self.prior_draws, number),
            cast(Summary, self.summary | self.summary["outputs"][name]),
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
        hyper = {name: column[chosen] for name, column in flat.items()}
        hyper |= {name: np.full(len(chosen), value) for name, value in self.fixed.items()}
        theta, simulator = (
            {n: hyper.pop(n) for n in self.problem.layout.names},
            self.problem.simulator,
        )
        return Predictor(self.model, simulator, self.reference.theta, hyper, theta, workspace)
