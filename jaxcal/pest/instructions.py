"""A PEST instruction file, which says where in a model's output each observation stands.

Outputs are read as bytes in lower case, since Fortran counts its columns in bytes.
"""

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxcal.errors import FailedRunError
from jaxcal.pest.lines import Line, as_number, lines_of, marker_of

_UNREAD = "dum"  # the name of a field that is passed over
_FORMS = {
    "advance": r"l(?P<first>\d{1,9})",
    "tab": r"t(?P<first>\d{1,9})",
    "whitespace": r"w",
    "free": r"!(?P<text>[^!]+)!",
    "fixed": r"\[(?P<text>.+)\](?P<first>\d{1,9}):(?P<last>\d{1,9})",
    "semi_fixed": r"\((?P<text>.+)\)(?P<first>\d{1,9}):(?P<last>\d{1,9})",
}
_FIELDS = ("free", "fixed", "semi_fixed")
# As in PEST++ and pyEMU, a comma ends a word too.
_WORD = re.compile(rb"[^\s,]+")
_TO_NEXT_WORD = re.compile(rb"[^\s,]*[\s,]+(?=[^\s,])")
_BLANKS = re.compile(rb"\s*")
_BLANKS_OR_COMMA = re.compile(rb"\s*,?\s*")
_NO_VALUE = re.compile(r"[-+]?(nan|inf|infinity)")


class Instruction(NamedTuple):
    kind: str  # `marker`, or one of `_FORMS`
    line: Line
    text: str = ""  # of a marker, or an observation's name
    first: int = 0  # a count of lines, or a column counted from 1
    last: int = 0

    @property
    def sought(self) -> bytes:
        return self.text.encode("utf-8", "surrogateescape").lower()


def _instruction(word: str, line: Line) -> Instruction:
    for kind, form in _FORMS.items():
        if found := re.fullmatch(form, word.lower(), re.A):
            parts = found.groupdict()
            first = int(parts.get("first", 1))
            last = int(parts.get("last", first))
            if not 0 < first <= last:
                raise line.fault(f"the numbers of '{word}' must start at 1, and rise.")
            return Instruction(kind, line, line.name(parts.get("text", "")), first, last)
    raise line.fault(
        f"{word!r:.40} is no instruction. Those are markers, l1, w, t10, !name!, [name]1:9 and "
        "(name)1:9."
    )


def _instructions(line: Line, text: str, marker: str) -> Iterator[Instruction]:
    parts = text.split(marker)
    if len(parts) % 2 == 0:
        raise line.fault(f"a marker starts with {marker}, but no second one ends it.")
    for number, part in enumerate(parts):
        if number % 2 == 0:
            yield from (_instruction(word, line) for word in part.split())
        elif part:
            yield Instruction("marker", line, part)
        else:
            raise line.fault(f"there is no text between two {marker}.")


