"""Read what a program wrote: a number for each output, or tables."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcal.data import POSITION, labels_of
from jaxcal.errors import FailedRunError, InputError
from jaxcal.io.numbers import from_word
from jaxcal.io.table import TableFile
from jaxcal.seam import Run
from jaxcal.settings.data import Reading, Time

_ENOUGH_DIGITS = 6  # a number that is cut after so many has lost nothing that matters
_CUT_FACTOR = 5  # a whole number that loses a digit falls tenfold, which a curve seldom does
_COMPARED_LINES = 50


class _Form(NamedTuple):
    """How many digits a written number has in each of its parts."""

    whole: int
    decimals: int
    exponent: int

    @classmethod
    def of(cls, number: str) -> "_Form":
        parts = re.findall(r"^[-+]?(\d*)[.,]?(\d*)\D*(\d*)", number)[0]
        return cls(*map(len, parts))


def _size(whole_number: str) -> int:
    return int(re.sub(r"\D", "", whole_number) or 0)


def _is_cut_short(cells: pd.DataFrame) -> bool:
    """Whether the last line, which has no line end, stops before the others do."""
    *earlier, last = cells.loc[:, (cells != "").any()].iloc[-_COMPARED_LINES:, -1]
    if not last or not earlier or last in earlier:
        return not last
    own, others = _Form.of(last), np.array(list(map(_Form.of, earlier)))
    whole, decimals, exponent = others.T
    if decimals.min() == decimals.max() > own.decimals:
        return True
    if exponent[-1] and own.whole == 1 and own.exponent < exponent[exponent > 0].min():
        return bool(own.exponent or not last.lstrip("+-").startswith("0"))
    if not decimals.any():
        return bool(own.whole and _CUT_FACTOR * _size(last) < _size(earlier[-1]))
    return bool(own.whole + own.decimals < min(np.median(whole + decimals) / 2, _ENOUGH_DIGITS))


def _content(path: Path) -> bytes:
    if not path.is_file():
        raise FailedRunError(f"wrote no {path.name}.")
    return path.read_bytes()


def _number(output: str, paths: Sequence[Path], pattern: str | None) -> float:
    text = "\n".join(_content(path).decode("utf-8-sig", "replace") for path in paths)
    if pattern:
        words = [match[match.lastindex or 0] for match in re.finditer(pattern, text)]
    else:
        words = text.replace("=", " ").split()
    try:
        return from_word(words[-1])
    except (IndexError, ValueError):
        raise FailedRunError(
            f"gave no number{f' for {output}' * bool(output)}: {paths[-1].name} ends in "
            f"{text[-80:]!r}. See simulator.pattern."
        ) from None


def read_numbers(
    sources: Mapping[str, Sequence[Path]], patterns: str | Mapping[str, str] | None
) -> dict[str, float]:
    """From the files that are each output's `sources`. By default it is their last word; or, if
    it shares them with another, the word after its name."""
    found = {}
    for output, paths in sources.items():
        pattern = patterns.get(output) if isinstance(patterns, Mapping) else patterns
        if not pattern and sum(paths[0] in others for others in sources.values()) > 1:
            pattern = rf"(?i)(?<!\w){re.escape(output)}\W*?[\s=:,;]\s*([-+.\w]+)"
        found[output] = _number(output, paths, pattern)
    return found


def _table(path: Path, run: Run, key: str | None, axis: str | None, is_alone: bool) -> pd.DataFrame:
    """Its index holds the number of each line in the file."""
    text = _content(path)
    axes = [axis] if axis and not run.zone else []
    labels = {labels_of(key): key} if key else {}
    reading = Reading(time=Time(zone=run.zone), repeated="keep")
    file = TableFile(path, reading, [*run.outputs, *axes, *labels.values()])
    sheet = file.sheet
    is_open = bool(sheet.separator and len(sheet.cells)) and not text.endswith((b"\n", b"\r"))
    is_open = is_open and sheet.cells.index[-1] == len(text.splitlines())
    if is_cut := is_open and _is_cut_short(sheet.cells):
        sheet.cells = sheet.cells[:-1]
    outputs = [name for name in run.outputs if is_alone or file.has(name)]
    options = {"timed": bool(run.zone), "labels": labels, "others": True, "numbered": True}
    table = file.read([*outputs, *axes], **options).values.sort_values(POSITION)
    table = table.rename(columns=labels)
    if run.zone:
        table["time"] = table.index
    table.index = sheet.cells.index[table.pop(POSITION).to_numpy(int)]
    table.attrs = {"is_cut": is_cut, "file": "table" if is_alone else path.name}
    return table


def read_tables(
    paths: Sequence[Path], run: Run, key: str | None, axis: str | None
) -> list[pd.DataFrame]:
    tables = []
    for path in paths:
        try:
            tables.append(_table(path, run, key, axis, len(paths) == 1))
        except InputError as error:
            cause = str(error).replace(str(path), path.name).partition(" Set data.")[0]
            raise FailedRunError(f"wrote a garbled table: {cause}") from None
    return tables
