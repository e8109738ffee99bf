"""Predictions at new rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcal.analysis import history as past
from jaxcal.analysis import new_groups, unmeasured
from jaxcal.arrays import Floats, Indices
from jaxcal.calibration.fit import Fit
from jaxcal.data import has_time, labels_of
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.model import ceilings
from jaxcal.model.families import TINY
from jaxcal.model.mixture import Mixture
from jaxcal.model.rows import Prepared
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

_RANGE_MARGIN = 0.03
_ROUNDED_COUNT = 1e-3  # a solver's zero can fall this far below it
_MANY_ROWS = 20_000


@dataclass(frozen=True)
class NewData:
    table: pd.DataFrame  # inputs may be missing
    observed: Floats | None = None
    step_seconds: float | None = None
    simulator: Simulator | None = None  # if these rows need another than the fit's
    warm_up: pd.DataFrame | None = None  # earlier rows, for a series code to run through


def needed_columns(fit: Fit, simulator: Simulator) -> list[str]:
    named = [name for term in fit.model.terms for name in term.variables]
    own = fit.problem.simulator.inputs
    extra = [name for name in named if name in fit.data.inputs and name not in own]
    return list(dict.fromkeys([*simulator.inputs, *extra]))


class Forecast:
    """For one output: new rows sorted into the missing, the idle and the live, and a predictor."""

    def __init__(
        self,
        fit: Fit,
        new: NewData,
        plant: dict[str, float] | None,
        draws: int | None,
        history: bool | None,
        workspace: Workspace,
    ) -> None:
        self.fit, self.new, self.workspace = fit, new, workspace
        table, self.size = new.table, 1.0
        self.simulator = simulator = new.simulator or fit.problem.simulator
        if plant:
            self.simulator, self.size = simulator.domain.moved(plant)
            workspace.notes.append(
                "Another plant: θ, the discrepancy and the size of the noise are carried over, "
                "scaled by size. The present soiling and drift are not. Differences in modules, "
                "mounting, shading and climate are not in the interval."
            )
        self._check(table)
        self.known = np.isfinite(table[needed_columns(fit, simulator)].to_numpy(float)).all(axis=1)
        for column in (*fit.problem.layout.columns, *simulator.labels):
            self.known &= table[labels_of(column)].notna().to_numpy()
        order = np.argsort(table.index, kind="stable") if has_time(table) else np.arange(len(table))
        self.live = order[self.known[order]]
        if not len(self.live):
            raise InputError("No row of the new data has all the inputs. Check its columns.")
        domain = self.simulator.domain
        self.live = self.live[domain.is_active(self.simulator.prepare(table.iloc[self.live]))]
        if has_time(table) and not self.known.all():
            self.known[~self.known] = domain.is_idle(table.index[~self.known])
        many = len(self.live) > _MANY_ROWS and (simulator.is_series or not fit.model.is_diagonal)
        is_new = new_groups.has_new_groups(fit.problem.layout, table) and fit.model.is_diagonal
        usual = 32 if many else new_groups.DRAWS if is_new else None
        predictor = replace(fit.predictor(draws or usual, workspace), simulator=self.simulator)
        layout, self.predictor = new_groups.with_new_groups(fit.problem, predictor, table)
        if len(self.live):
            inputs = self._with_known_sd(table.iloc[self.live])
            if simulator.is_series:
                inputs = past.joined(fit.problem, inputs, new.warm_up, history, workspace)
                layout.require_whole_series(inputs, "as its calibration found")
            wanted = np.arange(len(inputs) - len(self.live), len(inputs))
            outputs = np.full(len(wanted), fit.data.outputs[0]) if len(fit.data.names) > 1 else None
            prepared = Prepared.of(self.simulator, inputs, wanted, outputs, layout)
            self._simulated = inputs, wanted
            if fit.problem.has_whole_runs:
                self.predictor = unmeasured.extended(fit, self.predictor, inputs, wanted)
            self.rows = self.predictor.rows(prepared)
            for term in fit.model.terms if plant else ():
                self.rows.sites[term.name] = term.elsewhere(self.rows.sites[term.name])
            self.ceilings = np.full((1, 1), self.simulator.domain.highest_output)
            if name := self.simulator.domain.roles.get("ceiling"):
                limits = layout.packed(self.predictor.theta)[name]
                limits = ceilings.at_rows(limits.reshape(len(limits), -1), prepared)
                self.ceilings = np.minimum(self.ceilings, limits)
            self._warn_outside_range(prepared)
        self._warn_of_the_fit()

    def warn(self, message: str) -> None:
        self.workspace.warn(Topic.PREDICTION, message)

    def _check(self, table: pd.DataFrame) -> None:
        absent = [name for name in needed_columns(self.fit, self.simulator) if name not in table]
        for column in self.fit.problem.layout.columns:
            if labels_of(column) not in table:
                raise InputError(
                    f"The new data has no column '{column}' to tell its groups. For a group that "
                    "was not calibrated, give any new label."
                )
        absent += [name for name in self.simulator.labels if labels_of(name) not in table]
        if absent:
            raise InputError(f"The new data has no column {shortlist(map(repr, absent))}.")
        if (self.fit.model.markov or self.simulator.domain.needs_time) and not has_time(table):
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
        calibrated, old, new = self.fit.data.inputs, self.fit.problem.simulator, prepared.table
        shared = [name for name in needed_columns(self.fit, self.simulator) if name in calibrated]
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
        if not self.fit.summary["converged"]:
            self.warn("The calibration did not converge, so these intervals are doubtful.")
        for drift in self.fit.model.markov[:1]:
            if drift.lacks_labels(self.new.table):
                self.warn(
                    "Each series has a drift of its own, but the new data does not say which "
                    "series its rows are of. They are predicted as one new series. Add the column "
                    "that labelled the calibration's."
                )
        if self.simulator.is_series and "rows" not in self.fit.summary:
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

    def ceilings_at(self, rows: Indices) -> Floats:
        """Draw × row, or less where they are all the same; `rows` count among the live ones."""
        return (
            np.take(self.ceilings, rows, axis=1, mode="clip")
            if self.ceilings.shape[1] > 1
            else self.ceilings
        )

    def _described(self, mixture: Mixture, rows: Indices) -> Floats:
        """Row × (mean, sd, quantiles). A ceiling cuts each of them off."""
        levels, limits = list(QUANTILES.values()), self.ceilings_at(rows)
        mean, sd, quantiles = (
            mixture.mean(),
            mixture.sd(),
            np.array(list(map(mixture.quantile, levels))),
        )
        if np.isfinite(limits).all():
            cut = np.minimum(quantiles, np.quantile(limits, levels, axis=0))
            mean = np.minimum(mixture.moments()[0], limits).mean(axis=0)
            sd, quantiles = sd * np.ptp(cut, axis=0) / (np.ptp(quantiles, axis=0) + 1e-300), cut
        return np.column_stack([mean, sd, *quantiles])

    def _placed(self, predictions: pd.DataFrame) -> pd.DataFrame:
        """With the columns that tell which row is which: an axis, a key, or a stamp's group."""
        new, groups = self.new.table, self.fit.problem.layout.columns
        labels = [*self.simulator.labels, *(groups if has_time(new) else ())]
        places = {name: new[name] for name in self.simulator.axes}
        places |= {name: new[labels_of(name)] for name in labels}
        for name, column in places.items():
            is_taken = name in (*predictions, "observed", "output", "period")
            predictions.insert(0, f"{name}_key" if is_taken else name, column.array)
        return predictions

    def of_rows(self) -> pd.DataFrame:
        """One row for each new row, in their order: a new measurement, noise included."""
        names = ["mean", "sd", *QUANTILES]
        values = np.where(self.known[:, None], np.zeros(len(names)), np.nan)
        done = 0
        for means, variances in self.predictor.of_rows(self.rows) if len(self.live) else ():
            if not np.isfinite(means).all():
                raise InputError("The simulator gives NaN at some of the new inputs. Check them.")
            mixture, count = self.predictor.mixture(means, variances), means.shape[1]
            family = self.fit.model.family
            if (family.is_log and (family.inverse(means) <= 2 * TINY).any()) or (
                family.is_count and (means < -_ROUNDED_COUNT).any()
            ):
                self.warn(
                    f"The simulator's {self.fit.data.name} is not above zero at some new rows, "
                    f"which {family.name} noise needs. It is taken as zero there."
                )
            rows = np.arange(done, done + count)
            values[self.live[rows]] = self.size * self._described(mixture, rows)
            done += count
            self.workspace.progress.update(done / len(self.live), f"{done} rows")
        values = np.maximum(values, self.simulator.domain.lowest_output)
        table = self._placed(pd.DataFrame(values, index=self.new.table.index, columns=names))
        return table if self.new.observed is None else table.assign(observed=self.new.observed)

    def of_other_output(self, output: str) -> pd.DataFrame:
        """The code's own value of an `output` that was never measured, and so has no noise."""
        found = unmeasured.other_output(self.fit, self.predictor, *self._simulated, output)
        mixture = Mixture.even(*found)
        columns = [mixture.mean(), mixture.sd(), *map(mixture.quantile, QUANTILES.values())]
        values = np.full((len(self.known), len(columns)), np.nan)
        values[self.live] = np.column_stack(columns)
        self.workspace.notes.append(
            f"{output} was not measured, so its interval holds no noise and no discrepancy."
        )
        return self._placed(pd.DataFrame(values, self.new.table.index, ["mean", "sd", *QUANTILES]))
