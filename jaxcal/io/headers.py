"""Turn a header that was written as a comment, or with its units apart, into a plain one."""

import csv
import re
from collections.abc import Sequence
from itertools import islice

from jaxcal.io.names import matches

# A spreadsheet's #N/A, and a label such as #1, start no comment.
_COMMENT = re.compile(r"\s*(?:[#%!]+(?![#%!\d]|[A-Z/0]+[!?]|N/A|NV\b)|//)")
_MARKER = re.compile(r"\s*(?:[#%!]+|//)[\s,;|]*(?:\w+:\s+)?")  # also `# columns:`
# A unit in brackets belongs to the word before it.
_WORD = re.compile(r'"[^"]*"|[(\[]\S*|\S+(?:\s+(?:\([^()]*\)|\[[^\[\]]*\]))?')
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a number may hold the last two
_SAMPLE_LINES = 20


def split(line: str, separator: str) -> list[str]:
    """The fields of a `line`; none if its quotes are broken."""
    try:
        return next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    return [cell.strip() for cell in split(line.rstrip(f" {separator}"), separator)]


def _joined(names: Sequence[str], separator: str) -> str:
    return separator.join('"{}"'.format(name.replace('"', '""')) for name in names)


def _names_found(line: str, wanted: Sequence[str]) -> int:
    if not any(map(str.isalpha, line)):
        return 0
    splits = [_fields(line, separator) for separator in _SEPARATORS]
    return max(sum(bool(matches(name, cells)) for name in wanted) for cells in splits)


def _names_a_column(line: str, rows: Sequence[str], separator: str, wanted: Sequence[str]) -> bool:
    """Whether a leading `#` or `%` is the first column's name, or a part that tells it apart."""
    names, cells = split(line, separator), [split(row, separator) for row in rows]
    if not names or max(map(len, cells)) != len(names):
        return False
    if any(row[-1].strip() for row in cells if len(row) == len(names)):
        return not any(map(str.isalnum, names[0])) or _MARKER.sub("", names[0]) in names[1:]
    # The rows end in a separator, which may stand for an empty last column or for nothing.
    is_numbered = all(row[0].strip().isdigit() for row in cells if row)
    return is_numbered and not any(matches(name, names[-1:]) for name in wanted)


def _as_header(line: str, rows: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The comment as a header of the `rows`, if it has a name for each of their fields."""
    widths = {sep: max(len(_fields(row, sep)) for row in rows) for sep in _SEPARATORS}
    separators = [sep for sep in _SEPARATORS if widths[sep] > 1] or [","]
    for separator in separators:
        if _names_a_column(line, rows, separator, wanted):
            return line
        # NumPy writes a header as it is given, whatever separates the numbers.
        for own in (separator, *_SEPARATORS):
            names = _fields(_MARKER.sub("", line, count=1), own)
            if len(names) == widths[separator]:
                return _joined(names, separator)
    return None


def _uncomment(lines: list[str], block: range, counts: list[int], wanted: Sequence[str]) -> None:
    """Of a `block` of comments above the data, keep the header, and any line of units below it."""
    below = (line for line in lines[block.stop :] if line.strip() and not _COMMENT.match(line))
    if not (rows := list(islice(below, _SAMPLE_LINES))):
        return
    headers = {at: _as_header(lines[at], rows, wanted) for at in block}
    best = max(block, key=lambda at: (counts[at], headers[at] is not None, at))
    for at in range(block.start, best):
        lines[at] = ""
    lines[best] = headers[best] or _MARKER.sub("", lines[best], count=1)
    for at in range(best + 1, block.stop):
        is_units = headers[at] and not re.search(r'"[-+.\d]+"', str(headers[at]))
        lines[at] = str(headers[at]) if is_units else ""


def with_plain_header(lines: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """The first `lines` of a file, as many as before. The header is known by the `wanted` names."""
    lines = list(lines)
    is_comment = [bool(_COMMENT.match(line)) for line in lines]
    if not any(is_comment):
        return lines
    counts = [_names_found(line, wanted) for line in lines]
    if not max(counts):
        return lines
    best = [at for at, count in enumerate(counts) if count == max(counts)]
    if plain := [at for at in best if not is_comment[at]]:
        # A title may hold the names too.
        return ["" if is_comment[at] and at < plain[0] else line for at, line in enumerate(lines)]
    ends = (at for at in range(best[0], len(lines)) if lines[at].strip() and not is_comment[at])
    _uncomment(lines, range(best[0], next(ends, len(lines))), counts, wanted)
    return lines


def with_units_attached(lines: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Where spaces separate the fields, `time (s)` in the header is one name."""
    return [
        _joined(_fields(line, " "), " ")
        if re.search(r"\w\s+[(\[]", line) and _names_found(line, wanted)
        else line
        for line in lines
    ]
