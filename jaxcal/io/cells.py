"""A file as a grid of cells, numbered by line: delimited text, a workbook, or Parquet."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxcal.errors import InputError, suggestion
from jaxcal.io.archives import unpacked
from jaxcal.io.headers import split, with_plain_header, with_units_attached
from jaxcal.io.names import matches
from jaxcal.settings.data import Reading
from jaxcal.text import decode

MOST_BYTES = 2_000_000_000
MOST_ROWS = 20_000_000
HEADER_LINES = 200

_SEPARATORS = (",", ";", "\t", "|", " ")
_WORKBOOK_BYTES = 500_000_000  # unpacked


class Grid(NamedTuple):
    cells: pd.DataFrame  # text, unless the file has types of its own
    form: str
    header: list[str] | None = None  # when the file keeps its names apart from its rows
    separator: str = ""


def _check_rows(path: Path, count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(
            f"{path}: {count:,} rows is over the limit of {MOST_ROWS:,}. Split or average the file."
        )


def most_matches(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """How many of the wanted names the best row holds, and which row is the first such."""
    worded = [row if any(c.isalpha() for c in "".join(row)) else [] for row in rows]
    counts = [sum(bool(matches(name, row)) for name in wanted) for row in worded] or [0]
    return max(counts), counts.index(max(counts))


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        return declared[1]

    def merit(separator: str) -> tuple[int, bool, bool, bool, bool]:
        rows = [split(line, separator) for line in lines]
        width = sorted(map(len, rows))[len(rows) // 2]
        found, at = most_matches(rows, wanted)
        has_fields = width > 1 and separator != " "
        named = found * (width > 1 or separator == ",")
        return named, has_fields, width > 1, len(rows[at]) == width, separator == ";"

    return max(_SEPARATORS, key=merit)


def _delimited(path: Path, raw: bytes, reading: Reading, wanted: Sequence[str]) -> Grid:
    text = decode(raw, path, reading.encoding, tuple(wanted)).rstrip("\0\x1a")
    if "\0" in text[:10_000]:
        raise InputError(f"{path}: this is not a table. Save it as CSV, xlsx or Parquet.")
    if not text.strip():
        raise InputError(f"{path}: the file is empty. Export it again.")
    _check_rows(path, text.count("\n"))
    lines = text.split("\n")
    leading = next(number for number, line in enumerate(lines) if line.strip())
    top = slice(leading, leading + HEADER_LINES)
    lines[top] = with_plain_header(lines[top], wanted)
    separator = _separator([line for line in lines[top] if line.strip()], wanted)
    if separator == " ":
        lines[top] = with_units_attached(lines[top], wanted)
    text = "\n".join(lines)
    width = 1 + max(line.count(separator) for line in lines)
    if width * len(lines) > 20 * len(text) + 10_000:
        raise InputError(
            f"{path}: one line has {width:,} fields, far more than the others. Mend it."
        )
    del lines
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(f"{path}: {str(error).strip()}. Look for an unclosed quote.") from None
    cells.index += 1
    return Grid(cells.fillna(""), f"text, separated by {separator!r}", separator=separator)


def _cell_text(value: object) -> str:
    if isinstance(value, dt.datetime):
        # A workbook keeps times as fractions of a day, so 10:00 may come back as 09:59:59.999.
        return str(pd.Timestamp(value).round("10ms"))
    return "" if value is None else str(value)


def _workbook(path: Path, raw: bytes, reading: Reading, wanted: Sequence[str]) -> Grid:
    import openpyxl

    if (
        sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        > _WORKBOOK_BYTES
    ):
        raise InputError(f"{path}: unpacked, it is over the limit of 500 MB. Save it as CSV.")
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)

    def rows(name: str, limit: int | None = None) -> list[list[str]]:
        book[name].reset_dimensions()
        return [
            list(map(_cell_text, row))
            for row in book[name].iter_rows(max_row=limit, values_only=True)
        ]

    names = [sheet.title for sheet in book.worksheets]
    if reading.sheet is None:
        counts = {name: most_matches(rows(name, HEADER_LINES), wanted)[0] for name in names}
        chosen = [name for name in names if counts[name] == max(counts.values())]
        if len(chosen) > 1 and counts[chosen[0]]:
            raise InputError(f"{path}: sheets {chosen} all hold these columns. Set data.sheet.")
    else:
        chosen = [names[i] for i in matches(str(reading.sheet), names)]
        if not chosen and isinstance(reading.sheet, int) and 1 <= reading.sheet <= len(names):
            chosen = [names[reading.sheet - 1]]
        if not chosen:
            hint = suggestion(str(reading.sheet), names)
            raise InputError(f"{path}: there is no sheet '{reading.sheet}' (data.sheet). {hint}")
    found = rows(chosen[0]) or [[""]]
    width = max(map(len, found))
    cells = pd.DataFrame([row + [""] * (width - len(row)) for row in found], dtype=str)
    cells.index += 1
    return Grid(cells, f"workbook, sheet '{chosen[0]}'")


def _parquet(path: Path, raw: bytes) -> Grid:
    from pyarrow import parquet

    _check_rows(path, parquet.read_metadata(io.BytesIO(raw)).num_rows)
    table = pd.read_parquet(io.BytesIO(raw))
    if table.index.name is not None or isinstance(table.index, pd.DatetimeIndex):
        table = table.reset_index(names=table.index.name or "time", allow_duplicates=True)
    header = [str(name) for name in table.columns]
    cells = table.set_axis(range(len(header)), axis=1).set_axis(range(1, len(table) + 1))
    return Grid(cells, "Parquet", header)


def read_grids(
    paths: Sequence[Path], reading: Reading, wanted: Sequence[str]
) -> Iterator[tuple[Path, Grid]]:
    """Of each file, and of each file inside an archive. The limits hold for all together."""
    room, rows = MOST_BYTES, 0
    for path in paths:
        for name, raw in unpacked(path, room):
            grid = _grid(name, raw, reading, wanted)
            room, rows = room - len(raw), rows + len(grid.cells)
            _check_rows(name, rows)
            yield name, grid


def _grid(path: Path, raw: bytes, reading: Reading, wanted: Sequence[str]) -> Grid:
    """The kind of file is told from its content, since names often lie."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if not raw.startswith((b"PAR1", b"PK\x03\x04")):
        return _delimited(path, raw, reading, wanted)
    try:
        return _parquet(path, raw) if raw[:4] == b"PAR1" else _workbook(path, raw, reading, wanted)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path}: damaged, or not a table ({error}). Export it again.") from None
