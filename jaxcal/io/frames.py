"""From a caller's DataFrame or arrays to a table like one read from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.data import has_time, sides_of
from jaxcal.errors import InputError
from jaxcal.io.censoring import split_marks, with_flags
from jaxcal.io.lines import as_labels
from jaxcal.io.numbers import to_numbers
from jaxcal.io.table import Table
from jaxcal.io.times import typical_step
from jaxcal.io.unread import hidden_columns


def _unmasked(values: Any) -> Any:
    """What is masked is missing."""
    return pd.Series(np.ma.ravel(values)).to_numpy() if np.ma.is_masked(values) else values


def require_real(frame: pd.DataFrame, subject: str) -> None:
    """Raise InputError if a column of the `frame`, which is the user's `subject`, is complex."""
    for name, column in frame.select_dtypes("complex").items():
        if np.nan_to_num(column.to_numpy().imag).any():
            raise InputError(
                f"{subject}: '{name}' holds complex numbers. Give its real and imaginary parts, or "
                "its modulus and phase, as two columns."
            )


def _as_frame(x: Any) -> pd.DataFrame:
    if isinstance(x, pd.DataFrame):
        return x.rename(columns=str)
    if not isinstance(x, Mapping):
        raise InputError(f"x must be a DataFrame or a mapping of arrays, not {type(x).__name__}.")
    columns = {
        str(name): column.array
        if isinstance(column, pd.Series | pd.Index)
        else np.atleast_1d(_unmasked(column))
        for name, column in x.items()
    }
    shapes = {name: column.shape for name, column in columns.items()}
    if len(set(shapes.values())) != 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise InputError(f"x must hold one-dimensional arrays of one length, but has {shapes}.")
    return pd.DataFrame(columns)


def _without_marks(values: Any, subject: str) -> tuple[Any, pd.Series]:
    """The `values`, as numbers if any was marked as a limit; and the side of each."""
    place = f"{subject}, row {{}}"
    cells, sides = split_marks(pd.Series(np.ravel(values)), place, [])
    return (to_numbers(cells, place, [])[0].to_numpy() if sides.any() else values), sides


def put_observations(table: Table, name: str, y: Any, subject: str) -> None:
    """Add the column `name`, from values that may be text such as `<0.5`."""
    if np.asarray(y).dtype.kind in "OUT":
        y, sides = _without_marks(y, subject)
        if sides.any() and len(sides) == len(table.values):
            table.values[sides_of(name)] = sides.to_numpy()
    table.values[name] = as_observations(y, len(table.values), subject)


def put_flags(table: Table, name: str, flags: Any, subject: str) -> None:
    """Mark values of the column `name` as censored."""
    rows = len(table.values)
    if np.shape(flags) != (rows,):
        raise InputError(
            f"{subject} must name a column of x, or hold a flag for each of {rows} rows."
        )
    known = pd.Series(np.ravel(table.values.get(sides_of(name), np.zeros(rows))))
    sides = with_flags(known, pd.Series(np.asarray(flags)), f"{subject}, row {{}}")
    if sides.any():
        table.values[sides_of(name)] = sides.to_numpy()


def as_table(
    x: Any,
    needs_zone: bool,
    labels: Mapping[str, str],
    unread: bool = False,
    censorable: Mapping[str, str | None] = {},
) -> Table:
    """Its numeric columns, in the caller's order. Time is the index, or a column named `time`.

    `labels` maps hidden columns to those of `x` that fill them with text, if it has them.
    With `unread`, its other text is kept in hidden columns too. `censorable` maps the columns whose
    values may be limits to their columns of flags, if `x` has those.
    """
    frame = _as_frame(x)
    if frame.columns.has_duplicates:
        raise InputError(
            f"x has two columns named '{frame.columns[frame.columns.duplicated()][0]}'."
        )
    if "time" in frame and not pd.api.types.is_numeric_dtype(frame["time"]):
        try:
            frame = frame.set_axis(
                pd.DatetimeIndex(pd.to_datetime(frame["time"], format="ISO8601"))
            )
        except (ValueError, TypeError):
            raise InputError(
                "x['time'] must hold datetimes, or ISO stamps with one offset."
            ) from None
    require_real(frame, "x")
    values = frame.select_dtypes(["number", "bool"]).astype(float)
    for name, flag in censorable.items():
        if name in frame and name not in values and _without_marks(frame[name], name)[1].any():
            put_observations(Table(values), name, frame[name], f"x['{name}']")
        if name in values and flag in frame:
            put_flags(Table(values), name, frame[flag], f"x['{flag}']")
    values = values.drop(columns=list(censorable.values()), errors="ignore")
    for hidden, name in labels.items():
        if name in frame:
            values[hidden] = as_labels(frame[name]).array
    if unread:
        text = frame.select_dtypes(["str", "object", "category"]).reset_index(drop=True)
        used = ["time", *labels.values(), *censorable, *censorable.values()]
        text = text.drop(columns=used, errors="ignore")
        for name, column in hidden_columns(dict(text.items()), with_text=True).items():
            values[name] = column.to_numpy()
    if not has_time(values):
        return Table(values)
    if values.index.hasnans:
        raise InputError("x has rows without a time stamp. Drop them.")
    if values.index.tz is None:
        if needs_zone:
            raise InputError("x has time stamps without a zone. Use tz_localize, as in '+02:00'.")
        values = values.tz_localize("UTC")
    values = values.set_axis(values.index.as_unit("us").rename("time"))
    return Table(values, typical_step(values.index))


def as_observations(y: Any, rows: int, name: str = "y") -> Floats:
    if np.iscomplexobj(y):
        require_real(pd.DataFrame({name: np.ravel(y)}), "y")
    try:
        values = np.asarray(_unmasked(y), float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers.") from None
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{name} has shape {values.shape}, but x has {rows} rows. Give one value a row"
            + (", or for several outputs a mapping or a list of names." if values.ndim > 1 else ".")
        )
    return values.ravel()
