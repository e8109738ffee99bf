"""Columns that no model uses, as numbers by which new data can be compared with the old."""

from collections.abc import Mapping

import pandas as pd

from jaxcal.data import UNREAD
from jaxcal.io.lines import as_labels
from jaxcal.io.numbers import MISSING_WORDS

BLANK = -1e300  # not NaN, which would make its row count as incomplete
_TEXT_CODES = 2**24  # few enough that a mean of equal ones is exact


def _as_numbers(cells: pd.Series, with_text: bool) -> pd.Series | None:
    labels = as_labels(cells.astype(float) if cells.dtype == bool else cells)
    labels = labels.mask(labels.str.lower().isin(MISSING_WORDS))
    numbers = pd.to_numeric(labels.str.replace(",", "."), errors="coerce").astype(float)
    if (is_text := numbers.isna() & labels.notna()).any():
        if not with_text:
            return None
        words = labels[is_text].str.casefold().to_numpy(object)
        numbers[is_text] = pd.util.hash_array(words) % _TEXT_CODES
    return numbers.fillna(BLANK)


def hidden_columns(columns: Mapping[str, pd.Series], with_text: bool) -> pd.DataFrame:
    """Text becomes a number that stands for it, or unless `with_text`, is left out."""
    numbers = {UNREAD + name: _as_numbers(cells, with_text) for name, cells in columns.items()}
    return pd.DataFrame({name: own for name, own in numbers.items() if own is not None})
