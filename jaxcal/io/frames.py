"""From a caller's DataFrame or arrays to a table like one read from a file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats
from jaxcal.data import has_time
from jaxcal.errors import InputError
from jaxcal.io.lines import as_labels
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


def as_table(x: Any, needs_zone: bool, labels: Mapping[str, str], unread: bool = False) -> Table:
    """Its numeric columns, in the caller's order. Time is the index, or a column named `time`.

    `labels` maps hidden columns to those of `x` that fill them with text, if it has them.
    With `unread`, its other text is kept in hidden columns too.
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
    for hidden, name in labels.items():
        if name in frame:
            values[hidden] = as_labels(frame[name]).array
    if unread:
        text = frame.select_dtypes(["str", "object", "category"]).reset_index(drop=True)
        text = text.drop(columns=["time", *labels.values()], errors="ignore")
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
