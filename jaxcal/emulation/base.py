"""What the rest of jaxcal needs of an emulator, whether it is over rows or over whole runs."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, Mask
from jaxcal.errors import InputError
from jaxcal.inference.mode import Mode
from jaxcal.model.codes.base import Code
from jaxcal.model.known_run import KnownRun
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.posterior import Posterior
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator
from jaxcal.summary import EmulatorSummary

POOR_Q2 = 0.9
KEEPS_NO_OTHER_OUTPUT = (
    "output: only an emulator of whole runs keeps outputs that were not measured."
)


class NewRows(NamedTuple):
    """What a prediction of one output asks for."""

    problem: OutputProblem
    draws: Columns  # of the whole posterior
    predictor: Predictor
    inputs: pd.DataFrame  # all that the code must run through
    rows: Indices  # those of them that are wanted


class Emulation(ABC):
    """The runs of a code, and what was fitted to them. Its defaults suit an emulator that holds
    all that there is to know of the code, at any row."""

    over: ClassVar[str]  # the value of `emulator.over` that it serves, or `waves` under M1 and M3
    calls_code: ClassVar[bool] = False  # again, for some predictions

    @property
    @abstractmethod
    def code(self) -> Code: ...

    @property
    @abstractmethod
    def theta(self) -> Columns:
        """Of the runs."""

    @abstractmethod
    def summary_of(self, output: OutputProblem) -> EmulatorSummary | None: ...

    @abstractmethod
    def moments(self, output: OutputProblem, thetas: Columns) -> tuple[Floats, Floats]:
        """θ × observation, on the latent scale: the mean and the sd of a new run."""

    def findings(self) -> dict[str, Any]:
        """Further keys of the summary."""
        return {}

    def distrusted(self, posterior: Posterior, modes: list[Mode]) -> Self | None:
        """With larger errors, if the posterior would rest on more than the runs can show."""
        return None

    def assess(self, posterior: Posterior, points: Floats) -> EmulatorSummary:
        """Say how much it matters to the posterior's draws at these `points`."""
        return {}

    def attainable_fit(
        self, output: OutputProblem, predictor: Predictor, rows: Indices, drawn: Floats
    ) -> tuple[Floats, bool]:
        """A fit to these `rows` that the code itself could give, from ρ f at the posterior draws;
        and whether that had to be its best run."""
        return drawn.mean(axis=0), False

    def under_priors(self, output: OutputProblem) -> tuple[Columns, Floats] | None:
        """If its code does not reach so far: some θ from the priors, and their latent outputs."""
        return None

    def gives(self, output: OutputProblem, simulator: BaseSimulator, inputs: pd.DataFrame) -> Mask:
        """For each row of `inputs`, whether it can stand for the code at every draw."""
        return np.ones(len(inputs), bool)

    def covering(self, new: NewRows) -> Predictor:
        """A predictor whose code also gives the `new` rows."""
        return new.predictor

    def unmeasured(self, new: NewRows, name: str) -> tuple[Floats, Floats]:
        """Draw × row: the mean and variance of the output `name`, which was never measured."""
        raise InputError(KEEPS_NO_OTHER_OUTPUT)

    def known_run(self, problem: Problem, theta: dict[str, float]) -> KnownRun | None:
        """A run of all the observations near `theta`, if it has any."""
        return None

    def extrapolations(self, draws: Columns) -> Iterator[str]:
        """A warning for each parameter whose `draws` lie beyond the runs."""
        for name, runs in self.theta.items():
            middle = (runs.min() + runs.max()) / 2
            if (abs(draws[name] - middle) > 0.52 * np.ptp(runs)).mean() > 0.1:
                yield (
                    f"The posterior of {name} reaches beyond the runs, where the emulator "
                    "extrapolates."
                )


class DesignedEmulation(Emulation):
    """One that the model asks for: M2 or M4."""

    @classmethod
    @abstractmethod
    def of(cls, problem: Problem, workspace: Workspace) -> Self:
        """Make the runs, unless they were made elsewhere, and fit it to them."""

    @staticmethod
    @abstractmethod
    def proposed_runs(problem: Problem, count: int | None, workspace: Workspace) -> pd.DataFrame:
        """Points to run elsewhere: the first design, or the next batch if there are runs."""
