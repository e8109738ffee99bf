"""The keys of a config. docs/config.md describes each one."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr

from jaxcal.errors import suggestion
from jaxcal.settings.base import AnyCase, Names, Positive, Settings
from jaxcal.settings.data import Data, Source
from jaxcal.settings.model import Discrepancy, Emulator, Inference, Noise, Validation
from jaxcal.settings.priors import PriorOrNumber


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
    inputs: Names


class RunsCode(Source):
    kind: Literal["runs"]
    inputs: Names
    output: str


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


class CommandCode(Settings):
    kind: Literal["command"]
    command: Annotated[tuple[str, ...], BeforeValidator(_words), Field(min_length=1)]
    inputs: Names
    folder: Path = Path()
    template: str | None = None
    output_file: str | None = None
    pattern: Annotated[str, AfterValidator(_compiles)] | None = None
    timeout: Positive = 3600.0
    max_failures: float = Field(default=0.2, ge=0, le=1)


CODES: dict[str, type[Settings]] = {
    "pv": PVCode,
    "python": PythonCode,
    "runs": RunsCode,
    "command": CommandCode,
}


def _of_its_kind(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError(f"expected a mapping with a kind: {', '.join(CODES)}.")
    kind = str(value.get("kind", "")).strip().lower()
    if kind not in CODES:
        raise ValueError(f"kind '{kind}' is not known. {suggestion(kind, CODES)}")
    return CODES[kind].model_validate(value | {"kind": kind})


class Workers(Settings):
    workers: int | None = Field(default=None, ge=1, le=1024)
    address: str | None = None


class Config(Settings):
    model: Annotated[Literal["m1", "m2", "m3", "m4"], AnyCase]
    seed: int = Field(default=0, ge=0)
    data: Data
    simulator: Annotated[
        PVCode | PythonCode | RunsCode | CommandCode, BeforeValidator(_of_its_kind)
    ]
    parameters: dict[str, PriorOrNumber] = Field(min_length=1)
    emulator: Emulator = Field(default_factory=Emulator)
    discrepancy: Discrepancy = Field(default_factory=Discrepancy)
    noise: Noise = Field(default_factory=Noise)
    inference: Inference = Field(default_factory=Inference)
    validation: Validation = Field(default_factory=Validation)
    executor: Workers = Field(default_factory=Workers)

    _origin: str = PrivateAttr("config")
