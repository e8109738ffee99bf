"""Priors as a config names them."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    PlainValidator,
    model_validator,
)

from jaxcal.settings.base import AnyCase, Finite, Positive, Settings

PRIOR_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "half_normal": ("sd",),
    "lognormal": ("median", "sigma"),
    "gamma": ("shape", "scale"),
    "uniform": ("bounds",),
}


class NamedPrior(Settings):
    prior: Annotated[Literal["normal", "half_normal", "lognormal", "gamma", "uniform"], AnyCase]
    mean: Finite | None = None
    sd: Positive | None = None
    median: Positive | None = None
    sigma: Positive | None = None
    shape: Positive | None = None
    scale: Positive | None = None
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
        if self.prior == "uniform" and math.isinf(high - low):
            raise ValueError("a uniform prior needs two finite bounds, or it is improper.")
        return self


def as_prior_or_number(value: Any) -> Any:
    if isinstance(value, NamedPrior) or hasattr(value, "log_prob"):
        return value
    if isinstance(value, Mapping):
        return NamedPrior.model_validate(value)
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
