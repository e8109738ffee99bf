"""Tell a grid's header, units and data rows from its titles, comments and footers."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from jaxcal.errors import InputError, shortlist, suggestion
from jaxcal.io.cells import HEADER_LINES, Grid, most_matches
from jaxcal.io.names import matches, plain, unit_in, without_unit
from jaxcal.io.numbers import MISSING_WORDS, decimal_mark
from jaxcal.io.patterns import COMMENT, DATE, NUMBER, is_value
from jaxcal.io.unit_rows import rows_of_units
from jaxcal.settings.data import Column

_SUMMARY = r"(?i)(?:grand )?(?:totals?|sum|summe|gesamt|mean|average)\b.*"


@dataclass
class Sheet:
    path: Path
    headers: list[list[str]]  # the row of names, then any rows between it and the data
    cells: pd.DataFrame
    form: str
    separator: str
    warnings: list[str] = field(default_factory=list)

    def find(self, name: Column) -> int | None:
        if isinstance(name, int):
            return name - 1 if 1 <= name <= self.cells.shape[1] else None
        for header in self.headers:
            found = matches(name, header)
            if len(found) > 1:
                raise InputError(
                    f"{self.path}: columns {shortlist(i + 1 for i in found)} are all named "
                    f"'{name}'. Give the number of the right one in data.columns."
                )
            if found:
                return found[0]
        unnamed = re.fullmatch(r"(?:Unnamed: (\d+))?", name.strip())
        return self.find(int(unnamed[1] or 0) + 1) if unnamed else None

    def require(self, name: Column, setting: str) -> int:
        if (position := self.find(name)) is None:
            hint = suggestion(str(name), filter(None, self.headers[0]))
            if not any(self.headers[0]):
                hint = "The file has no header, so give the column's number, counted from 1."
            raise InputError(f"{self.path}: there is no column '{name}'. {hint} Set {setting}.")
        return position

    def name(self, position: int) -> str:
        return next(
            (row[position] for row in self.headers if row[position]), f"column {position + 1}"
        )

    def ragged_lines(self, read: Iterable[int]) -> list[int | str]:
        """Where spaces separate the fields, the lines that may lack a number among those `read`."""
        if self.separator != " ":
            return []
        later = self.cells.iloc[:, min(read, default=0) + 1 :]
        numeric = [at for at, cells in later.items() if cells.str.fullmatch(NUMBER).any()]
        return later.index[(later[numeric] == "").any(axis=1)].tolist()

    def unit_texts(self, position: int) -> list[str]:
        below = [row[position].strip("()[] ") for row in self.headers[1:]]
        return [text for text in [unit_in(self.headers[0][position]), *below] if text]


def _has_no_header(rows: list[list[str]], wanted: Sequence[str]) -> bool:
    """Whether the first row is like the others, with its numbers and words in the same columns."""

    def words(row: list[str]) -> tuple[bool, ...]:
        return tuple(not (is_value(cell) or cell.lower() in MISSING_WORDS) for cell in row)

    if most_matches(rows, wanted)[0] or any(matches(name, rows[0]) for name in wanted):
        return False
    usual = Counter(map(words, rows[1:] or rows)).most_common(1)[0][0]
    return words(rows[0]) == usual and any(map(is_value, rows[0]))


def _header_row(rows: list[list[str]], wanted: Sequence[str]) -> int:
    found, at = most_matches(rows, wanted)
    if found:
        return at
    words = [sum(bool(cell) and not is_value(cell) for cell in row) for row in rows]
    return words.index(max(words))


def _not_data(body: pd.DataFrame, header: list[str]) -> pd.Series:
    """Comments, repeated headers, and words or totals below the table."""
    first = body[0]
    other = first.str.match(COMMENT) | (body == header).all(axis=1)
    for line, *row in body.iloc[:-HEADER_LINES:-1].itertuples():
        filled = [cell for cell in row if cell]
        if any(re.search(DATE, cell) for cell in row[:1]):
            break
        is_words = not any(is_value(c) or c.lower() in MISSING_WORDS for c in filled)
        if not (is_words or re.fullmatch(_SUMMARY, filled[0])):
            break
        other[line] = True
    return other


def _skipping(path: Path, is_skipped: pd.Series) -> list[str]:
    """A warning, if any line is skipped."""
    lines = is_skipped.index[is_skipped].tolist()
    if not lines:
        return []
    return [f"{path}: skipped line {shortlist(lines)}: comment, header or footer."]


def lay_out(path: Path, grid: Grid, wanted: Sequence[str], missing: Sequence[float | str]) -> Sheet:
    if grid.header is not None:
        return Sheet(path, [grid.header], grid.cells, grid.form, "")
    cells = grid.cells.apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1)]
    if cells.empty:
        raise InputError(f"{path}: the file is empty. Export it again.")
    top = cells.iloc[: HEADER_LINES + 10].to_numpy().tolist()
    if _has_no_header(top, wanted):
        other, form = _not_data(cells, blank := [""] * cells.shape[1]), f"{grid.form}, no header"
        return Sheet(path, [blank], cells[~other], form, grid.separator, _skipping(path, other))
    at = _header_row(top[:HEADER_LINES], wanted)
    used = [position for name in wanted for position in matches(name, top[at])]
    doubts = rows_of_units(top[at + 1 :], used or range(cells.shape[1]), missing)
    first = at + 1 + len(doubts)
    warnings = [
        f"{path}, line {line}: '{word}' is not a number, so the line is read as a row of units. "
        "If it holds data, mend the cell or list it in data.missing. Write a unit in brackets."
        for line, word in zip(cells.index[at + 1 : first], doubts, strict=True)
        if word
    ]
    body, headers = cells.iloc[first:], top[at:first]
    other = _not_data(body, top[at])
    body = body[~other]
    width = 1 + max(i for row in headers for i, cell in enumerate(row) if cell)
    spilled = (body.iloc[:, width:] != "").any(axis=1)
    if grid.separator and spilled.any():
        raise InputError(
            f"{path}, line {spilled.idxmax()}: more fields than the header on line "
            f"{cells.index[at]} has names. Name every column; with decimal commas, separate "
            "the fields by semicolons."
        )
    fields = (body != "").sum(axis=1).max()
    if grid.separator == " " and used and fields < (names := sum(map(bool, top[at]))):
        raise InputError(
            f"{path}, line {cells.index[at]}: the header has {names} words, but no line has more "
            f"than {fields} values. Write names without spaces, or separate fields by commas."
        )
    return Sheet(path, headers, body, grid.form, grid.separator, warnings + _skipping(path, other))


def stacked(sheets: Sequence[Sheet]) -> Sheet:
    """One below another, with columns matched by name. A line is then called `3 of b.csv`."""
    first, parts = sheets[0], []
    if len(sheets) == 1:
        return first
    columns: dict[tuple[str, int], tuple[Sheet, int]] = {}  # by name, and how often it came before
    marks = {decimal_mark(own.cells, own.separator): own.path for own in sheets}
    if {".", ","} <= marks.keys():
        raise InputError(
            f"{marks[',']} has decimal commas, but {marks['.']} points. Save them alike."
        )
    folder = Path(os.path.commonpath([own.path.absolute() for own in sheets]))
    for sheet in sheets:
        names = [plain(without_unit(name)) for name in sheet.headers[0]]
        keys = [(name, names[:at].count(name)) for at, name in enumerate(names)]
        for at, key in enumerate(keys):
            earlier, there = columns.setdefault(key, (sheet, at))
            if list(map(plain, earlier.unit_texts(there))) != list(
                map(plain, sheet.unit_texts(at))
            ):
                raise InputError(
                    f"{sheet.path}: the unit of '{sheet.name(at)}' differs from that in "
                    f"{earlier.path}. Convert one of them."
                )
        lines = sheet.cells.index.astype(str) + f" of {sheet.path.absolute().relative_to(folder)}"
        parts.append(
            sheet.cells.set_axis(lines).set_axis([list(columns).index(k) for k in keys], axis=1)
        )
    headers = [
        [own.headers[row][at] if row < len(own.headers) else "" for own, at in columns.values()]
        for row in range(len(first.headers))
    ]
    cells = pd.concat(parts)[range(len(columns))]
    cells = cells.fillna(dict.fromkeys(cells.select_dtypes("str"), ""))
    warnings = [warning for own in sheets for warning in own.warnings]
    form = f"{len(sheets)} files, {first.form}"
    return Sheet(folder, headers, cells, form, first.separator, warnings)
