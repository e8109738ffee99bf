"""Censored values, as laboratories write them: `<0.5` and `> 100`, or with a column of flags."""

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.io.numbers import MISSING_WORDS, missing_words

_AT_MOST = "[<≤≦⩽\N{FULLWIDTH LESS-THAN SIGN}]"
_AT_LEAST = "[>≥≧⩾\N{FULLWIDTH GREATER-THAN SIGN}]"
MARK = f"(?:=?(?:{_AT_MOST}|{_AT_LEAST})=?)"
_NO_LIMIT = rf"(?i){MARK}\D*|n\.?d\.?|b?\.?[dq]\.?l\.?|b?lo[dq]|blq|not detected"


def _sides_of_marks(marks: pd.Series) -> pd.Series:
    return 1.0 - 2 * marks.str.contains(_AT_MOST)


def split_marks(cells: pd.Series, place: str, missing: list) -> tuple[pd.Series, pd.Series]:
    """The cells without their marks, and each one's side: −1, 0 or 1. `place` takes a line."""
    sides = pd.Series(0.0, cells.index)
    if pd.api.types.is_numeric_dtype(cells):
        return cells, sides
    text = cells.astype(str).fillna("").str.strip()
    is_missing = text.str.lower().isin(missing_words(missing))
    if len(unlimited := text[text.str.fullmatch(_NO_LIMIT) & ~is_missing]):
        raise InputError(
            f"{place.format(unlimited.index[0])}: '{unlimited.iloc[0]}' gives no limit "
            f"({len(unlimited)} such cells). Write the limit in the same cell, as in <0.5. "
            "Leaving such rows out would bias the fit."
        )
    is_marked = text.str.match(MARK) & ~is_missing
    if not is_marked.any():
        return cells, sides
    sides[is_marked] = _sides_of_marks(text[is_marked])
    return text.mask(is_marked, text.str.replace(rf"^{MARK}\s*", "", regex=True)), sides


def with_flags(sides: pd.Series, flags: pd.Series, place: str) -> pd.Series:
    """The `sides` that the cells gave, joined with those of a column of `flags`."""
    text = flags.astype(str).fillna("").str.strip().str.lower().str.replace("[−–]", "-", regex=True)
    flagged = pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
    is_mark = text.str.fullmatch(MARK)
    flagged[is_mark] = _sides_of_marks(text[is_mark])
    flagged[text.isin([*MISSING_WORDS, "="])] = 0.0
    if len(wrong := flags[~flagged.isin([-1, 0, 1])]):
        raise InputError(
            f"{place.format(wrong.index[0])}: '{wrong.iloc[0]}' is not a flag ({len(wrong)} such "
            "cells). Write -1 or < if the truth is at most the value, 1 or > if it is at least "
            "that, and 0 or nothing if it was measured."
        )
    if len(clashing := flags[flagged * sides < 0]):
        raise InputError(
            f"{place.format(clashing.index[0])}: the flag '{clashing.iloc[0]}' contradicts the "
            "mark on its value. Mend one of them."
        )
    return sides.where(sides != 0, flagged)
