"""The rows before the chosen ones, through which a code with memory builds up its state."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcal.data import SERIES, WARM_UP, Data, devices, epoch_seconds, label_columns, series_of
from jaxcal.datasets.resampling import average, step_numbers
from jaxcal.io.table import Table
from jaxcal.settings.data import Selection
from jaxcal.simulators.base import BaseSimulator

_GAP = 1.5  # steps: a longer one lacks a row


def back_to(weather: Table, table: Table) -> pd.DataFrame:
    """The `table`'s values, with an empty row for each series where the `weather` begins.

    Series that start at different times beside one record of weather are separate experiments,
    and get none.
    """
    values, step = table.values, pd.Timedelta(seconds=table.step_seconds or 0)
    firsts = values.iloc[[rows[0] for rows in devices(values)]]
    if not step or (firsts.index.nunique() > 1 and SERIES not in weather.values):
        return values
    steps_back = (firsts.index - weather.values.index[0]) // step
    starts = firsts[label_columns(values)].set_axis(firsts.index - step * steps_back)
    return pd.concat([values, starts[steps_back > 0]]).sort_index(kind="stable")


def _usable(
    earlier: pd.DataFrame, start: pd.Timestamp, simulator: BaseSimulator, step: float | None
) -> tuple[pd.DataFrame, int]:
    """Of one series: the rows after its last gap, and how many complete rows that leaves out."""
    needed = earlier.filter([*simulator.inputs, *label_columns(earlier)])
    is_complete = needed.replace([np.inf, -np.inf], np.nan).notna().all(axis=1).to_numpy()
    breaks_off = ~is_complete
    if step and not (simulator.behaviour and simulator.behaviour.knows_time):
        seconds = np.append(epoch_seconds(earlier.index), start.timestamp())
        breaks_off |= np.diff(seconds) > _GAP * step
    first = np.flatnonzero(breaks_off).max(initial=-1) + 1
    return earlier.iloc[first:], int(is_complete[:first].sum())


def _first_averaged(times: pd.Index, mean_time: pd.Timestamp, seconds: float) -> pd.Timestamp:
    """The first of the `times` in the step whose mean stands at `mean_time`."""
    steps = step_numbers(times.append(pd.DatetimeIndex([mean_time])), seconds)
    return min([*times[steps[:-1] == steps[-1]], mean_time])


def warm_up_rows(
    longer: Table, chosen: pd.DataFrame, simulator: BaseSimulator, selection: Selection
) -> tuple[pd.DataFrame, list[str]]:
    """The rows of `longer` that lead up to each series of the `chosen` ones; and any warnings.

    `longer` is not yet averaged, and the `chosen` rows are.
    """
    step, parts, warnings = longer.step_seconds, [], []
    candidates = series_of(longer.values)
    for label, rows in series_of(chosen).items():
        own = longer.values.iloc[candidates.get(label, [])]
        start = chosen.index[rows[0]]
        if selection.average:
            start = _first_averaged(own.index, start, selection.average)
        lead = (start - own.index).total_seconds()
        limit = np.inf if selection.warm_up is None else selection.warm_up
        kept, lost = _usable(own[(lead > 0) & (lead <= limit)], start, simulator, step)
        parts.append(kept)
        if lost > len(kept):
            warnings.append(
                f"A gap in the inputs leaves {len(kept)} of {len(kept) + lost} earlier rows to "
                f"warm the simulator up before {start:%Y-%m-%d}. Fill the gap; or if those are "
                "enough, set data.warm_up to their span, or to 0."
            )
    found = replace(longer, values=pd.concat(parts).sort_index(kind="stable"))
    if selection.average and len(found.values):
        average(found, selection.average)
    return found.values, warnings[:1]


def with_warm_up(data: Data, rows: pd.DataFrame, is_asked: bool) -> Data:
    """The `data` with these `rows` among its inputs. Unless the user asked, they are marked."""
    rows = rows.reindex(columns=data.inputs.columns)
    inputs = pd.concat([rows, data.inputs])
    if not is_asked:
        inputs[WARM_UP] = 1.0 * (np.arange(len(inputs)) < len(rows))
    order = np.argsort(inputs.index, kind="stable")
    return replace(data, inputs=inputs.iloc[order], rows=np.argsort(order)[len(rows) + data.rows])
