"""The lines of a PEST file, each with its place for an error to name."""

import codecs
import math
import os
import re
from pathlib import Path
from typing import NamedTuple

from jaxcal.errors import InputError
from jaxcal.text import decode, read_bytes

_MOST_BYTES = 2_000_000_000
_WORD = re.compile(r'"([^"]*)"(?!\S)|\'([^\']*)\'(?!\S)|(\S+)')
_COMMENT = re.compile(r'"[^"]*"|(?<!\S)(#.*)')
# Fortran writes D for the E, and no letter at all before three digits.
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[edq]([-+]?\d+)|([-+]\d{3}))?", re.I | re.A)


def as_number(word: str) -> float | None:
    found = _NUMBER.fullmatch(word)
    return found and float(f"{found[1]}e{found[2] or found[3] or 0}")


class Line(NamedTuple):
    path: Path
    number: int
    text: str

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    @property
    def words(self) -> list[str]:
        """Quotes hold a word together."""
        return ["".join(parts) for parts in _WORD.findall(self.text)]

    def without_comment(self) -> "Line":
        text = _COMMENT.sub(lambda found: "" if found[1] else found[0], self.text)
        return self._replace(text=text.strip())

    def value(self, word: str, what: str) -> float:
        number = as_number(word.strip())
        if number is None or not math.isfinite(number):
            raise self.fault(f"{what} must be a number, not {word!r:.40}.")
        return number

    def whole_number(self, word: str, what: str) -> int:
        if not re.fullmatch(r"[-+]?\d{1,9}", word, re.A):
            raise self.fault(f"{what} must be a whole number, not {word!r:.40}.")
        return abs(int(word))

    def name(self, word: str) -> str:
        """As the control file has it, from a line that kept its bytes."""
        return decode(word.encode("utf-8", "surrogateescape"), self.path).lower()

    def file(self, name: str, folder: Path) -> Path:
        """One that this line names, and that must exist."""
        path = folder / spelled(name, folder)
        if not os.path.isfile(path):  # noqa: PTH113  (no error on any name)
            raise self.fault(f"there is no file {path}.")
        return path


def spelled(name: str, folder: Path) -> str:
    """A file's name as the disk has it, since a case from Windows may use any letter case."""
    found = Path()
    for part in Path(os.path.normpath(name.replace("\\", "/").replace("\0", " "))).parts:
        parent = folder / found
        if not os.path.lexists(parent / part) and os.path.isdir(parent):  # noqa: PTH112
            alike = (own.name for own in sorted(parent.iterdir()))
            part = next((own for own in alike if own.casefold() == part.casefold()), part)
        found /= part
    return str(found)


def lines_of(path: Path, keeps_bytes: bool = False) -> list[Line]:
    """It `keeps_bytes` that are not UTF-8 where the text must match the model's own files."""
    raw = read_bytes(path, _MOST_BYTES)
    if b"\0" in raw[:400] or not keeps_bytes:
        text = decode(raw, path)
    else:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
    return [Line(path, number, own) for number, own in enumerate(re.split(r"\r*\n|\r", text), 1)]


def marker_of(first: Line, *keywords: str) -> str:
    """The character that the `first` line of a template or an instruction file declares."""
    found = re.fullmatch(r"\s*(\w+)\s+([^\w\s])\s*", first.text)
    if not found or found[1].lower() not in keywords:
        raise first.fault(f"expected '{keywords[0]}' and a marker, as in '{keywords[0]} ~'.")
    return found[2]
