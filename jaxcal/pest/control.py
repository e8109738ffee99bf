"""A PEST control file, classic or of version 2. Its names are kept in lower case."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, TypeVar

from jaxcal.errors import suggestion
from jaxcal.pest.lines import Line, spelled
from jaxcal.pest.sections import Option, Row, Section, read_sections

PARAMETER_COLUMNS = (
    *("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp"),
    *("scale", "offset", "dercom", "partied"),
)
OBSERVATION_COLUMNS = ("obsnme", "obsval", "weight", "obgnme")
_PARAMETER_ALIASES = {
    "name": "parnme",
    "transform": "partrans",
    "value": "parval1",
    "lower_bound": "parlbnd",
    "upper_bound": "parubnd",
    "group": "pargp",
}
_OBSERVATION_ALIASES = {"name": "obsnme", "value": "obsval", "group": "obgnme"}
_TRANSFORMS = ("none", "log", "fixed", "tied")
_FILE_COLUMNS = ("pest_file", "model_file")
# What the first lines of classic control data hold, as far as it matters here.
_CLASSIC = (("rstfle", "pestmode"), ("npar", "nobs"), ("ntplfle", "ninsfle", "precis", "dpoint"))


class Parameter(NamedTuple):
    name: str
    transform: str
    initial: float
    low: float
    high: float
    scale: float
    offset: float
    parent: str | None  # to which it is tied
    row: Row

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log") and self.low < self.high


class Observation(NamedTuple):
    name: str
    value: float
    weight: float
    group: str
    row: Row


class FilePair(NamedTuple):
    pest_file: Path  # a template or an instruction file
    model_file: str  # from the case's folder
    line: Line


Named = TypeVar("Named", Parameter, Observation)


def _by_name(entries: Iterable[Named]) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for entry in entries:
        if (first := found.setdefault(entry.name, entry)) is not entry:
            raise entry.row.line.fault(f"'{entry.name}' is on line {first.row.line.number} too.")
    return found


def _parameter(row: Row, ties: dict[str, Row]) -> Parameter:
    name = row.text("parnme").lower()
    transform = row.text("partrans").lower()
    if transform not in _TRANSFORMS:
        raise row.line.fault(f"PARTRANS must be none, log, fixed or tied, not {transform!r:.40}.")
    initial, low, high = map(row.number, ("parval1", "parlbnd", "parubnd"))
    if transform in ("none", "log") and not low <= initial <= high:
        raise row.line.fault(f"{name} starts at {initial:g}, outside its bounds {low:g}, {high:g}.")
    if transform == "log" and low <= 0:
        raise row.line.fault(f"{name} is log-transformed, so its bounds must be above zero.")
    parent = None
    if transform == "tied":
        parent = ties[name].text("partrans") if name in ties else row.cells.get("partied")
        if parent is None:
            raise row.line.fault(f"{name} is tied, but no line says to which parameter.")
    scale, offset = row.number("scale", 1.0), row.number("offset", 0.0)
    parent = parent and parent.lower()
    return Parameter(name, transform, initial, low, high, scale, offset, parent, row)


def _parameters(section: Section) -> dict[str, Parameter]:
    rows = section.rows(PARAMETER_COLUMNS, _PARAMETER_ALIASES)
    is_external = section.is_marked("external")
    # After the parameters, a line of two names ties the first to the second.
    ties = {
        row.text("parnme").lower(): row for row in rows if len(row.cells) == 2 and not is_external
    }
    tie_lines = {row.line for row in ties.values()}
    found = _by_name(_parameter(row, ties) for row in rows if row.line not in tie_lines)
    for name, row in ties.items():
        if name not in found or found[name].transform != "tied":
            raise row.line.fault(f"two words make a tie, but '{name}' is no tied parameter.")
    for own in (own for own in found.values() if own.parent):
        line = ties.get(own.name, own.row).line
        if (parent := found.get(str(own.parent))) is None:
            hint = suggestion(str(own.parent), found)
            raise line.fault(f"{own.name} is tied to '{own.parent}', which does not exist. {hint}")
        if parent.parent or not parent.initial:
            raise line.fault(
                f"{own.name} is tied to {parent.name}, which is tied or starts at zero."
            )
    return found


def _observation(row: Row) -> Observation:
    value, weight = row.number("obsval"), row.number("weight")
    if weight < 0:
        raise row.line.fault(f"WEIGHT must not be negative, but is {weight:g}.")
    group = row.cells.get("obgnme", "").lower()
    return Observation(row.text("obsnme").lower(), value, weight, group, row)


def _file_pair(row: Row, folder: Path) -> FilePair:
    if len(row.cells) < 2:
        raise row.line.fault("expected two files: PEST's, and then the model's.")
    model_file = row.text("model_file")
    if model_file.startswith(("/", "\\")) or model_file[1:2] == ":":
        raise row.line.fault(
            f"each run has files of its own, so give {model_file} from the case's folder."
        )
    pest_file = row.line.file(row.text("pest_file"), folder)
    return FilePair(pest_file, spelled(model_file, folder), row.line)


def _command(line: Line) -> str:
    """One that stands whole in quotes loses them."""
    return line.words[0] if len(line.words) == 1 else line.text


@dataclass
class Control:
    path: Path
    sections: dict[str, Section]
    options: dict[str, Option]  # of PEST++, and the control data's

    def __post_init__(self) -> None:
        self.classic: dict[str, Option] = {}
        for names, line in zip(_CLASSIC, self._section("control data").lines, strict=False):
            words = zip(names, line.words, strict=False)
            self.classic |= {name: Option(word, line) for name, word in words}
        self.parameters = _parameters(self._section("parameter data"))
        rows = self._section("observation data").rows(OBSERVATION_COLUMNS, _OBSERVATION_ALIASES)
        self.observations = _by_name(map(_observation, rows))
        self.commands = list(map(_command, self._section("model command line").lines))
        self.templates, self.instructions = self._file_pairs()
        self._check_count("npar", len(self.parameters), "parameters")
        self._check_count("nobs", len(self.observations), "observations")

    @classmethod
    def read(cls, path: Path) -> "Control":
        """Raises InputError, with the file and the line."""
        return cls(path, *read_sections(path))

    @cached_property
    def files(self) -> list[Path]:
        """Itself, and its external sections."""
        external = (own for own in self.sections.values() if own.is_marked("external"))
        folder = self.path.parent
        paths = [folder / spelled(line.words[0], folder) for own in external for line in own.lines]
        return [self.path, *filter(os.path.isfile, paths)]

    def setting(self, *names: str) -> Option | None:
        """Under any of its `names`."""
        known = self.classic | self.options
        return next((known[name] for name in names if name in known), None)

    def says(self, name: str, start: str) -> bool:
        """Whether a setting starts so, in any letter case."""
        return bool((found := self.setting(name)) and found.value.lower().startswith(start))

    def _section(self, name: str) -> Section:
        if name not in self.sections:
            ends = [(own.lines or [own.heading])[-1] for own in self.sections.values()]
            last = max(ends, default=Line(self.path, 1, ""))
            raise last.fault(f"the file ends without a section '* {name}'.")
        section = self.sections[name]
        if not (section.lines or section.is_marked("keyword")):
            raise section.heading.fault("this section is empty.")
        return section

    def _check_count(self, name: str, count: int, things: str) -> None:
        given = self.classic.get(name)
        if given and given.line.whole_number(given.value, name.upper()) != count:
            raise given.line.fault(f"{name.upper()} is {given.value}, but {count} {things} follow.")

    def _file_pairs(self) -> tuple[list[FilePair], list[FilePair]]:
        def pairs(name: str) -> list[FilePair]:
            rows = self._section(name).rows(_FILE_COLUMNS)
            return [_file_pair(row, self.path.parent) for row in rows]

        if "model input" in self.sections:
            return pairs("model input"), pairs("model output")
        both = pairs("model input/output")
        if (given := self.setting("ntplfle")) is None:
            count = sum(b"tf" in pair.pest_file.read_bytes()[:8].lower() for pair in both)
        else:
            count = given.line.whole_number(given.value, "NTPLFLE")
        self._check_count("ninsfle", len(both[count:]), "instruction files")
        return both[:count], both[count:]
