"""The keys of a config. docs/config.md describes each one."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, PrivateAttr

from jaxcal.errors import suggestion
from jaxcal.kinds.listing import KINDS
from jaxcal.settings.base import AnyCase, Settings
from jaxcal.settings.correlations import as_correlations
from jaxcal.settings.data import Data
from jaxcal.settings.errors import Discrepancy, Noise, Output
from jaxcal.settings.model import Emulator, Inference, Validation
from jaxcal.settings.priors import Parameter, as_constraints
from jaxcal.settings.pv import PVCode
from jaxcal.settings.questions import as_quantities
from jaxcal.settings.simulators import OwnCode, PythonCode, RunsCode

CODES: dict[str, type[Settings]] = {"pv": PVCode, "python": PythonCode, "runs": RunsCode, **KINDS}


def _of_its_kind(value: Any) -> Any:
    if not isinstance(value, dict):
        raise ValueError(f"expected a mapping with a kind: {', '.join(CODES)}.")
    kind = str(value.get("kind", "")).strip().lower()
    if ":" in kind:
        return OwnCode.model_validate(value)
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
    simulator: Annotated[Any, BeforeValidator(_of_its_kind)]
    parameters: dict[str, Parameter] = Field(min_length=1)
    constraints: Annotated[tuple[Any, ...], BeforeValidator(as_constraints)] = ()
    quantities: Annotated[dict[str, Any], BeforeValidator(as_quantities)] = Field(
        default_factory=dict
    )
    correlations: Annotated[Any, PlainValidator(as_correlations)] = None
    emulator: Emulator = Field(default_factory=Emulator)
    discrepancy: Discrepancy = Field(default_factory=Discrepancy)
    noise: Noise = Field(default_factory=Noise)
    outputs: dict[str, Output] = Field(default_factory=dict)
    inference: Inference = Field(default_factory=Inference)
    validation: Validation = Field(default_factory=Validation)
    executor: Workers = Field(default_factory=Workers)

    _origin: str = PrivateAttr("config")
