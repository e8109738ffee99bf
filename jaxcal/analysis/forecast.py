"""Predictions at new rows."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxcal.arrays import Array
from jaxcal.calibration.fit import Fit
from jaxcal.errors import InputError, shortlist
from jaxcal.model.mixture import Mixture
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator, has_time

QUANTILES = {"q05": 0.05, "q50": 0.5, "q95": 0.95}

_RANGE_MARGIN = 0.03
_MANY_ROWS = 20_000
# Another plant shares none of this one's soiling or weather spells: its clock is moved far away.
_UNRELATED_DAYS = 1e5


@dataclass(frozen=True)
class NewData:
    table: pd.DataFrame  # inputs may be missing
    observed: Array | None = None
    step_seconds: float | None = None


def needed_columns(fit: Fit, simulator: Simulator) -> list[str]:
    encoder = fit.encoder
    axes = [name for part in (encoder.emulator, encoder.discrepancy) if part for name in part.names]
    extra = [
        name for name in axes if name in fit.data.table and name not in encoder.simulator.inputs
    ]
    return list(dict.fromkeys([*simulator.inputs, *extra]))


class Forecast:
    """New rows sorted into the missing, the idle and the live, with a predictor for the live."""

    def __init__(
        self,
        fit: Fit,
        new: NewData,
        plant: dict[str, float] | None,
        draws: int | None,
        workspace: Workspace,
    ) -> None:
        self.fit, self.new, self.workspace = fit, new, workspace
        table, self.size = new.table, 1.0
        self.simulator = simulator = fit.encoder.simulator.for_table(table)
        if plant:
            self.simulator, self.size = simulator.moved(plant)
            workspace.notes.append(
                "Another plant: θ, the discrepancy and the size of the noise are carried over, "
                "scaled by area. The present soiling and drift are not. Differences in modules, "
                "mounting, shading and climate are not in the interval."
            )
        self._check(table)
        self.known = np.isfinite(table[needed_columns(fit, simulator)].to_numpy(float)).all(axis=1)
        order = np.argsort(table.index, kind="stable") if has_time(table) else np.arange(len(table))
        self.live = order[self.known[order]]
        if not len(self.live):
            raise InputError("No row of the new data has all the inputs. Check its columns.")
        prepared = self.simulator.prepare(table.iloc[self.live])
        if (active := self.simulator.is_active(prepared)) is not None:
            self.live, prepared = self.live[active], {k: v[active] for k, v in prepared.items()}
        if has_time(table) and not self.known.all():
            self.known[~self.known] = self.simulator.is_idle(table.index[~self.known])
        many = len(self.live) > _MANY_ROWS and not fit.model.is_diagonal
        self.predictor = replace(
            fit.predictor(draws or (32 if many else None), workspace),
            encoder=fit.encoder.with_simulator(self.simulator),
        )
        if len(self.live):
            self.rows = self.predictor.rows(table.iloc[self.live], prepared)
            if plant and self.rows.days is not None:
                self.rows = self.rows._replace(days=self.rows.days + _UNRELATED_DAYS)
            self._fill_known_variance()
            self._warn_outside_range(prepared)
        self._warn_of_doubts()

    def _check(self, table: pd.DataFrame) -> None:
        absent = [name for name in needed_columns(self.fit, self.simulator) if name not in table]
        if absent:
            raise InputError(f"The new data has no column {shortlist(map(repr, absent))}.")
        if (self.fit.encoder.timed or self.simulator.needs_time) and not has_time(table):
            raise InputError("This model needs time stamps, in a column 'time' or the index.")

    def _fill_known_variance(self) -> None:
        column, known = self.fit.encoder.sd_column, self.rows.known_variance
        if column is not None and not (known > 0).all():
            typical = float(self.fit.model.rows.known_variance.mean())
            self.rows = self.rows._replace(known_variance=np.where(known > 0, known, typical))
            self.workspace.warn(
                f"Rows without '{column}' use the calibration's typical sd, {typical**0.5:.4g}."
            )

    def _warn_outside_range(self, prepared: dict[str, Array]) -> None:
        calibrated, old = self.fit.data.table, self.fit.encoder.simulator
        new = self.new.table.iloc[self.live]
        shared = [name for name in needed_columns(self.fit, self.simulator) if name in calibrated]
        pairs = {name: (calibrated[name], new[name]) for name in shared}
        if old.inputs != self.simulator.inputs:
            self.workspace.warn(
                f"The model was calibrated on {', '.join(old.inputs)} but predicts from "
                f"{', '.join(self.simulator.inputs)}. Bias between the two is not in the interval."
            )
            before, after = (
                old.coordinates(old.prepare(calibrated)),
                self.simulator.coordinates(prepared),
            )
            pairs |= {name: (before[name], after[name]) for name in before}
        for name, (known, values) in pairs.items():
            low, high = known.min(), known.max()
            margin = _RANGE_MARGIN * (high - low)
            if outside := int(((values < low - margin) | (values > high + margin)).sum()):
                self.workspace.warn(
                    f"{name} is outside the calibrated range, {low:.4g} to {high:.4g}, in "
                    f"{outside} of {len(values)} rows. The model extrapolates there."
                )

    def _warn_of_doubts(self) -> None:
        if not self.fit.summary["converged"]:
            self.workspace.warn(
                "The calibration did not converge, so these intervals are doubtful."
            )
        own, new = self.fit.data.step_seconds, self.new.step_seconds
        if self.simulator.needs_time and own and new and not 0.6 < new / own < 1.6:
            self.workspace.warn(
                f"These rows are {new:g} s apart, but the noise was learnt on rows {own:g} s "
                "apart. Average one to the other's step (data.average)."
            )
        if missing := int((~self.known).sum()):
            self.workspace.warn(
                f"{missing} rows have a missing input and are left without a prediction."
            )

    def of_rows(self) -> pd.DataFrame:
        """One row for each new row, in their order: a new measurement, noise included."""
        names = ["mean", "sd", *QUANTILES]
        values = np.where(self.known[:, None], np.zeros(len(names)), np.nan)
        done = 0
        for means, variances in self.predictor.of_rows(self.rows) if len(self.live) else ():
            if not np.isfinite(means).all():
                raise InputError("The simulator gives NaN at some of the new inputs. Check them.")
            mixture, count = Mixture.even(means, variances), means.shape[1]
            columns = [mixture.mean(), mixture.sd(), *map(mixture.quantile, QUANTILES.values())]
            values[self.live[done : done + count]] = self.size * np.column_stack(columns)
            done += count
            self.workspace.progress.update(done / len(self.live), f"{done} rows")
        values = np.maximum(values, self.simulator.lowest_output)
        table = pd.DataFrame(values, index=self.new.table.index, columns=names)
        return table if self.new.observed is None else table.assign(observed=self.new.observed)
