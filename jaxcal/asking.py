"""From a fit and new rows, in a table or in files, to paths, quantities and their worth."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.analysis.situation import Situation
from jaxcal.data import has_time, label_columns, visible
from jaxcal.datasets.new_data import other_columns
from jaxcal.errors import InputError, Topic, suggestion
from jaxcal.fit import Fit
from jaxcal.forecasting import Request, by_output, remarks, situation_at
from jaxcal.questions.draws import chosen_draws, usual_paths
from jaxcal.questions.names import label_name
from jaxcal.questions.paths import as_dataset, paths_in
from jaxcal.questions.quantities import Drawn, Quantity, Questions, described, finite
from jaxcal.questions.worth import worth_of
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.base import checked_argument
from jaxcal.settings.data import Selection
from jaxcal.settings.questions import as_quantities

if TYPE_CHECKING:
    import xarray as xr

SAMPLED_PATHS = 1000
_WORTH_PATHS = 4000  # give a share to about 0.01
_FEWEST_WORTH_PATHS = 200


class Asker(NamedTuple):
    """`reading` says how the calibration's own file was read."""

    fit: Fit
    reading: dict[str, Any]
    request: Request
    workspace: Workspace

    def _situation(self, x: Any, is_changed: bool = True) -> Situation:
        request = self.request if is_changed else self.request._replace(changes=None)
        return situation_at(self.fit, self.reading, x, request, self.workspace)[0]

    def _paths(self, usual: int) -> int:
        return usual if self.request.draws is None else self.request.draws

    def _named(self, quantities: Any) -> dict[str, Quantity]:
        """A name alone stands for the calibration's quantity of that name, and None for all."""
        stored = self.fit.summary.get("quantities", {})
        known = {name: own["expression"] for name, own in stored.items() if own["expression"]}
        quantities = known if quantities is None else quantities
        given = checked_argument("quantities", as_quantities, quantities)
        if not given:
            raise InputError('quantities: name at least one, as in {"peak": "max(y)"}.')
        bare = [name for name, quantity in given.items() if quantity == name]
        return given | {name: known[name] for name in bare if name in known}

    def _questions(self, quantities: Mapping[str, Quantity], situation: Situation) -> Questions:
        questions = Questions.about(quantities, situation)
        self.workspace.warn(Topic.PREDICTION, *questions.warnings(situation.new.step_seconds))
        return questions

    def sample(self, x: Any, noise: bool) -> "xr.Dataset":
        situation, names = self._situation(x), self.fit.data.names
        paths = self._paths(SAMPLED_PATHS)
        draws = chosen_draws([situation], names, paths, self.request.max_runs, is_paired=True)
        dataset = as_dataset(paths_in(situation, names, draws, noise), situation)
        return dataset.assign_attrs(remarks(self.workspace))

    def quantities(self, x: Any, quantities: Any, baseline: Any = None) -> pd.DataFrame:
        named = self._named(quantities)
        situations = [self._situation(x)]
        if baseline is not None:
            situations.append(self._situation(baseline, is_changed=False))
        questions = [self._questions(named, situation) for situation in situations]
        paths = self._paths(usual_paths(situations))
        draws = chosen_draws(situations, questions[0].outputs, paths, self.request.max_runs)
        found = questions[0].drawn(situations[0], draws)
        if baseline is not None:
            for name, before in questions[1].drawn(situations[1], draws).items():
                found[name] = Drawn(found[name].values - before.values, False, before.draws)
        table = described(self.fit, found, self.workspace)
        table.attrs |= remarks(self.workspace)
        return table

    def _candidate_rows(self, given: Any, situation: Situation) -> pd.DataFrame:
        table = situation.new.table
        if isinstance(given, pd.DataFrame | Mapping):
            columns = (
                given if isinstance(given, pd.DataFrame) else {k: np.ravel(given[k]) for k in given}
            )
            if len(rows := pd.DataFrame(columns)) == len(table):
                return rows
        rows = visible(table).drop(columns=list(self.fit.data.names), errors="ignore")
        labels = {label_name(own, self.fit.data): table[own] for own in label_columns(table)}
        rows = rows.assign(**{name: own.array for name, own in labels.items()})
        if has_time(rows):
            return rows
        rows = rows.reset_index(drop=True)
        if isinstance(given, str | os.PathLike) and Path(given).is_file():
            selection = self.request.selection or Selection()
            others = other_columns(Path(given), list(rows), self.reading, selection)
            rows = pd.concat([others, rows], axis=1) if len(others) == len(rows) else rows
        return rows

    def _offered(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A line for each candidate and output, unless a column `output` says which each is of."""
        names = [output.data.name for output in self.fit.outputs]
        if len(names) == 1 or "output" not in rows:
            numbered = rows.assign(_row=np.arange(len(rows)))
            return by_output(self.fit, [numbered.copy() for _ in names])
        for name in set(rows["output"]) - set(names):
            raise InputError(
                f"candidates: there is no output '{name}'. {suggestion(str(name), names)}"
            )
        return rows.assign(_row=np.arange(len(rows)))

    def worth(self, candidates: Any, x: Any, quantity: Any, best: int) -> pd.DataFrame:
        if not isinstance(best, int | np.integer) or best < 0:
            raise InputError(f"best must be a whole number, zero or more, not {best!r}.")
        if (paths := self._paths(_WORTH_PATHS)) < _FEWEST_WORTH_PATHS:
            raise InputError(f"draws: a share needs at least {_FEWEST_WORTH_PATHS}, not {paths}.")
        named = self._named(quantity)
        if len(named) > 1:
            raise InputError("worth takes one quantity at a time.")
        asked, offered = self._situation(x), self._situation(candidates, is_changed=False)
        questions = self._questions(named, asked)
        table = self._offered(self._candidate_rows(candidates, offered))
        is_several = len(self.fit.outputs) > 1
        outputs = table["output"].tolist() if is_several else [self.fit.data.name] * len(table)
        wanted = {*outputs, *questions.outputs}
        draws = chosen_draws([asked, offered], wanted, paths, self.request.max_runs)

        ((name, drawn),) = questions.drawn(asked, draws, is_joint=True).items()
        simulated = paths_in(offered, set(outputs), draws, noise=True).outputs
        rows = table.pop("_row").to_numpy()
        measured = np.column_stack(
            [simulated[own][:, row] for own, row in zip(outputs, rows, strict=True)]
        )
        usable = np.flatnonzero(offered.known[rows])
        measured = measured[:, usable]
        is_kept = finite(name, drawn, self.workspace) & np.isfinite(measured).all(axis=1)
        values = drawn.values[is_kept]
        if len(values) < _FEWEST_WORTH_PATHS // 2:
            raise InputError(f"Only {len(values)} paths are whole, which is too few for a share.")
        if np.ptp(values) <= 1e-12 * abs(values).max():
            raise InputError(
                f"{name} is {values[0]:g} in every path, so no measurement can narrow it. If it is "
                "a comparison, ask about the number that it compares."
            )
        found = worth_of(values, measured[is_kept], draws.origins[is_kept], best)

        columns = np.full((3, len(table)), np.nan)
        columns[0, usable] = found.alone
        columns[1:, usable[found.picks]] = np.arange(1, len(found.picks) + 1), found.together
        table = table.assign(
            variance_reduction=columns[0], pick=pd.array(columns[1], "Int64"), together=columns[2]
        )
        table.attrs = {"quantity": name, "sd": float(values.std())} | remarks(self.workspace)
        return table
