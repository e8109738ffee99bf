"""What is kept of a calibration in waves under M1 or M3: the code's stand-in, and its runs."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats, Indices, Mask
from jaxcal.emulation.base import Emulation, NewRows
from jaxcal.emulation.new_rows import twins_among
from jaxcal.errors import InputError
from jaxcal.model.codes.stand_in import Emulated, StandIn
from jaxcal.model.known_run import KnownRun
from jaxcal.model.predictor import Predictor
from jaxcal.model.problem import OutputProblem, Problem
from jaxcal.simulators.base import BaseSimulator


class Record(NamedTuple):
    """Of the runs, in order."""

    names: list[str]  # of the calibrated parameters, or of some if they are many
    points: Floats  # run × name
    waves: Indices
    purposes: list[str]  # of each wave
    misfits: Floats  # the root mean square of the residuals, over that of the best run
    prior_thetas: Columns  # of runs from the priors: those parameters that a family reads
    prior_outputs: Floats
    best_theta: dict[str, float]
    best_outputs: Floats
    findings: dict[str, Any]  # as the summary's `waves` holds them
    # For each run of the last round: the depth of the emulator's log-density below its top, and
    # the code's less the emulator's. For an ensemble: each member's misfit, and its nonlinearity.
    fresh: Floats


@dataclass(frozen=True)
class WaveEmulation(Emulation):
    stand_in: StandIn
    record: Record

    over = "waves"
    calls_code = True

    @property
    def code(self) -> StandIn:
        return self.stand_in

    @property
    def is_ensemble(self) -> bool:
        return not isinstance(self.stand_in.response, Emulated)

    def serves_refit(self, problem: Problem) -> bool:
        """Whether it can give a posterior for some of the observations, with no new runs."""
        return not self.is_ensemble and problem.inference.variances == "joint"

    @property
    def theta(self) -> Columns:
        response = self.stand_in.response
        if not isinstance(response, Emulated):
            raise InputError("This result comes from an ensemble, and has no emulator.")
        theta = response.patch.box.from_unit(response.patch.runs.points)
        return dict(zip(self.stand_in.names, theta.T, strict=True))

    def findings(self) -> dict[str, Any]:
        record = self.record
        purposes = Counter(record.purposes[wave] for wave in record.waves)
        counts = {
            "runs": len(record.waves),
            "waves": len(record.purposes),
            "spent_on": dict(purposes),
        }
        return {"waves": counts | record.findings}

    def summary_of(self, output: OutputProblem) -> None:
        return None

    def moments(self, output: OutputProblem, thetas: Columns) -> tuple[Floats, Floats]:
        response = self.stand_in.response
        assert isinstance(response, Emulated)
        patch = response.patch
        scores, doubts = patch.scores(np.column_stack([thetas[name] for name in self.theta]))
        errors = patch.regression.left_out()[0]
        shares = np.einsum("ko,kl,lo->o", patch.basis, errors.T @ errors, patch.basis)
        sds = np.sqrt(np.outer(doubts, shares / ((errors**2).sum() + 1e-300)))
        numbers = np.asarray(self.stand_in.numbers)[output.number, output.data.rows]
        return (patch.centre + scores @ patch.basis)[:, numbers], sds[:, numbers]

    def extrapolations(self, draws: Columns) -> Iterator[str]:
        return iter(()) if self.is_ensemble else super().extrapolations(draws)

    def under_priors(self, output: OutputProblem) -> tuple[Columns, Floats]:
        return self.record.prior_thetas, self.record.prior_outputs[:, output.span]

    def known_run(self, problem: Problem, theta: dict[str, float]) -> KnownRun:
        """The best one."""
        record = self.record
        values = [
            output.family.scale.to_data(record.best_outputs[output.span])
            for output in problem.outputs
        ]
        return KnownRun(theta | record.best_theta, np.hstack(values))

    def _numbers(
        self, output: OutputProblem, simulator: BaseSimulator, inputs: pd.DataFrame
    ) -> Indices:
        """For each row of `inputs`, the number of the stand-in's value there, or −1."""
        layout = output.whole.layout

        def places(of: BaseSimulator, table: pd.DataFrame) -> Columns:
            groups = {f"group of {name}": 1.0 * own for name, own in layout.groups(table).items()}
            return of.places(table) | groups

        calibrated = places(output.whole.simulator, output.whole.data.inputs)
        numbers = np.asarray(self.stand_in.numbers)[output.number]
        twins = twins_among(np.flatnonzero(numbers >= 0), calibrated, places(simulator, inputs))
        return np.where(twins >= 0, numbers[twins], -1)

    def gives(self, output: OutputProblem, simulator: BaseSimulator, inputs: pd.DataFrame) -> Mask:
        return self._numbers(output, simulator, inputs) >= 0

    def covering(self, new: NewRows) -> Predictor:
        numbers = self._numbers(new.problem, new.predictor.simulator, new.inputs)
        every_output = np.tile(numbers, (len(new.problem.whole.data.names), 1))
        return new.predictor.with_code(replace(self.stand_in, numbers=every_output))
