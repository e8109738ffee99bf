"""The settings of the noise and the discrepancy, shared or for one output."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from jaxcal.errors import InputError, suggestion
from jaxcal.settings.base import AnyCase, KernelName, Names, Positive, Settings, first_fault
from jaxcal.settings.families import FAMILIES, OWN_FAMILY, FamilyKeys
from jaxcal.settings.priors import Length, PriorOrNumber, Size


class _Sized(Settings):
    sd: Size | None = None
    variance: Size | None = None

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.sd is not None and self.variance is not None:
            raise ValueError("give sd or variance, not both.")
        return self


class Discrepancy(_Sized):
    """The code's structural error δ(x), a Gaussian process.

    Args:
        kernel: `gaussian`, `matern32` or `matern52`.
        sd: Its size, as a prior or a number. The default scales with the observations.
        variance: The same as a variance, in place of `sd`.
        lengthscale: A prior or a number, on inputs mapped to [0, 1].
        isotropic: False gives each input a length scale of its own.
        inputs: The columns that it depends on, or `time`. The default is the simulator's.
        mean: `zero` or `linear`.
        rho: The factor on the code's output, as a prior or a number.
        constraint: `none`; or `orthogonal` or `scaled`, against confounding with θ.
        scaling: λ of the scaled constraint. The default is half the number of rows.
    """

    kernel: KernelName = "gaussian"
    lengthscale: Length | None = None
    isotropic: bool = True
    inputs: Names | None = None
    mean: Annotated[Literal["zero", "linear"], AnyCase] = "zero"
    rho: PriorOrNumber = 1.0
    constraint: Annotated[Literal["none", "orthogonal", "scaled"], AnyCase] = "none"
    scaling: Positive | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.constraint != "none" and self.mean != "zero":
            raise ValueError("a linear mean would undo the constraint; set mean: zero.")
        if self.scaling is not None and self.constraint != "scaled":
            raise ValueError("scaling applies only with constraint: scaled.")
        return self


def _family(given: Any) -> Any:
    """The name of one that is built in; or the user's own, as a function or as `file:function`."""
    if callable(given) or ":" in str(given):
        return given.strip() if isinstance(given, str) else given
    if (name := str(given).strip().lower()) not in FAMILIES:
        hint = suggestion(name, FAMILIES)
        raise ValueError(f"'{given}' is not a family. {hint} Name your own as file.py:function.")
    return name


def _file_or_matrix(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return str(value)
    import numpy as np

    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise ValueError("expected a file, or a square matrix of numbers.") from None


class Noise(_Sized):
    """The measurement error. Each size and time scale is a prior or a number.

    Args:
        family: `normal`, `student_t`, `poisson` or `negative_binomial`; `lognormal` or `gamma`,
            whose sizes are relative; or a function `family(output, x, theta)` that returns a
            NumPyro distribution.
        kind: `white`, or `correlated`, which needs time stamps and suits totals.
        sd: The size of the independent noise. The default scales with the observations.
        variance: The same as a variance, in place of `sd`.
        sd_column: A column of known standard deviations. `sd` then defaults to zero.
        covariance: A known covariance of the observations, as a matrix or a file. `sd` then
            defaults to zero.
        df: The degrees of freedom of `student_t`.
        dispersion: Of `negative_binomial`, whose variance is mean + dispersion × mean².
        relative_sd: Independent noise, as a share of the output.
        correlated_sd: A share of the output that persists over hours to days.
        correlated_hours: Its time scale.
        slow_sd: A share of the output that drifts over months.
        slow_days: Its time scale.
        daily_sd: A share that depends on the time of day. It is on for a PV plant.
        season_sd: A share that depends on the time of year. It is on if a plant ages.
        shared: Whether all series have one drift between them, as the devices of a PV plant have
            by default. Otherwise each series has its own.
    """

    family: Annotated[Any, PlainValidator(_family)] = "normal"
    kind: Annotated[Literal["white", "correlated"], AnyCase] = "white"
    sd_column: str | None = None
    covariance: Annotated[Any, PlainValidator(_file_or_matrix)] | None = None
    df: Length | None = None
    dispersion: Length | None = None
    relative_sd: Size | None = None
    correlated_sd: Size | None = None
    correlated_hours: Length | None = None
    slow_sd: Size | None = None
    slow_days: Length | None = None
    daily_sd: Size | None = None
    season_sd: Size | None = None
    shared: bool | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key in (
            "correlated_sd",
            "correlated_hours",
            "slow_sd",
            "slow_days",
            "daily_sd",
            "season_sd",
            "shared",
        ):
            if self.kind == "white" and getattr(self, key) is not None:
                raise ValueError(f"{key} applies only with kind: correlated.")
        for family, keys in FAMILIES.items():
            if keys.shape and self.family != family and getattr(self, keys.shape) is not None:
                raise ValueError(f"{keys.shape} applies only with family: {family}.")
        _, unused, instead = self.family_keys
        subject = "a family of your own" if self.has_own_family else f"family: {self.family}"
        for key in unused:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} does not apply with {subject}. {instead}.")
        if 0 in (self.sd, self.variance) and not (self.is_known or self.relative_sd):
            raise ValueError("the noise cannot be zero; give a small sd, or sd_column.")
        return self

    @property
    def has_own_family(self) -> bool:
        """Whether the family is a function of the user's."""
        return not (isinstance(self.family, str) and self.family in FAMILIES)

    @property
    def family_keys(self) -> FamilyKeys:
        """Those that its family adds, and those that it has no use for."""
        return OWN_FAMILY if self.has_own_family else FAMILIES[self.family]

    @property
    def is_known(self) -> bool:
        """Whether the data come with their own uncertainty."""
        return self.sd_column is not None or self.covariance is not None


