"""Priors as a config names them, and parameters that hold many values."""

import math
import numbers
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    model_validator,
)

from jaxcal.errors import suggestion
from jaxcal.expressions.syntax import parse
from jaxcal.settings.base import AnyCase, Finite, KernelName, Names, Positive, Settings

PRIOR_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "half_normal": ("sd",),
    "lognormal": ("median", "sigma"),
    "gamma": ("shape", "scale"),
    "uniform": ("bounds",),
    "student_t": ("df", "mean", "scale"),
    "half_cauchy": ("scale",),
    "exponential": ("rate",),
    "beta": ("alpha", "beta"),
    "log_uniform": ("bounds",),
}


def _known_prior(name: str) -> str:
    if name not in PRIOR_ARGUMENTS:
        raise ValueError(f"'{name}' is not a prior. {suggestion(name, PRIOR_ARGUMENTS)}")
    return name


class NamedPrior(Settings):
    prior: Annotated[str, AfterValidator(_known_prior), AnyCase]
    mean: Finite | None = None
    sd: Positive | None = None
    median: Positive | None = None
    sigma: Positive | None = None
    shape: Positive | None = None
    scale: Positive | None = None
    df: Positive | None = None
    rate: Positive | None = None
    alpha: Positive | None = None
    beta: Positive | None = None
    bounds: tuple[float | None, float | None] | None = None

    @property
    def limits(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return (-math.inf if low is None else low, math.inf if high is None else high)

    @model_validator(mode="after")
    def _has_its_arguments(self) -> Self:
        needed = set(PRIOR_ARGUMENTS[self.prior])
        given = set(self.model_dump(exclude_none=True)) - {"prior"}
        if needed - given or given - needed - {"bounds"}:
            raise ValueError(
                f"a {self.prior} prior takes {' and '.join(PRIOR_ARGUMENTS[self.prior])}, "
                f"but was given {', '.join(sorted(given)) or 'nothing'}."
            )
        low, high = self.limits
        if not low < high:
            raise ValueError(f"bounds must be [low, high] with low < high, not [{low}, {high}].")
        if "bounds" in needed and math.isinf(high - low):
            raise ValueError(f"a {self.prior} prior needs two finite bounds, or it is improper.")
        if self.prior == "log_uniform" and low <= 0:
            raise ValueError("a log_uniform prior needs bounds above zero.")
        return self


def as_prior_or_number(value: Any) -> Any:
    if isinstance(value, NamedPrior) or hasattr(value, "log_prob"):
        return value
    if isinstance(value, Mapping):
        return NamedPrior.model_validate(value)
    if isinstance(value, str):
        with suppress(ValueError):
            value = float(value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    raise ValueError(
        f"expected a number or a prior such as {{prior: normal, mean: 0, sd: 1}}, not {value!r}."
    )


def _not_negative(value: Any) -> Any:
    if isinstance(value, float) and value < 0:
        raise ValueError(f"must not be negative, but is {value}.")
    return value


def _not_zero(value: Any) -> Any:
    if value == 0:
        raise ValueError("must be above zero.")
    return value


PriorOrNumber = Annotated[Any, PlainValidator(as_prior_or_number)]
Size = Annotated[PriorOrNumber, AfterValidator(_not_negative)]
Length = Annotated[Size, AfterValidator(_not_zero)]


def _lengths(value: Any) -> Any:
    if isinstance(value, Mapping) or hasattr(value, "log_prob"):
        raise ValueError("must be a number, or one for each coordinate. It cannot be calibrated.")
    return [value] if isinstance(value, numbers.Real | str) else value


def _not_fixed(value: Any) -> Any:
    if isinstance(value, float):
        raise ValueError("must be a prior. To fix the parameter, give a number in its place.")
    return value


OwnPrior = Annotated[PriorOrNumber, AfterValidator(_not_fixed)]


class Vector(Settings):
    """A parameter of `size` values, each with this prior."""

    prior: OwnPrior
    size: int = Field(ge=1, le=1_000_000)


class ByGroup(Settings):
    """One value for each label in the column `by`: from a `prior`, or a normal population."""

    by: str
    prior: OwnPrior | None = None
    mean: PriorOrNumber | None = None
    sd: Length | None = None
    scale: Annotated[Literal["linear", "log"], AnyCase] = "linear"

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.prior is None and None in (self.mean, self.sd):
            raise ValueError(
                "a parameter by group needs the mean and sd of its population, or one prior."
            )
        if self.prior is not None and (self.mean, self.sd, self.scale) != (None, None, "linear"):
            raise ValueError("give a prior for each group, or a population, not both.")
        return self


def _file_or_places(value: Any) -> Any:
    """As plain data: the name of a file, a list of coordinates, or columns by their names."""
    if isinstance(value, str | os.PathLike):
        return str(value)
    import numpy as np

    try:
        if hasattr(value, "columns") or isinstance(value, Mapping):
            return {str(name): np.asarray(value[name]).tolist() for name in value}
        if (places := np.asarray(value, float)).ndim in (1, 2):
            return places.tolist()
    except (TypeError, ValueError):
        pass
    raise ValueError("expected a file, a table, or an array with the coordinates of each value.")


class Spatial(Settings):
    """A value at each of some places. Each has this prior, and near ones are alike."""

    prior: OwnPrior
    at: Annotated[Any, PlainValidator(_file_or_places)]
    columns: Names | None = None
    kernel: KernelName = "matern32"
    lengthscale: Annotated[tuple[Positive, ...], BeforeValidator(_lengths), Field(min_length=1)]


def as_parameter(value: Any) -> Any:
    """A number, a prior, a `Vector`, a `ByGroup` or a `Spatial`."""
    kinds: dict[str, type[Settings]] = {"by": ByGroup, "size": Vector, "at": Spatial}
    if isinstance(value, Vector | ByGroup | Spatial):
        return value
    if not (isinstance(value, Mapping) and (keys := [key for key in kinds if key in value])):
        return as_prior_or_number(value)
    if len(keys) > 1:
        raise ValueError(f"give {keys[0]} or {keys[1]}, not both.")
    kind = kinds[keys[0]]
    if isinstance(value.get("prior"), str):
        own_keys = kind.model_fields.keys() - NamedPrior.model_fields.keys()
        prior = NamedPrior.model_validate({k: v for k, v in value.items() if k not in own_keys})
        value = {k: v for k, v in value.items() if k in own_keys} | {"prior": prior}
    return kind.model_validate(value)


def shape_of(parameter: Any) -> tuple[int, ...]:
    """Of a vector parameter; that of any other is empty."""
    if isinstance(parameter, Vector):
        return (parameter.size,)
    if isinstance(parameter, Spatial):
        return (len(parameter.at),)
    return tuple(parameter.shape()) if hasattr(parameter, "log_prob") else ()


Parameter = Annotated[Any, PlainValidator(as_parameter)]


def as_constraints(value: Any) -> tuple[Any, ...]:
    """Expressions that are well formed, or functions."""
    is_one = isinstance(value, str) or callable(value)
    if not (is_one or isinstance(value, list | tuple)):
        raise ValueError(f'expected a list, as in ["a < b"], not {value!r:.60}.')
    constraints = (value,) if is_one else tuple(value)
    for constraint in constraints:
        if isinstance(constraint, str):
            parse(constraint)
        elif not callable(constraint):
            raise ValueError(
                f'expected a condition in quotes, as in "a < b", not {constraint!r:.60}.'
            )
    return constraints
