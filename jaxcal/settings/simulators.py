"""The settings of each kind of simulator. docs/pv.md and docs/your-own-code.md describe them."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxcal.settings.base import AnyCase, OneOrMany, OutputNames, Positive, Settings
from jaxcal.settings.data import File, Source
from jaxcal.settings.pv import PVCode

Columns = Annotated[tuple[str, ...], OneOrMany]


def _file_and_name(value: str) -> str:
    file, _, name = value.rpartition(":")
    if not (file and name.isidentifier()):
        raise ValueError(f"write the file and the function, as in code.py:f, not '{value}'.")
    return value


class PythonCode(Settings):
    kind: Literal["python"]
    function: Annotated[str, AfterValidator(_file_and_name)]
    inputs: Columns = ()
    rows: Annotated[Literal["auto", "independent", "series"], AnyCase] = "auto"


class RunsCode(Source):
    kind: Literal["runs"]
    path: File
    inputs: Columns = ()
    output: OutputNames | None = None
    key: str | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.inputs or self.key):
            raise ValueError("give inputs if a line is one row's run, or key if it is a whole run.")
        if self.key and self.output:
            raise ValueError("output does not apply with key, which names the columns instead.")
        return self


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
    inputs: Columns = ()
    key: str | None = None
    axis: str | None = None
    folder: Path = Path()
    template: str | None = None
    output_file: str | None = None
    pattern: Pattern | dict[str, Pattern] | None = None
    timeout: Positive = 3600.0
    max_failures: float = Field(default=0.2, ge=0, le=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not (self.inputs or self.key or self.axis):
            raise ValueError(
                "give inputs if the program runs once a row, or key or axis if it writes a table."
            )
        if self.pattern and (self.key or self.axis):
            raise ValueError("pattern does not apply to a program that writes a table.")
        return self


CODES: dict[str, type[Settings]] = {
    "pv": PVCode,
    "python": PythonCode,
    "runs": RunsCode,
    "command": CommandCode,
}
