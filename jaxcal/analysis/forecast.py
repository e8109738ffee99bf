"""Predictions at new rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcal.analysis import history as past
from jaxcal.analysis import new_groups
from jaxcal.analysis.ceiling import Ceiling
from jaxcal.arrays import Floats
from jaxcal.data import has_time, labels_of
from jaxcal.emulation.base import NewRows
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.fit import Fit, OutputFit
from jaxcal.model.layout import Layout
from jaxcal.model.mixture import NormalMixture
from jaxcal.model.rows import Prepared
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

_RANGE_MARGIN = 0.03
_MANY_ROWS = 20_000


@dataclass(frozen=True)
class NewData:
    table: pd.DataFrame  # inputs may be missing
    observed: Floats | None = None
    step_seconds: float | None = None
    simulator: Simulator | None = None  # if these rows need another than the fit's
    warm_up: pd.DataFrame | None = None  # earlier rows, for a series code to run through
    sides: Floats | None = None  # of the observations, if any is censored

    @property
    def uncensored(self) -> Floats | None:
        """The observations, with those that are only limits missing."""
        if self.observed is None or self.sides is None:
            return self.observed
        return np.where(self.sides == 0, self.observed, np.nan)


def needed_columns(fit: Fit, simulator: Simulator) -> list[str]:
    terms = [term for output in fit.model.outputs for term in output.terms]
    named = [name for term in terms for name in term.variables]
    named += [name for output in fit.problem.outputs for name in output.family.columns]
    own = fit.problem.simulator.inputs
    extra = [name for name in named if name in fit.data.inputs and name not in own]
    return list(dict.fromkeys([*simulator.inputs, *extra]))


class Forecast:
    """For one output: new rows sorted into the missing, the idle and the live, and a predictor."""

    def __init__(
        self,
        fit: OutputFit,
        new: NewData,
        changes: dict[str, float] | None,
        draws: int | None,
        history: bool | None,
        workspace: Workspace,
    ) -> None:
        self.fit = fit
        self.problem = fit.whole.problem
        self.new = new
        self.workspace = workspace
        self.simulator = new.simulator or fit.simulator
        self.needed = needed_columns(fit.whole, self.simulator)
        self.size = 1.0
        if changes:
            workspace.notes.append(self.simulator.domain.note_on_moving)
            self.simulator, self.size = self.simulator.domain.moved(changes)
        self._check(new.table)
        self._sort_rows(new.table)
        predictor = fit.predictor(draws or self._usual_draws(), workspace)
        predictor = replace(predictor, simulator=self.simulator)
        if emulation := fit.whole.emulation:
            code = emulation.code_for_new_rows(self.problem, predictor.output.code)
            predictor = predictor.with_code(code)
        layout, self.predictor = new_groups.with_new_groups(self.problem, predictor, new.table)
        if len(self.live):
            self._prepare(layout, history, is_elsewhere=bool(changes))
        self._warn_of_the_fit()

    def _sort_rows(self, table: pd.DataFrame) -> None:
        """`known` marks the rows that get a prediction, and `live` those that are not idle."""
        domain = self.simulator.domain
        self.known = np.isfinite(table[self.needed].to_numpy(float)).all(axis=1)
        for column in (*self.problem.layout.columns, *self.simulator.labels):
            self.known &= table[labels_of(column)].notna().to_numpy()
        order = np.argsort(table.index, kind="stable") if has_time(table) else np.arange(len(table))
        whole = order[self.known[order]]
        if not len(whole):
            raise InputError("No row of the new data has all the inputs. Check its columns.")
        self.live = whole[domain.is_active(self.simulator.prepare(table.iloc[whole]))]
        if has_time(table) and not self.known.all():
            self.known[~self.known] = domain.is_idle(table.index[~self.known])

    def _usual_draws(self) -> int | None:
        if (emulation := self.fit.whole.emulation) and emulation.usual_draws:
            return emulation.usual_draws
        is_diagonal = self.fit.output.is_diagonal
        if len(self.live) > _MANY_ROWS and (self.simulator.is_series or not is_diagonal):
            return 32
        if is_diagonal and new_groups.has_new_groups(self.problem.layout, self.new.table):
            return new_groups.DRAWS
        return None

    def _prepare(self, layout: Layout, history: bool | None, is_elsewhere: bool) -> None:
        fit, simulator = self.fit, self.simulator
        inputs = self._with_known_sd(self.new.table.iloc[self.live])
        if simulator.is_series:
            inputs = past.joined(self.problem, inputs, self.new.warm_up, history, self.workspace)
            layout.require_whole_series(inputs, "as its calibration found")
        wanted = np.arange(len(inputs) - len(self.live), len(inputs))
        outputs = np.full(len(wanted), fit.problem.number) if fit.problem.suffix else None
        prepared = Prepared.of(simulator, inputs, wanted, outputs, layout)
        self._wanted = NewRows(fit.problem, fit.whole.draws, self.predictor, inputs, wanted)
        if fit.whole.emulation:
            self.predictor = fit.whole.emulation.covering(self._wanted)
        self.rows = self.predictor.rows(prepared)
        for term in fit.output.terms if is_elsewhere else ():
            self.rows.sites[term.name] = term.elsewhere(self.rows.sites[term.name])
        limits = prepared.ceilings(self.predictor.theta)
        self.ceiling = Ceiling(np.minimum(limits, simulator.domain.highest_output))
        self._warn_outside_range(prepared)

    def warn(self, message: str) -> None:
        self.workspace.warn(Topic.PREDICTION, message)

    def _check(self, table: pd.DataFrame) -> None:
        absent = [name for name in self.needed if name not in table]
        for column in self.problem.layout.columns:
            if labels_of(column) not in table:
                raise InputError(
                    f"The new data has no column '{column}' to tell its groups. For a group that "
                    "was not calibrated, give any new label."
                )
        absent += [name for name in self.simulator.labels if labels_of(name) not in table]
        if absent:
            raise InputError(f"The new data has no column {shortlist(map(repr, absent))}.")
        if (self.fit.output.markov or self.simulator.domain.needs_time) and not has_time(table):
            raise InputError("This model needs time stamps, in a column 'time' or the index.")

    def _with_known_sd(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.fit.problem.noise.covariance is not None:
            self.workspace.notes.append(
                "New rows are outside noise.covariance, so their errors are taken as independent, "
                "with its mean variance."
            )
        if (column := self.fit.problem.noise.sd_column) is None:
            return table
        known = table.reindex(columns=[column])[column].abs()
        typical = float((self.fit.data.table[column] ** 2).mean() ** 0.5)
        if not (known > 0).all():
            self.warn(f"Rows without '{column}' use the calibration's typical sd, {typical:.4g}.")
        return table.assign(**{column: known.where(known > 0, typical)})

    def _warn_outside_range(self, prepared: Prepared) -> None:
        calibrated, old, new = self.fit.data.inputs, self.fit.simulator, prepared.table
        shared = [name for name in self.needed if name in calibrated]
        pairs = {name: (calibrated[name], new[name]) for name in shared}
        if old.inputs != self.simulator.inputs:
            self.warn(
                f"The model was calibrated on {', '.join(old.inputs)} but predicts from "
                f"{', '.join(self.simulator.inputs)}. Bias between the two is not in the interval."
            )
            before, after = self.fit.problem.prepared.coordinates, prepared.coordinates
            pairs |= {name: (before[name], after[name]) for name in before if name in after}
        for name, (known, values) in pairs.items():
            low, high = known.min(), known.max()
            margin = _RANGE_MARGIN * (high - low)
            if outside := int(((values < low - margin) | (values > high + margin)).sum()):
                self.warn(
                    f"{name} is outside the calibrated range, {low:.4g} to {high:.4g}, in "
                    f"{outside} of {len(values)} rows. The model extrapolates there."
                )

    def _warn_of_the_fit(self) -> None:
        if not self.fit.whole.summary["converged"]:
            self.warn("The calibration did not converge, so these intervals are doubtful.")
        for drift in self.fit.output.markov[:1]:
            if drift.lacks_labels(self.new.table):
                self.warn(
                    "Each series has a drift of its own, but the new data does not say which "
                    "series its rows are of. They are predicted as one new series. Add the column "
                    "that labelled the calibration's."
                )
        if self.simulator.is_series and "rows" not in self.fit.whole.summary:
            self.warn(
                "This is a series code, but its calibration took its rows to be independent. If "
                "any rows were dropped, θ is wrong. Calibrate again."
            )
        own, new = self.fit.data.step_seconds, self.new.step_seconds
        if self.simulator.domain.needs_time and own and new and not 0.6 < new / own < 1.6:
            self.warn(
                f"These rows are {new:g} s apart, but the noise was learnt on rows {own:g} s "
                "apart. Average one to the other's step (data.average)."
            )
        if missing := int((~self.known).sum()):
            self.warn(f"{missing} rows have a missing input and are left without a prediction.")

    def _placed(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """With the columns that tell which row is which: an axis, a key, or a stamp's group."""
        new, groups = self.new.table, self.problem.layout.columns
        labels = [*self.simulator.labels, *(groups if has_time(new) else ())]
        places = {name: new[name] for name in self.simulator.axes}
        places |= {name: new[labels_of(name)] for name in labels}
        for name, column in places.items():
            is_taken = name in (*predictions, "observed", "censored", "output", "period")
            predictions.insert(0, f"{name}_key" if is_taken else name, column.array)
        return predictions

    def of_rows(self) -> pd.DataFrame:
        """One row for each new row, in their order: a new measurement, noise included."""
        names = ["mean", "sd", *QUANTILES]
        values = np.where(self.known[:, None], np.zeros(len(names)), np.nan)
        done = 0
        for mixture in self.predictor.measurements(self.rows) if len(self.live) else ():
            if not np.isfinite(mixture.latent).all():
                raise InputError("The simulator gives NaN at some of the new inputs. Check them.")
            family, count = self.fit.problem.family, mixture.latent.shape[1]
            if (family.scale.to_data(mixture.latent) <= family.lowest_output).any():
                self.warn(
                    f"The simulator's {self.fit.data.name} is not above zero at some new rows, "
                    f"which {family.name} noise needs. It is taken as zero there."
                )
            rows = np.arange(done, done + count)
            values[self.live[rows]] = self.size * self.ceiling.described(
                mixture, rows, [*QUANTILES.values()]
            )
            done += count
            self.workspace.progress.update(done / len(self.live), f"{done} rows")
        values = np.maximum(values, self.simulator.domain.lowest_output)
        table = self._placed(pd.DataFrame(values, index=self.new.table.index, columns=names))
        measured = {"observed": self.new.observed, "censored": self.new.sides}
        return table.assign(**{name: own for name, own in measured.items() if own is not None})

    def of_other_output(self, output: str) -> pd.DataFrame:
        """The code's own value of an `output` that was never measured, and so has no noise."""
        assert self.fit.whole.emulation is not None
        mixture = NormalMixture.of(*self.fit.whole.emulation.unmeasured(self._wanted, output))
        columns = [mixture.mean(), mixture.sd(), *map(mixture.quantile, QUANTILES.values())]
        values = np.full((len(self.known), len(columns)), np.nan)
        values[self.live] = np.column_stack(columns)
        self.workspace.notes.append(
            f"{output} was not measured, so its interval holds no noise and no discrepancy."
        )
        return self._placed(pd.DataFrame(values, self.new.table.index, ["mean", "sd", *QUANTILES]))
