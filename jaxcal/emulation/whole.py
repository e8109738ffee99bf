"""An emulator over θ alone: a run gives every observation."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Indices
from jaxcal.emulation import new_rows, shares, waves
from jaxcal.emulation.base import DesignedEmulation, NewRows
from jaxcal.emulation.design import Design
from jaxcal.emulation.whole_runs import FittedRuns
from jaxcal.inference.mode import Mode
from jaxcal.inference.proposal import Proposal
from jaxcal.model.codes.base import rho
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import Workspace
from jaxcal.summary import EmulatorSummary

_DISTRUST = 5.0  # with too few runs, an emulator's misses reach this many times its claimed sd
_ABSORBED = 0.01  # of the mean square: an emulator's error that takes less leaves the RMSE as it is


@dataclass(frozen=True)
class WholeEmulation(FittedRuns, DesignedEmulation):
    over = "parameters"
    calls_code = True

    @classmethod
    def of(cls, problem: Problem, workspace: Workspace) -> Self:
        fitted = waves.run_and_fit(problem, workspace)
        return cls(fitted.runs, fitted.parameters, fitted.loadings, fitted.fit)

    @staticmethod
    def proposed_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
        theta = waves.proposed(problem, count, workspace)
        return pd.DataFrame(Design(pd.DataFrame(), theta).thetas(problem))

    def distrusted(self, posterior: Posterior, modes: list[Mode]) -> Self | None:
        near = Proposal.at_modes(modes).sample(posterior.problem.random("near the modes"), 256)
        is_unproven = shares.has_too_few_runs(self, posterior, shares.shares_at(posterior, near))
        return self.doubted(_DISTRUST) if is_unproven else None

    def assess(self, posterior: Posterior, points: Floats) -> EmulatorSummary:
        return shares.assess(self, posterior, points)

    def attainable_fit(
        self, output: OutputProblem, predictor: Predictor, rows: Indices, drawn: Floats
    ) -> tuple[Floats, bool]:
        """The `drawn` values include the emulator's errors given the measurements, which can bend
        it towards them in ways that the code cannot."""
        observed = output.observation.suggested[rows]
        factors = np.reshape(rho(predictor.hyper), (-1, 1))
        means = factors * self.moments(output, predictor.theta)[0][:, rows]
        misfit = np.mean((observed - means) ** 2)
        if abs(misfit - np.mean((observed - drawn) ** 2)) <= _ABSORBED * misfit:
            return means.mean(axis=0), False
        runs = factors.mean() * self.runs.latent(output)[:, rows]
        runs = np.where(np.isnan(runs), means.mean(axis=0), runs)
        return runs[((observed - runs) ** 2).sum(axis=1).argmin()], True

    def covering(self, new: NewRows) -> Predictor:
        return new_rows.covering(self, new)

    def unmeasured(self, new: NewRows, name: str) -> tuple[Floats, Floats]:
        return new_rows.unmeasured(self, new, name)
