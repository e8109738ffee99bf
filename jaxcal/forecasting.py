"""From a fit and new rows, in a table or in files, to predictions and totals."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.analysis.conditions import ignored_changes
from jaxcal.analysis.forecast import Forecast, NewData, needed_columns
from jaxcal.analysis.totals import totals
from jaxcal.data import has_time, sides_of, wanted_labels
from jaxcal.datasets.new_data import read_new
from jaxcal.datasets.resampling import over_years
from jaxcal.emulation.base import KEEPS_NO_OTHER_OUTPUT
from jaxcal.errors import InputError, Topic
from jaxcal.fit import Fit
from jaxcal.io.frames import as_table
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.data import Selection, flag_columns

_MOST_YEARS = 60


class Request(NamedTuple):
    """The options of `Result.predict` and `Result.totals`, and how to read any files."""

    plant: Mapping[str, float] | None = None
    draws: int | None = None
    history: bool | None = None
    observed: bool = True
    selection: Selection | None = None
    output: str | None = None
    years: int | Sequence[int] | None = None


def by_output(fit: Fit, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """The tables of the outputs, one after another. If there are several, a column names them."""
    if len(tables) > 1:
        for name, table in zip(fit.data.names, tables, strict=True):
            table.insert(0, "output", name)
    return pd.concat(tables, ignore_index="period" in tables[0])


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


def forecaster(
    fit: Fit, reading: dict[str, Any], x: Any, request: Request, workspace: Workspace
) -> Callable[[str | None], pd.DataFrame]:
    """A function from a period to its totals, or from None to the rows' predictions.

    `reading` says how the calibration's own file was read.
    """
    plant, draws, history, observed, selection, output, years = request
    changes, simulator = dict(plant or {}), fit.problem.simulator
    if draws is not None and draws < 1:
        raise InputError(f"draws must be at least 1, not {draws}.")
    if output is not None and fit.problem.emulator is None:
        raise InputError(KEEPS_NO_OTHER_OUTPUT)
    if isinstance(x, str | os.PathLike | list | tuple):
        paths = [Path(path) for path in (x if isinstance(x, list | tuple) else [x])]
        table = read_new(paths, fit, reading, selection or Selection(), changes)
    else:
        labels = wanted_labels(fit.data.series, (*fit.problem.layout.columns, *simulator.labels))
        flags = flag_columns(reading.get("censored"), fit.data.names)
        table = as_table(x, simulator.domain.needs_zone, labels, simulator.gives_tables, flags)
    if years is not None:
        over_years(table, _calendar_years(fit, years))
        observed = False
    own_simulator, table = simulator.domain.for_prediction(table, fit.data.names[0])
    workspace.warn(Topic.DATA, *table.warnings)
    if simulator.is_series:
        table.require(needed_columns(fit, simulator))
    values = table.values.mask(table.missing())
    step, forecasts = table.step_seconds or fit.data.step_seconds, []
    for part in fit.outputs[: 1 if output else None]:
        is_measured = observed and part.data.name in values
        measured = values[part.data.name].to_numpy() if is_measured else None
        sides = None
        if is_measured and sides_of(part.data.name) in values:
            sides = np.sign(values[sides_of(part.data.name)].fillna(0).to_numpy())
        earlier = None if years else table.earlier
        new = NewData(values, measured, step, own_simulator, earlier, sides)
        forecasts.append(Forecast(part, new, changes, draws, history, workspace))
    workspace.warn(Topic.PREDICTION, *ignored_changes(fit, values))

    def answer(period: str | None) -> pd.DataFrame:
        if output is None:
            each = [
                own.of_rows() if period is None else totals(own, period, years is not None)
                for own in forecasts
            ]
        elif period is None:
            each = [forecasts[0].of_other_output(output)]
        else:
            raise InputError("An output that was not measured has no totals. Sum it in the code.")
        frame = by_output(fit, each)
        if period is None and table.to_centre:
            frame.index -= table.to_centre  # the file's own stamps
        frame.attrs = {"name": output or fit.data.name, "unit": "" if output else fit.data.unit}
        frame.attrs |= {
            "new_runs": workspace.effort.new_runs,
            "warnings": workspace.warnings,
            "notes": list(dict.fromkeys(workspace.notes)),
        }
        if len(each) > 1:
            frame.attrs["units"] = dict(zip(fit.data.names, fit.data.units, strict=True))
        return frame

    return answer
