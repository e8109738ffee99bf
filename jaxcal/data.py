"""The inputs of a code, and the observations that were made at some of their rows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Indices, spread_indices

# Columns that are no inputs. Their names start with a character that no file can have.
_HIDDEN = "\0"
SERIES = "\0labels"  # each row's series
POSITION = "\0position"  # each row's place in the file, where a covariance matrix needs it
SIDES = "\0censored"  # before the name of an output
WARM_UP = "\0warm-up"  # one on rows that a series code runs through unasked, before the chosen ones
UNREAD = "\0unread "  # before the name of a column that the config does not use


def labels_of(column: str) -> str:
    """The hidden column that holds the user's `column` as text, to tell its groups by."""
    return f"{SERIES} {column}"


def place_of(output: str) -> str:
    """The hidden column that holds each row's place in the covariance matrix of an `output`."""
    return f"{POSITION} {output}"


def sides_of(output: str) -> str:
    """The hidden column that tells which values of an `output` are censored, and on which side."""
    return f"{SIDES} {output}"


def suggestion_columns(output: str) -> tuple[str, str]:
    """The hidden columns that hold, under a family of the user's own, the latent value that each
    measurement of an `output` points to, and how closely."""
    return f"{_HIDDEN}suggested {output}", f"{_HIDDEN}width {output}"


def place_in_words(key: Any) -> str:
    """Of the row with this `key` in a table's index."""
    return f"at {key.isoformat()}" if isinstance(key, pd.Timestamp) else f"in data row {key + 1}"


def label_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(SERIES)]


def visible(table: pd.DataFrame) -> pd.DataFrame:
    return table[[name for name in table if not name.startswith(_HIDDEN)]]


def has_time(table: pd.DataFrame) -> bool:
    """Tables carry time, if they have any, in their index."""
    return isinstance(table.index, pd.DatetimeIndex)


def epoch_seconds(index: pd.Index) -> Floats:
    """The stamps in `index`, as UTC seconds since 1970."""
    return pd.DatetimeIndex(index).as_unit("us").asi8 / 1e6


def series_of(table: pd.DataFrame) -> dict[str, Indices]:
    """The row numbers of each series in `table`. Without labels, all rows are one series."""
    if SERIES not in table:
        return {"": np.arange(len(table))}
    return dict(table.groupby(SERIES, sort=False).indices)


def devices(table: pd.DataFrame) -> list[Indices]:
    """The row numbers of each set of rows that have all their labels in common."""
    if not (labels := label_columns(table)):
        return [np.arange(len(table))]
    return list(table.groupby(labels, sort=False, dropna=False).indices.values())


def wanted_labels(series: str | None, groups: Iterable[str]) -> dict[str, str]:
    """From each hidden column of labels to the user's column that fills it."""
    return ({SERIES: series} if series else {}) | {labels_of(name): name for name in groups}


class Account(TypedDict):
    rows_read: int
    rows_used: int
    dropped: dict[str, int]


@dataclass(frozen=True)
class Data:
    """Folds, gaps and screening select observations. They never cut the inputs of a series.

    Observations are in order of their output, and then of their row.
    """

    inputs: pd.DataFrame
    rows: Indices  # for each observation, its row of `inputs`
    observed: Floats
    outputs: Indices  # for each observation, its place in `names`
    names: tuple[str, ...] = ("y",)
    units: tuple[str, ...] = ("",)
    dropped: dict[str, int] = field(default_factory=dict)
    step_seconds: float | None = None
    rows_averaged: int = 0  # merged into others, not lost
    series: str | None = None  # the user's name for the column of labels
    # For each observation, if any is censored: −1 if the truth is at most it, and 1 if at least.
    sides: Floats | None = None

    @cached_property
    def table(self) -> pd.DataFrame:
        """The numeric inputs at each observation."""
        return visible(self.inputs).iloc[self.rows]

    @cached_property
    def spans(self) -> dict[int, slice]:
        """The observations of each output that has any."""
        numbers, starts = np.unique(self.outputs, return_index=True)
        ends = [*starts[1:], len(self.outputs)]
        return {
            int(k): slice(int(a), int(b)) for k, a, b in zip(numbers, starts, ends, strict=True)
        }

    @property
    def name(self) -> str:
        return ", ".join(self.names[number] for number in self.spans)

    @property
    def unit(self) -> str:
        """That of all its outputs, if they share one."""
        units = {self.units[number] for number in self.spans}
        return units.pop() if len(units) == 1 else ""

    def select(self, observations: Indices | slice) -> "Data":
        kept = {key: getattr(self, key)[observations] for key in ("rows", "observed", "outputs")}
        sides = None if self.sides is None else self.sides[observations]
        return replace(self, **kept, sides=sides)

    def spread_out(self, most: int) -> Indices:
        """Up to so many observations: evenly spread, and as many of each output."""
        spans, each = self.spans.values(), most // len(self.spans)
        return np.hstack([s.start + spread_indices(s.stop - s.start, each) for s in spans])

    def account(self) -> Account:
        used = len(np.unique(self.rows))
        dropped = ({"averaged": self.rows_averaged} if self.rows_averaged else {}) | self.dropped
        return {"rows_read": used + sum(dropped.values()), "rows_used": used, "dropped": dropped}
