"""New rows under a scenario: which of them get a prediction, and what the code must run through."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxcal.analysis import history as past
from jaxcal.analysis.scenario import Scenario
from jaxcal.arrays import Indices, Mask
from jaxcal.data import has_time, labels_of
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.fit import Fit, OutputFit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import BaseSimulator


@dataclass(frozen=True)
class NewData:
    table: pd.DataFrame  # inputs may be missing
    step_seconds: float | None = None
    warm_up: pd.DataFrame | None = None  # earlier rows, for a series code to run through
    history: bool | None = None


def needed_columns(fit: Fit, simulator: BaseSimulator) -> list[str]:
    terms = [term for output in fit.model.outputs for term in output.terms]
    named = [name for term in terms for name in term.variables]
    named += [name for output in fit.problem.outputs for name in output.family.columns]
    own = fit.problem.simulator.inputs
    extra = [name for name in named if name in fit.data.inputs and name not in own]
    return list(dict.fromkeys([*simulator.inputs, *extra]))


class Situation:
    """`known` marks the new rows that get a prediction, and `live` lists those that are not idle,
    in the order of a run. The code runs through `inputs`, of which the live rows are `wanted`."""

    def __init__(self, fit: Fit, new: NewData, scenario: Scenario, workspace: Workspace) -> None:
        self.fit = fit
        self.new = new
        self.scenario = scenario
        self.simulator = scenario.simulator
        self.workspace = workspace
        self.needed = needed_columns(fit, self.simulator)
        self._check(new.table)
        self.known, self.live = self._sorted_rows(new.table)
        self.inputs = new.table.iloc[self.live]
        if self.simulator.is_series and len(self.live):
            self.inputs = past.joined(fit.problem, self.inputs, new.warm_up, new.history, workspace)
            fit.problem.layout.require_whole_series(self.inputs, "as its calibration found")
        self.wanted = np.arange(len(self.inputs) - len(self.live), len(self.inputs))
        self._warn_of_the_fit()

    def warn(self, message: str) -> None:
        self.workspace.warn(Topic.PREDICTION, message)

    def needs_runs(self, output: OutputFit) -> bool:
        """Whether the code itself has to give this `output`, at each draw."""
        if self.fit.emulation is None or self.scenario.is_new_code:
            return True
        return not self.emulated(output).all()

    def emulated(self, output: OutputFit) -> Mask:
        """For each live row, whether the fit's emulation gives this `output` there."""
        assert self.fit.emulation is not None
        return self.fit.emulation.gives(output.problem, self.simulator, self.inputs)[self.wanted]

    def only(self, is_kept: Mask) -> "Situation":
        """With some of its live rows. A series code still runs through the others."""
        fewer = copy.copy(self)
        fewer.live = self.live[is_kept]
        fewer.wanted = self.wanted[is_kept]
        fewer.known = np.isin(np.arange(len(self.known)), fewer.live)
        return fewer

    def _check(self, table: pd.DataFrame) -> None:
        absent = [name for name in self.needed if name not in table]
        for column in self.fit.problem.layout.columns:
            if labels_of(column) not in table:
                raise InputError(
                    f"The new data has no column '{column}' to tell its groups. For a group that "
                    "was not calibrated, give any new label."
                )
        absent += [name for name in self.simulator.labels if labels_of(name) not in table]
        if absent:
            raise InputError(f"The new data has no column {shortlist(map(repr, absent))}.")
        has_drift = any(output.markov for output in self.fit.model.outputs)
        if (has_drift or self.simulator.domain.needs_time) and not has_time(table):
            raise InputError("This model needs time stamps, in a column 'time' or the index.")

    def _sorted_rows(self, table: pd.DataFrame) -> tuple[Mask, Indices]:
        domain = self.simulator.domain
        known = np.isfinite(table[self.needed].to_numpy(float)).all(axis=1)
        for column in (*self.fit.problem.layout.columns, *self.simulator.labels):
            known &= table[labels_of(column)].notna().to_numpy()
        order = np.argsort(table.index, kind="stable") if has_time(table) else np.arange(len(table))
        whole = order[known[order]]
        if not len(whole):
            raise InputError("No row of the new data has all the inputs. Check its columns.")
        live = whole[domain.is_active(self.simulator.prepare(table.iloc[whole]))]
        if has_time(table) and not known.all():
            known[~known] = domain.is_idle(table.index[~known])
        return known, live

    def _warn_of_the_fit(self) -> None:
        fit = self.fit
        if not fit.summary["converged"]:
            self.warn("The calibration did not converge, so these intervals are doubtful.")
        drifts = [drift for output in fit.model.outputs for drift in output.markov]
        if any(drift.lacks_labels(self.new.table) for drift in drifts):
            self.warn(
                "Each series has a drift of its own, but the new data does not say which "
                "series its rows are of. They are predicted as one new series. Add the column "
                "that labelled the calibration's."
            )
        if self.simulator.is_series and "rows" not in fit.summary:
            self.warn(
                "This is a series code, but its calibration took its rows to be independent. If "
                "any rows were dropped, θ is wrong. Calibrate again."
            )
        own, new = fit.data.step_seconds, self.new.step_seconds
        if self.simulator.domain.needs_time and own and new and not 0.6 < new / own < 1.6:
            self.warn(
                f"These rows are {new:g} s apart, but the noise was learnt on rows {own:g} s "
                "apart. Average one to the other's step (data.average)."
            )
        if missing := int((~self.known).sum()):
            self.warn(f"{missing} rows have a missing input and are left without a prediction.")
