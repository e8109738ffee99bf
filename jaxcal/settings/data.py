"""How a table is read and screened. See docs/config.md."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from jaxcal.errors import InputError, suggestion
from jaxcal.settings.base import AnyCase, OutputNames, Positive, Settings

_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}
TimePart = Literal[
    "date", "time", "year", "month", "day", "doy", "hour", "minute", "second", "hhmm"
]
# A column's name, or its position counted from 1.
Column = str | int


def time_zone(text: str) -> dt.tzinfo:
    if text.strip().upper() in ("Z", "UTC", "GMT"):
        return dt.UTC
    if offset := re.fullmatch(r"(?i)(?:UTC|GMT)?([+-]?)(\d{1,2})(?::?([0-5]\d))?", text.strip()):
        size = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        if size <= dt.timedelta(hours=14):
            return dt.timezone(-size if offset[1] == "-" else size)
    for name in available_timezones():
        if name.lower() == text.strip().lower():
            return ZoneInfo(name)
    raise ValueError(f"'{text}' is not a zone. Use an offset such as +02:00, or Europe/Paris.")


def _zone_text(value: object) -> str:
    time_zone(str(value))
    return str(value)


def _seconds(value: object) -> object:
    if not isinstance(value, str):
        return value
    found = re.fullmatch(r"([\d.]*)\s*(s|sec|min|h|d)(?:ond|ute|our|ay)?s?", value.strip().lower())
    if found is None:
        raise ValueError(f"'{value}' is not a duration. Write it as 10s, 15min, 1h or 1d.")
    return float(found[1] or 1) * _SECONDS[found[2]]


def _spelled(value: object) -> object:
    return "center" if value == "centre" else value


def _off(value: object) -> object:
    return None if value is False or value == "off" else value


def _date(value: object) -> object:
    if not isinstance(value, str | int):
        return value
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|,", "", str(value).strip())
    if found := re.fullmatch(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})", text):
        first, second, year = (int(found[number]) for number in (1, 3, 4))
        if found[2] != "." and first != second and max(first, second) <= 12:
            raise ValueError(
                f"'{value}' may be day first or month first. Write {year}-{second:02}-{first:02} "
                f"or {year}-{first:02}-{second:02}."
            )
        return dt.date(year, *((second, first) if second <= 12 else (first, second)))
    for pattern in ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        with suppress(ValueError):
            if pattern != "%Y%m%d" or len(text) == 8:
                return dt.datetime.strptime(re.sub(r"[-/. ]+", " ", text), pattern).date()
    if re.match(r"\d{4}-\d\d-\d\d[T ]00:00", text):
        return text[:10]
    raise ValueError(f"'{value}' is not a date. Write it as 2015-08-01.")


def _values(value: object) -> object:
    return [str(own) for own in (value if isinstance(value, list | tuple) else [value])]


def _not_empty(path: Path) -> Path:
    if not path.name:
        raise ValueError("give the name of a file.")
    return path


Seconds = Annotated[Positive, BeforeValidator(_seconds)]
File = Annotated[Path, AfterValidator(_not_empty)]
Files = File | Annotated[tuple[File, ...], Field(min_length=1)]
Date = Annotated[dt.date, BeforeValidator(_date)]
Switchable = BeforeValidator(_off)


class Time(Settings):
    column: Column | list[Column] | dict[TimePart, Column] | None = None
    zone: Annotated[str, BeforeValidator(_zone_text)] | None = None
    label: Annotated[
        Literal["start", "center", "end", "instant"] | None, BeforeValidator(_spelled), AnyCase
    ] = None
    step: Seconds | None = None
    shift_minutes: float = Field(default=0.0, ge=-1440, le=1440)
    format: str | None = None
    day_first: bool | None = None
    repeated_hour: Annotated[Literal["error", "in_order", "summer", "winter", "drop"], AnyCase] = (
        "error"
    )


class Reading(Settings):
    """All that describes a file but its path."""

    time: Time | None = None
    columns: dict[str, Column] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    missing: list[float | str] = Field(default_factory=list)
    where: dict[str, Annotated[list[str], BeforeValidator(_values), Field(min_length=1)]] = Field(
        default_factory=dict
    )
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    repeated: Annotated[Literal["error", "first", "last", "mean", "keep"] | None, AnyCase] = None


class Source(Reading):
    path: Files


class Quality(Settings):
    """The PV screening rules; `off` disables one. See docs/pv.md."""

    night: float = Field(default=20.0, ge=0)
    outage: Annotated[Annotated[float, Field(ge=0, lt=1)] | None, Switchable] = 0.2
    aberrant: Annotated[Annotated[float, Field(gt=1)] | None, Switchable] = 1.5
    stuck_hours: Annotated[Positive | None, Switchable] = 3.0
    clipping: Annotated[Positive | None, Switchable] = None
    curtailment: bool = False


class Selection(Reading):
    """A reading, and which part of it is wanted."""

    observed: OutputNames | None = None
    censored: str | dict[str, str] | None = None
    cumulative: bool = False
    series: str | None = None
    start: Date | None = None
    end: Date | None = None
    warm_up: Annotated[float, Field(ge=0), BeforeValidator(_seconds)] | None = None
    average: Seconds | None = None

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start, {self.start}, is after end, {self.end}. Swap them.")
        return self


def flag_columns(
    censored: Any, observed: Sequence[str], key: str = "data.censored"
) -> dict[str, Any]:
    """For each `observed` column, what tells which of its values are censored, or None."""
    if not isinstance(censored, Mapping):
        if censored is not None and len(observed) > 1:
            raise InputError(
                f"{key}: there are several outputs, so give the flags of each that has any, as in "
                f"{{{observed[0]}: flag}}."
            )
        return dict.fromkeys(observed, censored)
    for name in censored.keys() - set(observed):
        raise InputError(f"{key}: '{name}' is not observed. {suggestion(name, observed)}")
    return {name: censored.get(name) for name in observed}


class Data(Selection):
    path: Files
    observed: OutputNames
    weather: Source | None = None
    quality: Quality = Field(default_factory=Quality)