class _Cursor:
    """`column` is that of the next byte to read, counted from 0."""

    def __init__(self, lines: Iterable[bytes], name: str) -> None:
        self._lines = enumerate(lines, 1)
        self._name = name
        self._number = 0
        self.text = b""
        self.column = 0

    def fault(self, step: Instruction, cause: str) -> FailedRunError:
        return FailedRunError(
            f"wrote a {self._name} that {step.line.place} cannot read: at its line "
            f"{self._number}, {cause}"
        )

    def next_line(self, step: Instruction) -> None:
        if (line := next(self._lines, None)) is None:
            wanted = f"before {step.text!r} is found" if step.text else "too soon"
            raise self.fault(step, f"it ends {wanted}.")
        self._number = line[0]
        self.text = line[1].rstrip(b"\r\n").lower()
        self.column = 0

    def passes(self, sought: bytes) -> bool:
        """Move past a marker, if the rest of the line has it."""
        if (start := self.text.find(sought, self.column)) >= 0:
            self.column = start + len(sought)
        return start >= 0

    def _free(self, before: Instruction, after: Instruction | None) -> tuple[int, int]:
        # Only a comma that ended the last field is passed, or an empty cell would go unseen.
        blanks = _BLANKS_OR_COMMA if before.kind in _FIELDS else _BLANKS
        start = min(self.column, len(self.text))
        start = skipped.end() if (skipped := blanks.match(self.text, start)) else start
        end = word.end() if (word := _WORD.match(self.text, start)) else start
        if after and after.kind == "marker":
            marked = self.text.find(after.sought, start + 1)
            end = min(end, marked) if marked >= 0 else end
        # A tab stops on its column, where a number may start.
        is_split = before.kind == "tab" and start == self.column
        if is_split and re.fullmatch(rb"\s?[-+.\d]", self.text[max(start - 2, 0) : start]):
            start -= 1
        return start, end

    def _semi_fixed(self, step: Instruction) -> tuple[int, int]:
        for word in _WORD.finditer(self.text, self.column):
            if word.end() >= step.first and word.start() < step.last:
                return word.span()
        return self.column, self.column

    def field(self, step: Instruction, before: Instruction, after: Instruction | None) -> float:
        if step.kind == "free":
            start, self.column = self._free(before, after)
        elif step.kind == "fixed":
            start, self.column = step.first - 1, step.last
        else:
            start, self.column = self._semi_fixed(step)
        word = self.text[start : self.column].decode(errors="replace").strip()
        if step.text == _UNREAD or _NO_VALUE.fullmatch(word):
            return math.nan
        if (number := as_number(word)) is None:
            found = f"{word!r:.40}" if word else "nothing"
            raise self.fault(step, f"{found} stands where the number {step.text} should.")
        return number

    def move(self, step: Instruction) -> None:
        if step.kind == "advance":
            for _ in range(step.first):
                self.next_line(step)
        elif step.kind == "tab":
            self.column = step.first
        elif step.kind == "marker":
            if not self.passes(step.sought):
                raise self.fault(step, f"{step.text!r} is not found.")
        elif found := _TO_NEXT_WORD.match(self.text, self.column):
            self.column = found.end()
        else:
            raise self.fault(step, "no further word follows.")


class Instructions(NamedTuple):
    lines: list[list[Instruction]]

    @classmethod
    def read(cls, path: Path) -> "Instructions":
        first, *rest = lines_of(path, keeps_bytes=True)
        marker = marker_of(first, "pif", "jif")
        if marker in "![]():&":
            raise first.fault(f"{marker} has a meaning of its own. Choose another marker.")
        lines: list[list[Instruction]] = []
        for line in rest:
            text = line.text.strip()
            steps = list(_instructions(line, text.removeprefix("&"), marker))
            if text.startswith("&") and lines:
                lines[-1] += steps
            elif steps and steps[0].kind in ("advance", "marker"):
                lines.append(steps)
            elif steps:
                raise line.fault(
                    "a line must start with a marker, a line advance such as l1, or &."
                )
        return cls(lines)

    @property
    def fields(self) -> list[Instruction]:
        steps = (step for line in self.lines for step in line)
        return [step for step in steps if step.kind in _FIELDS and step.text != _UNREAD]

    def followed(self, output: Iterable[bytes], name: str) -> dict[str, float]:
        """Through the lines of the `output` file of this `name`. Raises FailedRunError."""
        cursor = _Cursor(output, name)
        found = {}
        for steps in self.lines:
            # The markers that start a line are sought together, on the first line that has all.
            leading = next((n for n, step in enumerate(steps) if step.kind != "marker"), len(steps))
            markers = [step.sought for step in steps[:leading]]
            while markers:
                cursor.next_line(steps[0])
                if all(map(cursor.passes, markers)):
                    break
            for number, step in enumerate(steps[leading:], leading):
                if step.kind in _FIELDS:
                    after = steps[number + 1] if number + 1 < len(steps) else None
                    found[step.text] = cursor.field(step, steps[number - 1], after)
                else:
                    cursor.move(step)
        found.pop(_UNREAD, None)
        return found
