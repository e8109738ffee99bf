"""Predictions of one output at new rows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcal.analysis import new_groups
from jaxcal.analysis.ceiling import Ceiling
from jaxcal.analysis.scenario import is_costly
from jaxcal.analysis.situation import Situation
from jaxcal.arrays import Floats, Indices, length
from jaxcal.data import has_time, labels_of, sides_of
from jaxcal.emulation.base import NewRows
from jaxcal.emulation.new_rows import require_proven
from jaxcal.errors import InputError
from jaxcal.fit import OutputFit
from jaxcal.model.codes.again import RunAgain
from jaxcal.model.codes.direct import direct_code
from jaxcal.model.layout import Layout
from jaxcal.model.mixture import NormalMixture
from jaxcal.model.predictor import Predictor
from jaxcal.model.rows import Prepared

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

_RANGE_MARGIN = 0.03
_MANY_ROWS = 20_000
_NO_ERROR = 1e-9  # of a typical sd: it stands for zero, by which a mixture cannot divide


def usual_draws(situation: Situation, fit: OutputFit) -> int | None:
    """To average a prediction over, if these rows want another number than the fit's own."""
    is_diagonal = fit.output.is_diagonal
    if len(situation.live) > _MANY_ROWS and (situation.simulator.is_series or not is_diagonal):
        return 32
    if is_diagonal and new_groups.has_new_groups(fit.whole.problem.layout, situation.new.table):
        return new_groups.DRAWS
    return None


class Forecast:
    """One output in a situation, over the `chosen` posterior draws. If it is to `compare`, it
    takes any measurements of that output from the new rows."""

    def __init__(
        self, fit: OutputFit, situation: Situation, chosen: Indices, compare: bool = False
    ) -> None:
        self.fit = fit
        self.situation = situation
        self.problem = fit.whole.problem
        self.new = situation.new
        self.known = situation.known
        self.live = situation.live
        self.simulator = situation.simulator
        self.size = situation.scenario.size
        self.workspace = situation.workspace
        self.warn = situation.warn
        self.observed: Floats | None = None
        self.sides: Floats | None = None  # of the observations, if any is censored
        table, name = self.new.table, fit.data.name
        if compare and name in table:
            self.observed = table[name].to_numpy()
            if sides_of(name) in table:
                self.sides = np.sign(table[sides_of(name)].fillna(0).to_numpy())
        predictor = fit.predictor_at(chosen, self.workspace)
        predictor = replace(predictor, simulator=self.simulator, calibrated=fit.simulator)
        layout, self.predictor = new_groups.with_new_groups(self.problem, predictor, table)
        if len(self.live):
            self._prepare(layout)

    @property
    def uncensored(self) -> Floats | None:
        """The observations, with those that are only limits missing."""
        if self.observed is None or self.sides is None:
            return self.observed
        return np.where(self.sides == 0, self.observed, np.nan)

    @property
    def output_numbers(self) -> Indices | None:
        """For each live row, if the simulator has several outputs."""
        problem = self.fit.problem
        return np.full(len(self.live), problem.number) if problem.suffix else None

    def _running_the_code(self, layout: Layout) -> Predictor:
        predictor, fit = self.predictor, self.fit.whole
        is_new_code = self.situation.scenario.is_new_code
        if is_costly(fit):
            self.workspace.planned_runs = length(predictor.theta)
            self.workspace.notes.append(
                f"These inputs take the code's runs at {length(predictor.theta)} values of θ from "
                "the posterior."
            )
        problem = replace(self.problem, given_layout=layout)
        if not is_new_code:
            if fit.emulation is None:
                return predictor.with_code(direct_code(problem))
            if known := fit.emulation.known_run(self.problem, predictor.reference):
                require_proven(known, self.problem, self.workspace)
        direct = direct_code(replace(problem, simulator=self.simulator))
        calibrated = predictor.output
        return predictor.with_code(RunAgain.of(direct, calibrated.code, calibrated.rows))

    def _prepare(self, layout: Layout) -> None:
        fit, simulator, situation = self.fit, self.simulator, self.situation
        inputs = self._with_known_sd(situation.inputs)
        prepared = Prepared.of(simulator, inputs, situation.wanted, self.output_numbers, layout)
        self._wanted = NewRows(
            fit.problem, fit.whole.draws, self.predictor, inputs, situation.wanted
        )
        if fit.whole.emulation and not situation.needs_runs(fit):
            self.predictor = fit.whole.emulation.covering(self._wanted)
        else:
            self.predictor = self._running_the_code(layout)
        self.rows = self.predictor.rows(prepared)
        for term in fit.output.terms if situation.scenario.is_elsewhere else ():
            self.rows.sites[term.name] = term.elsewhere(self.rows.sites[term.name])
        limits = prepared.ceilings(self.predictor.theta)
        self.ceiling = Ceiling(np.minimum(limits, simulator.domain.highest_output))
        self._warn_outside_range(prepared)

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
        if known.iloc[self.situation.wanted].isna().any():
            self.warn(f"Rows without '{column}' use the calibration's typical sd, {typical:.4g}.")
        if (known.iloc[self.situation.wanted] == 0).any():
            self.workspace.notes.append(f"Rows whose '{column}' is zero have no such error.")
        return table.assign(**{column: known.fillna(typical).clip(_NO_ERROR * typical).to_numpy()})

    def _warn_outside_range(self, prepared: Prepared) -> None:
        calibrated, old, new = self.fit.data.inputs, self.fit.simulator, prepared.table
        shared = [name for name in self.situation.needed if name in calibrated]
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
        measured = {"observed": self.observed, "censored": self.sides}
        return table.assign(**{name: own for name, own in measured.items() if own is not None})

    def of_other_output(self, output: str) -> pd.DataFrame:
        """The code's own value of an `output` that was never measured, and so has no noise."""
        assert self.fit.whole.emulation is not None
        if self.situation.scenario.is_new_code:
            raise InputError("A scenario cannot change the simulator for an output not measured.")
        mixture = NormalMixture.of(*self.fit.whole.emulation.unmeasured(self._wanted, output))
        columns = [mixture.mean(), mixture.sd(), *map(mixture.quantile, QUANTILES.values())]
        values = np.full((len(self.known), len(columns)), np.nan)
        values[self.live] = np.column_stack(columns)
        self.workspace.notes.append(
            f"{output} was not measured, so its interval holds no noise and no discrepancy."
        )
        return self._placed(pd.DataFrame(values, self.new.table.index, ["mean", "sd", *QUANTILES]))
