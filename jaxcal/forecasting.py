"""From a fit and new rows, in a table or in files, to predictions and totals."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.analysis import novelty
from jaxcal.analysis.conditions import ignored_changes
from jaxcal.analysis.forecast import Forecast, usual_draws
from jaxcal.analysis.scenario import checked_changes, is_costly, scenario_of
from jaxcal.analysis.situation import NewData, Situation, needed_columns
from jaxcal.analysis.totals import totals
from jaxcal.arrays import Indices
from jaxcal.data import has_time, wanted_labels
from jaxcal.datasets.new_data import read_new
from jaxcal.datasets.resampling import over_years
from jaxcal.emulation.base import KEEPS_NO_OTHER_OUTPUT
from jaxcal.errors import InputError, Topic
from jaxcal.fit import Fit, OutputFit
from jaxcal.io.frames import as_table
from jaxcal.io.table import Table
from jaxcal.model.representative import representative
from jaxcal.questions.draws import chosen_draws, usual_paths
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Selection, flag_columns

_MOST_YEARS = 60


class Request(NamedTuple):
    """The options of a question to a `Result`."""

    changes: Mapping[str, Any] | None = None  # to the simulator's keys
    draws: int | None = None
    history: bool | None = None
    max_runs: int | None = None
    selection: Selection | None = None  # how to read any files
    observed: bool = True
    shares_runs: bool = False  # predictions make do with those that quantities take
    output: str | None = None
    years: int | Sequence[int] | None = None


def by_output(fit: Fit, tables: list[pd.DataFrame], keep_index: bool = True) -> pd.DataFrame:
    """The tables of the outputs, one after another. If there are several, a column names them."""
    if len(tables) > 1:
        for name, table in zip(fit.data.names, tables, strict=True):
            table.insert(0, "output", name)
    return pd.concat(tables, ignore_index=not keep_index)


def _calendar_years(fit: Fit, years: int | Sequence[int]) -> list[int]:
    if (
        isinstance(years, int | np.integer)
        and has_time(fit.data.inputs)
        and 0 < years <= _MOST_YEARS
    ):
        return [fit.data.inputs.index.max().year + 1 + number for number in range(years)]
    listed = sorted(set(np.atleast_1d(years).astype(int).tolist()))
    if not (0 < len(listed) <= _MOST_YEARS and listed[0] >= 1900 and listed[-1] <= 2200):
        raise InputError(f"years: give their number or the years themselves, up to {_MOST_YEARS}.")
    return listed


def remarks(workspace: Workspace) -> dict[str, Any]:
    """What every answer carries beside its numbers."""
    notes = list(dict.fromkeys(workspace.notes))
    return {"new_runs": workspace.effort.new_runs, "warnings": workspace.warnings, "notes": notes}


def situation_at(
    fit: Fit, reading: dict[str, Any], x: Any, request: Request, workspace: Workspace
) -> tuple[Situation, Table]:
    """With the table that was read. `reading` says how the calibration's own file was."""
    simulator = fit.problem.simulator
    changes = checked_changes(simulator, request.changes)
    if isinstance(x, str | os.PathLike | list | tuple):
        paths = [Path(path) for path in (x if isinstance(x, list | tuple) else [x])]
        table = read_new(paths, fit, reading, request.selection or Selection(), changes)
    else:
        labels = wanted_labels(fit.data.series, (*fit.problem.layout.columns, *simulator.labels))
        flags = flag_columns(reading.get("censored"), fit.data.names)
        table = as_table(x, simulator.domain.needs_zone, labels, simulator.gives_tables, flags)
    if request.years is not None:
        over_years(table, _calendar_years(fit, request.years))
    own_simulator, table = simulator.domain.for_prediction(table, fit.data.names[0])
    workspace.warn(Topic.DATA, *table.warnings)
    if simulator.is_series:
        table.require(needed_columns(fit, simulator))
    values = table.values.mask(table.missing())
    step = table.step_seconds or fit.data.step_seconds
    new = NewData(values, step, None if request.years else table.earlier, request.history)
    scenario = scenario_of(fit, own_simulator or simulator, changes, workspace)
    situation = Situation(fit, new, scenario, workspace)
    workspace.warn(Topic.PREDICTION, *ignored_changes(fit, values))
    return situation, table


def _chosen(situation: Situation, output: OutputFit, request: Request) -> Indices:
    """A costly code is run at the same few draws for every output, and for any quantities."""
    fit = situation.fit
    is_sparing = fit.emulation or situation.scenario.is_new_code or request.shares_runs
    if request.max_runs is None and not (
        is_sparing and is_costly(fit) and situation.needs_runs(output)
    ):
        return output.chosen(request.draws or usual_draws(situation, output))
    if request.draws and request.max_runs is None and not request.shares_runs:
        return representative(fit.flat_draws, request.draws)
    paths = request.draws or usual_paths([situation])
    return chosen_draws([situation], fit.data.names, paths, request.max_runs).chosen


def forecaster(
    fit: Fit, reading: dict[str, Any], x: Any, request: Request, workspace: Workspace
) -> Callable[[str | None], pd.DataFrame]:
    """A function from a period to its totals, or from None to the rows' predictions."""
    output, is_lifetime = request.output, request.years is not None
    if request.draws is not None and request.draws < 1:
        raise InputError(f"draws must be at least 1, not {request.draws}.")
    if output is not None and fit.problem.emulator is None:
        raise InputError(KEEPS_NO_OTHER_OUTPUT)
    situation, table = situation_at(fit, reading, x, request, workspace)
    compare = request.observed and not is_lifetime
    forecasts = [
        Forecast(part, situation, _chosen(situation, part, request), compare)
        for part in fit.outputs[: 1 if output else None]
    ]
    if situation.scenario.is_new_code and len(situation.live):
        workspace.warn(Topic.PREDICTION, *novelty.warnings(forecasts))

    def answer(period: str | None) -> pd.DataFrame:
        if output is None:
            each = [
                own.of_rows() if period is None else totals(own, period, is_lifetime)
                for own in forecasts
            ]
        elif period is None:
            each = [forecasts[0].of_other_output(output)]
        else:
            raise InputError("An output that was not measured has no totals. Sum it in the code.")
        frame = by_output(fit, each, keep_index=period is None)
        if period is None and table.to_centre:
            frame.index -= table.to_centre  # the file's own stamps
        frame.attrs = {"name": output or fit.data.name, "unit": "" if output else fit.data.unit}
        frame.attrs |= remarks(workspace)
        if len(each) > 1:
            frame.attrs["units"] = dict(zip(fit.data.names, fit.data.units, strict=True))
        return frame

    return answer
