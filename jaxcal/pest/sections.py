"""The layout of a control file: its sections, their rows, and the options of PEST++."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jaxcal.pest.lines import Line, lines_of

_OPTION = re.compile(r"[\s+]*(\w+)\s*\(([^()]*)\)[\s,]*")
_SEPARATOR = re.compile(r"""(?i)\bsep\s*[=\s]\s*["']?(\\t|[^\s"'])""")
_MISSING = re.compile(r"""(?i)\bmissing_values\s*[=\s]\s*["']?([^\s"']+)""")


class Option(NamedTuple):
    value: str
    line: Line


class Row(NamedTuple):
    cells: dict[str, str]  # by PEST's names for the columns; an empty one is left out
    line: Line

    def text(self, column: str) -> str:
        if column not in self.cells:
            raise self.line.fault(f"it has no {column.upper()}.")
        return self.cells[column]

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and column not in self.cells:
            return default
        return self.line.value(self.text(column), column.upper())


def _cells(line: Line, separator: str) -> list[str]:
    if separator == "w":
        return line.words
    try:
        return [cell.strip() for cell in next(csv.reader([line.text], delimiter=separator))]
    except (csv.Error, ValueError, TypeError) as error:
        raise line.fault(f"it cannot be split at {separator!r} ({error}).") from None


def _external_rows(entry: Line, aliases: dict[str, str]) -> Iterator[Row]:
    path = entry.file(entry.words[0], entry.path.parent)
    missing = ("", *(word.lower() for word in _MISSING.findall(entry.text)))
    lines = [own for own in lines_of(path) if own.text.strip(" \t,;") and own.text[0] != "#"]
    if not lines:
        raise entry.fault(f"{path} is empty.")
    separator = next((mark for mark in ",;\t" if mark in lines[0].text), "w")
    if given := _SEPARATOR.search(entry.text):
        separator = given[1].lower().replace("\\t", "\t")
    names = [aliases.get(name.lower(), name.lower()) for name in _cells(lines[0], separator)]
    for line in lines[1:]:
        cells = _cells(line, separator)
        if any(cells[len(names) :]):
            raise line.fault(f"it has {len(cells)} values, but the header has {len(names)} names.")
        pairs = zip(names, cells, strict=False)
        yield Row({name: cell for name, cell in pairs if cell.lower() not in missing}, line)


@dataclass
class Section:
    heading: Line
    lines: list[Line] = field(default_factory=list)

    def is_marked(self, word: str) -> bool:
        """As `external` or `keyword`, which version 2 allows."""
        return self.heading.text.lower().endswith(word)

    def rows(self, columns: Sequence[str], aliases: dict[str, str] | None = None) -> list[Row]:
        """`columns` are those of a section that is not external, in their order."""
        if self.is_marked("external"):
            return [row for line in self.lines for row in _external_rows(line, aliases or {})]
        return [Row(dict(zip(columns, line.words, strict=False)), line) for line in self.lines]


def _options(line: Line) -> Iterator[tuple[str, Option]]:
    rest = line.text.removeprefix("++").partition("#")[0].strip()
    while rest:
        if not (found := _OPTION.match(rest)):
            raise line.fault("write an option of PEST++ as ++name(value).")
        yield found[1].lower(), Option(found[2].strip(), line)
        rest = rest[found.end() :]


def read_sections(path: Path) -> tuple[dict[str, Section], dict[str, Option]]:
    """By their names in lower case; and the options, with any keywords of the control data."""
    lines = [own for line in lines_of(path) if (own := line.without_comment()).text]
    first = lines[0] if lines else Line(path, 1, "")
    if not first.text.lower().startswith("pcf"):
        raise first.fault("a PEST control file starts with 'pcf'.")
    sections: dict[str, Section] = {}
    options: dict[str, Option] = {}
    section = None
    for line in lines[1:]:
        if line.text.startswith("++"):
            options.update(_options(line))
        elif line.text.startswith("*"):
            words = [w for w in line.text[1:].lower().split() if w not in ("external", "keyword")]
            if (name := " ".join(words)) in sections:
                raise line.fault(f"'{name}' began on line {sections[name].heading.number} already.")
            section = sections[name] = Section(line)
        elif section is None:
            raise line.fault("expected a section, such as '* control data'.")
        elif section.is_marked("keyword"):
            name, *value = line.text.split(None, 1)
            options[name.lower()] = Option("".join(value), line)
        else:
            section.lines.append(line)
    return sections, options
