"""From the tables that one run returned to one whose lines the rows can find."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, length
from jaxcal.data import epoch_seconds
from jaxcal.errors import FailedRunError, InputError, suggestion
from jaxcal.io.lines import as_labels
from jaxcal.simulators.run_tables import (
    AXIS,
    KEY,
    RunTable,
    key_numbers,
    outputs_of,
    read_at,
    run_table,
)
from jaxcal.simulators.table_faults import fault_of_axis

_REPEAT = " repeat"  # tells apart the two lines of a jump


class Wanted(NamedTuple):
    places: Columns
    outputs: tuple[str, ...]
    key: str | None
    axis: str | None
    zone: str | None


def _places(table: pd.DataFrame, wanted: Wanted) -> Columns:
    for name in (name for name in (wanted.key, wanted.axis) if name and name not in table):
        hint = suggestion(name, map(str, table))
        raise InputError(f"The simulator's table has no column '{name}'. {hint}")
    places = {KEY: key_numbers(as_labels(table[wanted.key]))} if wanted.key else {}
    if not wanted.axis:
        return places
    axis = table[wanted.axis]
    if not pd.api.types.is_datetime64_any_dtype(axis):
        return places | {AXIS: pd.to_numeric(axis, errors="coerce").to_numpy(float)}
    stamps = pd.DatetimeIndex(axis)
    return places | {AXIS: epoch_seconds(stamps if stamps.tz else stamps.tz_localize(wanted.zone))}


def _checked(returned: Any, wanted: Wanted) -> RunTable:
    """Of a file, the index holds the numbers of its lines, and `attrs` its name."""
    try:
        given = returned if isinstance(returned, pd.DataFrame) else pd.DataFrame(returned)
    except (TypeError, ValueError) as error:
        raise FailedRunError(f"returned no table ({error}).") from None
    places = _places(given, wanted)
    outputs = given.drop(columns=[wanted.key, wanted.axis], errors="ignore").select_dtypes("number")
    has_place = np.isfinite(places.get(AXIS, places.get(KEY, 0)))
    table = run_table(places | dict(outputs.rename(columns=str).items()))[has_place]
    is_numbered = pd.api.types.is_integer_dtype(given.index)
    lines = (given.index.to_numpy() if is_numbered else np.arange(len(given)))[has_place]
    fault = None
    if wanted.axis:
        observed = table[[*places, *(name for name in wanted.outputs if name in outputs)]]
        fault = fault_of_axis(observed, lines, wanted.places, wanted.axis)
    elif len(np.unique(table[KEY])) < len(table):
        fault = f"two lines have the same {wanted.key}."
    if fault:
        raise FailedRunError(f"wrote a garbled {given.attrs.get('file', 'table')}: {fault}")
    return table


def _merged(tables: list[RunTable]) -> RunTable:
    """With the lines of all. At another's lines, each is interpolated as it would be at a row."""
    names = [name for name in (KEY, AXIS) if name in (tables[0].dtype.names or ())]
    frames = [pd.DataFrame(table) for table in tables]
    frames = [
        own.set_index([*names, own.groupby(names).cumcount().rename(_REPEAT)]) for own in frames
    ]
    lines = pd.concat([own[[]] for own in frames]).index.unique().sort_values()
    places = {name: lines.get_level_values(name).to_numpy() for name in names}
    columns = {}
    for output in outputs_of(tables):
        written = pd.concat([own[output] for own in frames if output in own])
        written = written[~written.index.duplicated()]
        values = written.reindex(lines).to_numpy(copy=True)
        for table in tables:
            is_open = np.isnan(values) & ~lines.isin(written.index)
            values[is_open] = read_at(table, places, output)[is_open]
        columns[output] = values
    return run_table(places | columns)


def _require_one_source(tables: list[RunTable], wanted: Wanted) -> None:
    for output in wanted.outputs:
        values = pd.DataFrame([read_at(table, wanted.places, output) for table in tables])
        if (values.max() > values.min()).any():
            raise FailedRunError(f"wrote two tables that give different {output} for one row.")


def as_run_table(wanted: Wanted, returned: Any) -> RunTable:
    """Raises FailedRunError unless it is sound, and reaches every row."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    tables = [_checked(part, wanted) for part in parts]
    for output in (name for name in wanted.outputs if name not in outputs_of(tables)):
        hint = suggestion(output, outputs_of(tables))
        raise FailedRunError(f"wrote no column of numbers for '{output}'. {hint}")
    is_absent = np.zeros(length(wanted.places), bool)
    for output in wanted.outputs:
        having = [table for table in tables if output in outputs_of([table])]
        is_absent |= np.isnan([read_at(table, wanted.places, None) for table in having]).all(axis=0)
    if is_absent.any():
        is_cut = any(getattr(part, "attrs", {}).get("is_cut") for part in parts)
        raise FailedRunError(
            f"wrote a short table: by {wanted.axis or wanted.key}, its {sum(map(len, tables))} "
            f"lines leave out {is_absent.sum()} of the {len(is_absent)} rows."
            + " Its last line is cut short: flush the output, and end that line."
            * is_cut
        )
    if len(tables) > 1:
        _require_one_source(tables, wanted)
    table = _merged(tables) if len(tables) > 1 else tables[0]
    if not any(np.isfinite(read_at(table, wanted.places, name)).any() for name in wanted.outputs):
        raise FailedRunError("wrote a table with no finite output.")
    return table
