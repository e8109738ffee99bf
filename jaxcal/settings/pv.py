"""The settings of a PV plant. docs/pv.md describes them."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jaxcal.settings.base import AnyCase, Positive, Settings


class Tracker(Settings):
    max_angle: float = Field(default=60.0, gt=0, le=90)
    gcr: float = Field(default=0.35, gt=0, le=1)
    axis_azimuth: float = Field(default=180.0, ge=0, le=360)
    axis_tilt: float = Field(default=0.0, ge=0, le=90)
    backtrack: bool = True


def _switched(value: object) -> object:
    return {} if value is True else None if value is False else value


def _number_or_column(value: object) -> object:
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


class PVArray(Settings):
    tilt: float | None = Field(default=None, ge=0, le=90)
    azimuth: float | None = Field(default=None, ge=0, le=360)
    tracker: Annotated[Tracker | None, BeforeValidator(_switched)] = None
    area: Positive | None = None
    kwp: Annotated[Positive | str | None, BeforeValidator(_number_or_column)] = None

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if self.area is not None and self.kwp is not None:
            raise ValueError("give area or kwp, not both.")
        if isinstance(self.kwp, str) and not self.kwp.strip("-+.0123456789"):
            raise ValueError(f"kwp must be above zero, not {self.kwp}.")
        return self

    @property
    def size(self) -> float | str | None:
        """Its watts for each W/m², if `eta` or `derate` were one; or the column that has them."""
        return self.area or self.kwp


class PVCode(PVArray):
    kind: Literal["pv"]
    latitude: float | None = Field(default=None, ge=-90, le=90)
    longitude: float | None = Field(default=None, ge=-180, le=180)
    arrays: tuple[PVArray, ...] | None = Field(default=None, min_length=1, max_length=32)
    irradiance: Annotated[Literal["auto", "ghi_dhi", "ghi_dni", "ghi", "poa_global"], AnyCase] = (
        "auto"
    )
    temperature: Annotated[Literal["auto", "temp_air", "temp_module"], AnyCase] = "auto"

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither.")
        if self.arrays and any(getattr(self, key) is not None for key in PVArray.model_fields):
            raise ValueError("with arrays, give the size and the mount of each inside it.")
        each = self.arrays or (self,)
        if not all(own.size for own in each):
            raise ValueError("give the size: area in m², or the nameplate kwp.")
        if len({own.area is None for own in each}) > 1:
            raise ValueError("give area for all arrays, or kwp for all.")
        for own in self.arrays or ():
            if own.tracker is None and None in (own.tilt, own.azimuth):
                raise ValueError("each of the arrays needs tilt and azimuth, or a tracker.")
        return self
