"""Choose among a file's lines: by a column's value, and where several have one time stamp."""

from collections.abc import Container, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcal.arrays import Mask
from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io.sheet import Sheet

_COME_AND_GO = 2  # times the lines of one stamp: with more values, a column is a reading


def as_labels(cells: pd.Series) -> pd.Series:
    """As text, missing where empty. A spreadsheet may save the label 3 as 3.0 or 3,0."""
    text = cells.astype("str").str.strip().str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True)
    return text.mask(cells.isna() | (text == ""))


def wanted_lines(sheet: Sheet, where: Mapping[str, Sequence[str]]) -> Mask:
    """Those whose every column in `where` holds one of its values. Letter case counts only if
    the file has the value as it was given."""
    is_kept = np.ones(len(sheet.cells), bool)
    for name, values in where.items():
        labels, is_own = as_labels(sheet.cells[sheet.require(name, "data.where")]), False
        for value in as_labels(pd.Series(values)).fillna(""):
            found = labels == value
            if not (
                found := found if found.any() else labels.str.casefold() == value.casefold()
            ).any():
                hint = suggestion(value, labels.dropna().unique())
                raise InputError(f"{sheet.path}: no line has {name} '{value}' (data.where). {hint}")
            is_own = is_own | found.to_numpy()
        is_kept &= is_own
    if where and not is_kept.any():
        raise InputError(f"{sheet.path}: no line meets all of data.where at once. Leave one out.")
    return is_kept


def telling_column(sheet: Sheet, keys: pd.DataFrame, read: Container[int]) -> str | None:
    """Advice, if a column that was not `read` tells apart the lines that share their `keys`."""
    most = _COME_AND_GO * keys.value_counts().max()
    for position in (at for at in sheet.cells if at not in read):
        labels = as_labels(sheet.cells[position][keys.index])
        is_name = 1 < labels.nunique() <= most and labels.notna().all()
        if is_name and not keys.assign(**{"\0": labels}).duplicated().any():
            name, values = sheet.name(position), labels.unique()
            return (
                f"The column '{name}' tells them apart ({shortlist(values)}). Keep one or more "
                f"with data.where: {{{name}: {values[0]}}}; or, for a fleet, make a parameter "
                f"`by: {name}`."
            )
    return None
