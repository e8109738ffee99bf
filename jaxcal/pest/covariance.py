"""A prior covariance as PEST++ takes it: an uncertainty file, or a matrix in text or binary."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcal.errors import InputError
from jaxcal.pest.lines import Line, lines_of
from jaxcal.text import read_bytes

_MOST_SIZE = 20_000  # of a matrix, which then takes 3 GB
_DIAGONAL = "-1"  # the code of a text matrix that gives its diagonal alone


class Block(NamedTuple):
    """Of parameters that are independent of all others. A log one's is of its base-10 log."""

    names: list[str]
    matrix: NDArray[np.floating[Any]]
    source: str  # its file, or its line


def _filled_lines(path: Path) -> list[Line]:
    return [own for line in lines_of(path) if (own := line.without_comment()).text]


def _text_matrix(path: Path) -> Block:
    first, *lines = _filled_lines(path) or [Line(path, 1, "")]
    if len(first.words) != 3 or first.words[0] != first.words[1]:
        raise first.fault("expected the size of a square matrix and its code, as in '3 3 1'.")
    size = first.whole_number(first.words[0], "the size")
    headings = [number for number, line in enumerate(lines) if line.text.startswith("*")]
    ends = [*headings, len(lines)]
    numbers = [line.value(word, "an entry") for line in lines[: ends[0]] for word in line.words]
    is_diagonal = first.words[2] == _DIAGONAL
    if len(numbers) != (size if is_diagonal else size**2) or size > _MOST_SIZE:
        raise first.fault(f"{len(numbers):,} entries follow, which do not fill {size} rows.")
    lists = [
        [line.text.lower() for line in lines[start + 1 : end]]
        for start, end in zip(headings, ends[1:], strict=True)
    ]
    if any(len(names) != size or names != lists[0] for names in lists):
        raise lines[headings[0]].fault(f"expected the same {size} names for rows and columns.")
    matrix = np.diag(numbers) if is_diagonal else np.reshape(numbers, (size, size))
    return Block(lists[0] if lists else [], matrix, str(path))


def _binary_matrix(path: Path) -> Block:
    """PEST's own form has negative sizes and short names. That of PEST++ has two indices."""
    raw = read_bytes(path, 8 * _MOST_SIZE**2)
    try:
        columns, rows, count = np.frombuffer(raw, "<i4", 3).tolist()
        size = abs(columns)
        if abs(rows) != size or size > _MOST_SIZE or count < 0:
            raise ValueError("it is not square")
        indices = [("place", "<i4")] if columns < 0 else [("row", "<i4"), ("column", "<i4")]
        entries = np.frombuffer(raw, [*indices, ("value", "<f8")], count, offset=12)
        width = 12 if columns < 0 else 200
        names = np.frombuffer(raw, f"S{width}", size, offset=12 + entries.nbytes)
        matrix = np.zeros((size, size))
        if columns < 0:
            matrix.flat[entries["place"] - 1] = entries["value"]
        else:
            matrix[entries["row"], entries["column"]] = entries["value"]
        return Block([name.decode().strip().lower() for name in names], matrix, str(path))
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{path}: damaged, or not a covariance matrix of PEST ({error})."
        ) from None


def _matrix(path: Path) -> Block:
    return _binary_matrix(path) if path.suffix.lower() in (".jcb", ".jco") else _text_matrix(path)


def _entries(lines: list[Line]) -> dict[str, Line]:
    for line in (line for line in lines if len(line.words) != 2):
        raise line.fault("expected a name and its value.")
    return {line.words[0].lower(): line for line in lines}


def _factor(entries: dict[str, Line], name: str) -> float:
    line = entries.pop(name, None)
    return line.value(line.words[1], name) if line else 1.0


def _deviations(lines: list[Line]) -> Iterator[Block]:
    entries = _entries(lines)
    factor = _factor(entries, "std_multiplier")
    for name, line in entries.items():
        sd = factor * line.value(line.words[1], "a standard deviation")
        yield Block([name], np.array([[sd * sd]]), line.place)


def _named_matrix(start: Line, lines: list[Line], parameters: Sequence[str]) -> Block:
    entries = _entries(lines)
    factor = _factor(entries, "variance_multiplier")
    if (named := entries.pop("file", None)) is None:
        raise start.fault("this block names no file.")
    block = _matrix(named.file(named.words[1], start.path.parent))
    names = block.names
    if "first_parameter" in entries and "last_parameter" in entries:
        ends = [entries.pop(key).words[1].lower() for key in ("first_parameter", "last_parameter")]
        if not set(ends) <= set(parameters):
            raise start.fault(f"{ends[0]} and {ends[1]} must both be parameters of the case.")
        names = list(parameters[parameters.index(ends[0]) : parameters.index(ends[1]) + 1])
    for key, line in entries.items():
        raise line.fault(f"'{key}' is not supported here. Name the parameters in the matrix.")
    return block._replace(names=names, matrix=factor * block.matrix)


def _uncertainty_file(path: Path, parameters: Sequence[str]) -> Iterator[Block]:
    lines = _filled_lines(path)
    while lines:
        start, *lines = lines
        kind = " ".join(start.words).lower()
        end = next((n for n, line in enumerate(lines) if line.words[0].lower() == "end"), None)
        if kind not in ("start standard_deviation", "start covariance_matrix") or end is None:
            raise start.fault(
                "expected START STANDARD_DEVIATION or COVARIANCE_MATRIX, with an END."
            )
        if kind.endswith("matrix"):
            yield _named_matrix(start, lines[:end], parameters)
        else:
            yield from _deviations(lines[:end])
        lines = lines[end + 1 :]


def read_covariance(path: Path, parameters: Sequence[str]) -> list[Block]:
    """`parameters` are all of the case's, in their order."""
    is_uncertainty_file = path.suffix.lower() == ".unc"
    blocks = list(_uncertainty_file(path, parameters)) if is_uncertainty_file else [_matrix(path)]
    seen: set[str] = set()
    for block in blocks:
        if len(block.names) != len(block.matrix):
            raise InputError(f"{block.source}: its {len(block.matrix)} rows need as many names.")
        for name in block.names:
            if name in seen:
                raise InputError(f"{block.source}: {name} has a second variance here.")
            seen.add(name)
    return blocks
