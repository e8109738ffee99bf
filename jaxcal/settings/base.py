"""What all settings have in common."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from jaxcal.errors import InputError, suggestion


def _lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    if len(set(names)) < len(names):
        raise ValueError(f"a name is repeated in {', '.join(names)}. Give each once.")
    return names


AnyCase = BeforeValidator(_lower)
OneOrMany = BeforeValidator(_listed)
Finite = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Names = Annotated[tuple[str, ...], OneOrMany, Field(min_length=1)]
OutputNames = Annotated[Names, AfterValidator(_distinct)]
KernelName = Annotated[Literal["gaussian", "matern32", "matern52"], AnyCase]
MeanName = Annotated[Literal["constant", "linear", "interactions"], AnyCase]


class UnknownKeyError(ValueError):
    def __init__(self, key: str, hint: str) -> None:
        super().__init__(f"unknown key '{key}'. {hint}")
        self.key = key


def first_fault(error: ValidationError) -> tuple[str, str]:
    """The dotted key, and what is wrong with it."""
    fault = max(error.errors(), key=lambda fault: fault["type"] == "value_error")
    # Pydantic also names the branch of a union, as in `list[str]`.
    path = [
        str(part)
        for part in fault["loc"]
        if "[" not in str(part) and part not in ("str", "int", "float", "constrained-float")
    ]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError):
        path.append(cause.key)
    if fault["type"] == "missing":
        return ".".join(path), "this key is required. Add it."
    if fault["input"] is None:
        return ".".join(path), "it has no value. Give one, or leave the key out."
    if fault["type"] == "tuple_type":
        return ".".join(path), f"expected a list, as in [a, b], not {fault['input']!r:.60}."
    if fault["type"] == "model_type":
        return ".".join(path), f"expected a mapping of keys to values, not {fault['input']!r:.60}."
    if not isinstance(cause, Exception):
        cause = f"{fault['msg'].replace('Input should', 'must')}, not {fault['input']!r:.60}."
    return ".".join(path), str(cause)


def checked_argument(key: str, check: Callable[[Any], Any], given: Any) -> Any:
    """Put the library's argument through the `check` of a config's `key`. None is empty."""
    try:
        return check(() if given is None else given)
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, defer_build=True
    )

    def __init__(self, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as error:
            key, cause = first_fault(error)
            raise InputError(f"{type(self).__name__}({key}): {cause}") from None

    # Tells pydantic to validate nested settings without calling the above.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key in given:
                if key not in cls.model_fields:
                    hint = suggestion(str(key), cls.model_fields)
                    raise UnknownKeyError(str(key), hint)
        return given


Section = TypeVar("Section", bound=Settings)


def validated(kind: type[Section], given: Mapping[str, Any], section: str) -> Section:
    """Raises InputError, with the faulty key of this `section` of a config."""
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        key, cause = first_fault(error)
        raise InputError(f"{'.'.join(filter(None, [section, key]))}: {cause}") from None
