"""Numbers from cells, in whichever way they were written."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcal.errors import InputError

MISSING_WORDS = (
    *("", "-", "--", "---", "—", "–", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "none"),
    *("inf", "+inf", "-inf", "infinity", "-infinity", "missing", "<na>"),
    *("#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
)
MISSING_CODES = (-999.0, -999.9, -6999.0, -7999.0, -9999.0, -9999.9, -99999.0, -999999.0)

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# Fortran writes D or Q for the E, and no letter at all before three digits: 1.5D+03, 9.17-100.
_FORTRAN_EXPONENT = r"(\d\.?)[dq]([-+]?\d+)$|(\d[.,]\d*|[.,]\d+)([-+]\d{3})$"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{0}]\d{{3}})+(?:[{1}]\d*)?"


def missing_words(codes: Sequence[float | str]) -> list[str]:
    """What a cell without a value may hold, in lower case. The `codes` are the user's own."""
    return [*MISSING_WORDS, *(str(code).lower() for code in codes)]


def _shows(text: pd.Series, mark: str) -> bool:
    """Whether some cell can only be read with `mark` as its decimal mark."""
    other = "," if mark == "." else "."
    decimal = text.str.fullmatch(rf"[-+(]?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?[-)]?")
    return bool((decimal & ~text.str.fullmatch(rf"[-+(]?[1-9]\d{{0,2}}[{mark}]\d{{3}}[-)]?")).any())


def decimal_mark(cells: pd.DataFrame, separator: str) -> str | None:
    """What the whole table suggests, for columns that do not show it themselves."""
    texts = [column.iloc[:5000] for _, column in cells.items() if column.dtype == "str"]
    shown = [mark for mark in ".," if any(_shows(text, mark) for text in texts)]
    if not shown and separator == ";" and any(t.str.fullmatch(r"-?\d+,\d+").any() for t in texts):
        return ","
    return shown[0] if len(shown) == 1 else None


def _tidied(text: pd.Series) -> pd.Series:
    text = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True)
    text = text.str.replace(r"(\d)[ '’](\d{3})", r"\1\2", regex=True)
    text = text.str.replace(r"(\d)[ '’](\d{3})", r"\1\2", regex=True)
    text = text.str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    text = text.str.replace(r"^(.*\d)-$", r"-\1", regex=True)
    return text.str.replace(_FORTRAN_EXPONENT, r"\1\3e\2\4", regex=True)


def from_word(word: str) -> float:
    """The number that a program printed. Raises ValueError if it is none."""
    return float(re.sub(_FORTRAN_EXPONENT, r"\1\3e\2\4", word.lower()))


def _with_point(text: pd.Series, place: str, given: str | None, suggested: str | None) -> pd.Series:
    shown = [mark for mark in ".," if _shows(text, mark)]
    mark = given or (shown[0] if shown else suggested)
    commas = text.str.fullmatch(r"[-+]?\d+,\d+")
    if mark is None and commas.any():
        raise InputError(
            f"{place.format(commas.idxmax())}: the comma in '{text[commas.idxmax()]}' may mark "
            "decimals or thousands. Set data.decimal to ',' or '.'."
        )
    mark, other = (",", ".") if mark == "," else (".", ",")
    grouped = text.str.fullmatch(_GROUPED.format(other, mark))
    text = text.mask(grouped, text.str.replace(other, "", regex=False))
    # A stray mark of the other kind must fail as a number, not pass as a decimal point.
    return text.str.translate({ord(","): ".", ord("."): ","}) if mark == "," else text


def to_numbers(
    cells: pd.Series,
    place: str,
    missing: Sequence[float | str],
    decimal: str | None = None,
    suggested: str | None = None,
) -> tuple[pd.Series, int]:
    """NaN where a value is missing, and how many numeric codes said so. `place` takes a line."""
    if not pd.api.types.is_numeric_dtype(cells):
        text = cells.astype(str).fillna("").str.strip().str.lower()
        text = text[~text.isin(missing_words(missing))]
        if "," in (decimal, suggested) or not text.str.fullmatch(_PLAIN).all():
            original, text = text, _with_point(_tidied(text), place, decimal, suggested)
            if len(wrong := original[~text.str.fullmatch(_PLAIN)]):
                raise InputError(
                    f"{place.format(wrong.index[0])}: '{cells[wrong.index[0]]}' is not a number "
                    f"({len(wrong)} such cells). Mend it, or list it in data.missing."
                )
        cells = text.astype(float).reindex(cells.index)
    values = cells.astype(float)
    coded = values.isin([*MISSING_CODES, *(code for code in missing if not isinstance(code, str))])
    return values.where(np.isfinite(values) & ~coded), int(coded.sum())
