"""Tell the rows of units below a header from data rows that lack a value."""

import re
from collections.abc import Iterable, Sequence

from jaxcal.io.numbers import missing_words
from jaxcal.io.patterns import COMMENT, DATE, is_value

_MOST_UNIT_ROWS = 4
_NO_UNIT = ("", "-", "--", "–", "—")  # as written below a pure number
_NANOAMPERE = "nA"  # in any other letter case it is a missing value
_UNIT = re.compile(
    r"[(\[].*[)\]]|(?=.*[^\W\d]).+/.+|\D*[°º%‰^].*|(?i:deg(?:rees?)?[ _.]?[CFK]?)|pp[mbt]"
    r"|[pnuµμmcdhkKMGT]?(?:[mgsAKCFNJWVlLtShdΩ]|mol|Hz|Pa|Wh|VA|bar|eV)[23²³]?"
    r"|(?i:(?:milli|centi|kilo)?(?:sec|second|min|minute|hr|hour|day|week|month|yr|year|met(?:er|re)"
    r"|gram|lit(?:er|re)|watt|volt|amp|inch|inche|in|ft|feet|lb|psi|rpm|rad|cfs|percent|count"
    r"|kelvin|celsius|unitless|dimensionless|avg|mean|max|sum|smp)s?)"
)


def _is_gap(cell: str, missing: Sequence[float | str]) -> bool:
    return cell.lower() in missing_words(missing) and cell not in (*_NO_UNIT, _NANOAMPERE)


def _has_date(row: list[str]) -> bool:
    return any(re.search(DATE, cell) for cell in row)


def _doubtful(words: list[str]) -> str:
    """One that may as well stand for a value: it holds a number, or no other word is beside it."""
    if any(map(_UNIT.fullmatch, words)):
        return ""
    with_number = [word for word in words if re.search(r"(?<![\w.])\d", word)]
    return next(iter(with_number or words * (len(set(words)) == 1)), "")


def rows_of_units(
    rows: list[list[str]], used: Iterable[int], missing: Sequence[float | str]
) -> list[str]:
    """An entry for each of the leading `rows` that is no data: empty, or a word that casts doubt.

    Such a row has words above the numbers, and no value or gap in the columns that are `used`.
    """
    used = list(used)
    numeric = [
        at for at, column in enumerate(zip(*rows, strict=True)) if any(map(is_value, column))
    ]
    # Where the data have dates, a row without one is surely not among them.
    is_dated = any(map(_has_date, rows))
    doubts: list[str] = []
    for row in rows[: _MOST_UNIT_ROWS + 1]:
        if _has_date(row) or any(is_value(row[at]) or _is_gap(row[at], missing) for at in used):
            return doubts
        filled = [row[at] for at in numeric if row[at] not in _NO_UNIT]
        words = [cell for cell in filled if not (is_value(cell) or _is_gap(cell, missing))]
        if is_dated or re.match(COMMENT, row[0]) or all(cell in _NO_UNIT for cell in row):
            doubts.append("")
        elif words:
            doubts.append(_doubtful(words))
        else:
            return doubts
    return []
