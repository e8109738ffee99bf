"""Where a series code starts when it predicts: afresh, or from the end of the calibration."""

import numpy as np
import pandas as pd

from jaxcal.data import SERIES, epoch_seconds, has_time, series_of
from jaxcal.errors import InputError, Topic, shortlist
from jaxcal.model.problem import Problem
from jaxcal.runtime.workspace import Workspace

_EVEN = 0.5  # a step may be off by this share of the usual one, as months and loggers are


def warn_of_uneven_steps(problem: Problem, inputs: pd.DataFrame, workspace: Workspace) -> None:
    """A series code that cannot tell the time takes every row for one step."""
    behaviour, step = problem.simulator.behaviour, problem.data.step_seconds
    if not (behaviour and not behaviour.knows_time and step and has_time(inputs)):
        return
    for rows in series_of(inputs).values():
        gaps = np.diff(epoch_seconds(inputs.index[rows]))
        if (uneven := abs(gaps / step - 1) > _EVEN).any():
            first = uneven.argmax()
            workspace.warn(
                Topic.DATA,
                f"The simulator takes each row for one step of {step:g} s, but {uneven.sum()} "
                f"steps differ: the first, after {inputs.index[rows[first]].isoformat()}, is "
                f"{gaps[first]:g} s. Add the absent rows with their inputs, or start a new series "
                "there (data.series).",
            )
            return


def _earlier_rows(problem: Problem, new: pd.DataFrame, workspace: Workspace) -> pd.DataFrame:
    """The calibration's rows of each series that `new` goes on with."""
    old, name = problem.data.inputs, problem.data.series
    if has_time(old) and not has_time(new):
        raise InputError("With history, the new data needs time stamps, as the calibration had.")
    before, after = series_of(old), series_of(new)
    if SERIES not in new:
        if len(before) > 1:
            raise InputError(f"With history, the new data needs the column '{name}' of series.")
        before = {"": np.arange(len(old))}
    if unknown := [label for label in after if label not in before]:
        message = f"Series {shortlist(unknown)} had no part in the calibration, and start afresh."
        workspace.warn(Topic.PREDICTION, message)
    for label in after.keys() & before.keys():
        past, start = old.iloc[before[label]], new.iloc[after[label][:1]]
        if has_time(old) and start.index[0] <= past.index[-1]:
            raise InputError(
                f"With history, new rows must come after {past.index[-1].isoformat()}, but they "
                f"start at {start.index[0].isoformat()}. Leave the earlier ones out, or give the "
                "series from its start with history=False (--no-history)."
            )
        for column in problem.simulator.inputs:
            last, first = past[column].iloc[-1], start[column].iloc[0]
            if len(past) > 4 and (past[column].diff()[1:] > 0).all() and first < last:
                raise InputError(
                    f"With history, '{column}' would fall back from {last:g} to {first:g}, after "
                    "rising in every row. To predict within the calibration's span, give the "
                    "series from its first row with history=False (--no-history)."
                )
    kept = [rows for label, rows in before.items() if label in after]
    return old.iloc[np.sort(np.concatenate([np.zeros(0, int), *kept]))].filter(list(new))


def _after_calibration(problem: Problem, rows: pd.DataFrame) -> pd.DataFrame:
    old, is_new = problem.data.inputs, np.ones(len(rows), bool)
    if has_time(old):
        ends = {label: old.index[own[-1]] for label, own in series_of(old).items()}
        for label, own in series_of(rows).items():
            if end := ends.get(label, old.index[-1] if SERIES not in rows else None):
                is_new[own] = rows.index[own] > end
    return rows[is_new]


def joined(
    problem: Problem,
    new: pd.DataFrame,
    warm_up: pd.DataFrame | None,
    history: bool | None,
    workspace: Workspace,
) -> pd.DataFrame:
    """All the rows to simulate, which end with the `new` ones.

    `warm_up` holds any rows of their file that come before the chosen dates.
    """
    if warm_up is not None and history:
        warm_up = _after_calibration(problem, warm_up)
    if warm_up is not None and len(warm_up):
        workspace.notes.append(f"The simulator is warmed up on {len(warm_up):,} earlier rows.")
        new = pd.concat([warm_up, new])
    elif history is None:
        workspace.warn(
            Topic.PREDICTION,
            "The simulator is a series code, and starts afresh from the first new row, as if "
            "nothing came before it. Set history=True (--history) to run on from the calibration's "
            "rows, or history=False (--no-history) if a fresh start is what you want.",
        )
    if history:
        earlier = _earlier_rows(problem, new, workspace)
        earlier = earlier.tz_convert(new.index.tz) if has_time(earlier) else earlier
        if has_time(new) and not has_time(earlier):
            new = new.reset_index(drop=True)
        new = pd.concat([earlier, new])
    warn_of_uneven_steps(problem, new, workspace)
    return new
