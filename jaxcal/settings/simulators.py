"""The settings of each kind of simulator. docs/pv.md and docs/your-own-code.md describe them."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from jaxcal.settings.base import AnyCase, Names, OneOrMany, OutputNames, Positive, Settings
from jaxcal.settings.data import Source


class PVCode(Settings):
    kind: Literal["pv"]
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    tilt: float = Field(ge=0, le=90)
    azimuth: float = Field(ge=0, le=360)
    area: Positive
    irradiance: Annotated[Literal["auto", "ghi_dhi", "poa_global"], AnyCase] = "auto"


def _file_and_name(value: str) -> str:
    file, _, name = value.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"write the file and the function, as in code.py:f, not '{value}'.")
    return value


class PythonCode(Settings):
    kind: Literal["python"]
    function: Annotated[str, AfterValidator(_file_and_name)]
    inputs: Annotated[tuple[str, ...], OneOrMany] = ()
    rows: Annotated[Literal["auto", "independent", "series"], AnyCase] = "auto"


class RunsCode(Source):
    kind: Literal["runs"]
    inputs: Names
    output: OutputNames | None = None


def _words(value: object) -> object:
    if isinstance(value, list):
        # YAML reads an unquoted {name} as a mapping.
        return [
            f"{{{next(iter(p))}}}" if isinstance(p, dict) and len(p) == 1 else str(p) for p in value
        ]
    return shlex.split(value) if isinstance(value, str) else value


def _compiles(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression ({error}).") from None
    return pattern


Pattern = Annotated[str, AfterValidator(_compiles)]


class CommandCode(Settings):
    kind: Literal["command"]
    command: Annotated[tuple[str, ...], BeforeValidator(_words), Field(min_length=1)]
    inputs: Names
    folder: Path = Path()
    template: str | None = None
    output_file: str | None = None
    pattern: Pattern | dict[str, Pattern] | None = None
    timeout: Positive = 3600.0
    max_failures: float = Field(default=0.2, ge=0, le=1)


CODES: dict[str, type[Settings]] = {
    "pv": PVCode,
    "python": PythonCode,
    "runs": RunsCode,
    "command": CommandCode,
}
