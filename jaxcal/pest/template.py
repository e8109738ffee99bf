"""A PEST template: a model's input file, with a field of fixed width for each parameter."""

import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from jaxcal.pest.lines import Line, lines_of, marker_of

_DIGITS = 17  # give any float exactly
# From this width on, a field holds single precision with no need for forms such as `.5` and `5.`,
# which Fortran reads but JSON does not.
_ROOMY = 13


class Field(NamedTuple):
    name: str
    width: int
    line: Line


def _forms(value: float, digits: int, is_terse: bool) -> Iterator[str]:
    mantissa, _, power = f"{value:#.{digits - 1}e}".partition("e")
    exponent = int(power)
    decimals = max(digits - 1 - exponent, 0 if is_terse else 1)
    if abs(exponent) < 2 * _DIGITS:
        plain = f"{value:#.{decimals}f}"
        yield re.sub(r"^(-?)0\.(?=\d)", r"\1.", plain) if is_terse else plain
    yield f"{mantissa}e{exponent}"
    # Another place for the point may shorten the exponent, as 12.5e9 does for 1.25e10.
    sign, figures = "-" * (value < 0), re.sub(r"\D", "", mantissa)
    for whole in range(digits + 1) if is_terse else ():
        yield f"{sign}{figures[:whole]}.{figures[whole:]}e{exponent + 1 - whole}"


@lru_cache(maxsize=4096)
def written(value: float, width: int, has_point: bool = True) -> str | None:
    """With as many digits as fit; None if none does. Without a point, Fortran may imply one."""
    if not has_point and value.is_integer() and len(whole := str(int(value))) <= width:
        return whole
    if "." in (exact := repr(value)) and len(exact) <= width:
        return exact
    for digits in range(min(width - 1, _DIGITS), 0, -1):
        for form in _forms(value, digits, width < _ROOMY):
            if len(form) <= width:
                return form
    return None


class Template(NamedTuple):
    texts: list[str]  # before each field, and after the last
    fields: list[Field]

    @classmethod
    def read(cls, path: Path) -> "Template":
        first, *lines = lines_of(path, keeps_bytes=True)
        marker = marker_of(first, "ptf", "jtf")
        texts: list[str] = []
        fields = []
        since: list[str] = []  # the lines, or their ends, since the last field
        for line in lines:
            parts = line.text.split(marker)
            if len(parts) % 2 == 0:
                raise line.fault(f"a field starts with {marker}, but no second one ends it.")
            since.append(parts[0])
            for inside, after in zip(parts[1::2], parts[2::2], strict=True):
                if len(inside.split()) != 1:
                    raise line.fault(f"the field {marker}{inside:.40}{marker} must hold one name.")
                fields.append(Field(line.name(inside.strip()), len(inside) + 2, line))
                texts.append("\n".join(since))
                since = [after]
        return cls([*texts, "\n".join(since)], fields)

    def filled(self, numbers: Mapping[str, str]) -> str:
        pairs = zip(self.texts, self.fields, strict=False)
        pieces = [text + numbers[field.name].rjust(field.width) for text, field in pairs]
        return "".join(pieces) + self.texts[-1]