def _overridden(shared: _Sized, own: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: getattr(shared, key) for key in shared.model_fields_set}
    if own.keys() & {"sd", "variance"}:
        kept = {key: value for key, value in kept.items() if key not in ("sd", "variance")}
    return kept | dict(own)


def _given_keys(value: Any) -> Any:
    if isinstance(value, Settings):
        return {key: getattr(value, key) for key in value.model_fields_set}
    return {} if value is True else False if value in (None, "off", "none") else value


class Output(Settings):
    """The keys in which one output's noise and discrepancy differ from the shared ones."""

    noise: Annotated[dict[str, Any], BeforeValidator(_given_keys)] = Field(default_factory=dict)
    discrepancy: Annotated[dict[str, Any] | Literal[False] | None, BeforeValidator(_given_keys)] = (
        None
    )

    def own_noise(self, shared: Noise) -> Noise:
        """Sizes mean something else in another family, so then nothing carries over."""
        family = Noise.model_validate({"family": self.noise.get("family", shared.family)}).family
        is_alike = family == shared.family
        return Noise.model_validate(_overridden(shared if is_alike else Noise(), self.noise))

    def own_discrepancy(self, shared: Discrepancy | None) -> Discrepancy | None:
        if not isinstance(self.discrepancy, dict):
            return shared if self.discrepancy is None else None
        return Discrepancy.model_validate(_overridden(shared or Discrepancy(), self.discrepancy))


class Errors(NamedTuple):
    """What stands between the code and the measurements of one output."""

    noise: Noise
    discrepancy: Discrepancy | None


def errors_by_output(
    observed: Sequence[str], shared: Errors, outputs: Mapping[str, Output]
) -> dict[str, Errors]:
    """For each `observed` column, the `shared` settings with its own changes from `outputs`."""
    for name in outputs.keys() - set(observed):
        raise InputError(f"outputs: '{name}' is not observed. {suggestion(name, observed)}")
    if len(observed) > 1 and shared.noise.covariance is not None:
        raise InputError(
            "noise.covariance: outputs are independent given θ, so each takes a matrix of its "
            f"own. Set outputs.{observed[0]}.noise.covariance, and so on."
        )
    errors = dict.fromkeys(observed, shared)
    for name, own in outputs.items():
        section = "noise"
        try:
            noise, section = own.own_noise(shared.noise), "discrepancy"
            errors[name] = Errors(noise, own.own_discrepancy(shared.discrepancy))
        except ValidationError as error:
            key, cause = first_fault(error)
            raise InputError(f"outputs.{name}.{section}.{key}".rstrip(".") + f": {cause}") from None
    return errors
