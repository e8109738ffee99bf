"""The inputs of a code, and the observations that were made at some of their rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxcal.arrays import Floats, Indices

# The column of a table that labels each row's series. No file can have one of this name.
SERIES = "\0series"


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


class Account(TypedDict):
    rows_read: int
    rows_used: int
    dropped: dict[str, int]


@dataclass(frozen=True)
class Data:
    """Folds, gaps and screening select observations. They never cut the inputs of a series."""

    inputs: pd.DataFrame
    rows: Indices  # for each observation, its row of `inputs`
    observed: Floats
    name: str = "y"
    unit: str = ""
    dropped: dict[str, int] = field(default_factory=dict)
    step_seconds: float | None = None
    rows_averaged: int = 0  # merged into others, not lost
    series: str | None = None  # the user's name for the column of labels

    @cached_property
    def table(self) -> pd.DataFrame:
        """The numeric inputs at each observation."""
        return self.inputs.iloc[self.rows].drop(columns=SERIES, errors="ignore")

    @property
    def spread(self) -> float:
        """The size of the observations, with which default priors scale."""
        return float(self.observed.std() or np.abs(self.observed).max() or 1.0)

    def select(self, observations: Indices) -> "Data":
        return replace(self, rows=self.rows[observations], observed=self.observed[observations])

    def account(self) -> Account:
        used = len(self.observed)
        dropped = ({"averaged": self.rows_averaged} if self.rows_averaged else {}) | self.dropped
        return {"rows_read": used + sum(dropped.values()), "rows_used": used, "dropped": dropped}
