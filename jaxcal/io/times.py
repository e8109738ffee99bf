"""Find a sheet's time column or columns, and place each row on the world's clock."""

import datetime as dt
from collections.abc import Sequence
from typing import get_args

import numpy as np
import pandas as pd

from jaxcal.errors import InputError, shortlist
from jaxcal.io.names import plain
from jaxcal.io.numbers import to_numbers
from jaxcal.io.patterns import DATE
from jaxcal.io.sheet import Sheet
from jaxcal.io.stamps import Stamps, parse_stamps
from jaxcal.settings.data import Column, Time, TimePart, time_zone

USUAL_NAMES = ("timestamp", "datetime", "time", "date")
_PART_OF = {part: part for part in get_args(TimePart)} | {
    "dayofyear": "doy",
    **dict.fromkeys(("mst", "pst", "cst", "est", "hst"), "hhmm"),
}
_LENGTHS = {"hour": ("h", 24), "minute": ("min", 60), "second": ("s", 60)}


def time_names(settings: Time) -> list[str]:
    """Names that a header with time in it is likely to hold."""
    given = settings.column
    if given is None:
        return [*USUAL_NAMES, "year"]
    names = (
        given.values() if isinstance(given, dict) else given if isinstance(given, list) else [given]
    )
    return [name for name in names if isinstance(name, str)]


def _holds_dates(sheet: Sheet, position: int) -> bool:
    return bool(sheet.cells[position].iloc[:20].astype(str).str.contains(DATE).any())


def _parts_of_list(sheet: Sheet, columns: Sequence[Column]) -> dict[str, int]:
    positions = [sheet.require(column, "data.time.column") for column in columns]
    if len(positions) < 3:
        return dict(zip(("date", "time"), positions, strict=False))
    parts = [_PART_OF.get(plain(sheet.name(position))) for position in positions]
    if None in parts:
        raise InputError(
            f"{sheet.path}: cannot tell which part of a time each of {list(columns)} is. Write "
            "data.time.column as a mapping, such as {year: Y, month: M, day: D, hour: H}."
        )
    return dict(zip(map(str, parts), positions, strict=True))


def find_time(sheet: Sheet, settings: Time) -> dict[str, int]:
    """The position of each part of the time; empty if none is named and none is found."""
    if isinstance(settings.column, dict):
        return {
            part: sheet.require(name, "data.time.column") for part, name in settings.column.items()
        }
    if settings.column is not None:
        listed = settings.column if isinstance(settings.column, list) else [settings.column]
        return _parts_of_list(sheet, listed)
    named = {_PART_OF[plain(n)]: i for i, n in enumerate(sheet.headers[0]) if plain(n) in _PART_OF}
    usual = [position for name in USUAL_NAMES if (position := sheet.find(name)) is not None]
    for position in [*usual, *range(sheet.cells.shape[1])]:
        if _holds_dates(sheet, position):
            has_clock = (
                sheet.cells[position].iloc[:50].astype(str).str.contains(r"[:h]\d\d(?::00)?$").any()
            )
            midnight = sheet.cells[position].iloc[:50].astype(str).str.endswith(" 00:00:00").all()
            clock = {
                p: i for p, i in named.items() if p in ("time", "hhmm", *_LENGTHS) and i != position
            }
            return {"date": position} | (clock if midnight or not has_clock else {})
    if "year" in named:
        return {part: position for part, position in named.items() if part != "date"}
    return {"date": usual[0]} if usual else {}


def _plain_clock(cells: pd.Series) -> str | None:
    """`hour` or `hhmm`, if a column of the time of day holds plain numbers."""
    text = cells.dropna().astype(str).str.strip().str.replace(",", ".")
    numbers = pd.to_numeric(text[text != ""], errors="coerce")
    if numbers.empty or numbers.isna().any() or numbers.max() > 2400:
        return None
    # A spreadsheet's share of a day, or a clock written as 10.30, must not pass for hours.
    is_clock = (numbers % 1).round(2).isin([0.15, 0.3, 0.45]).any()
    if is_clock or (numbers.max() <= 1 and (numbers % 1).any()):
        return None
    return "hour" if numbers.max() <= 24 else "hhmm"


def _assembled(sheet: Sheet, parts: dict[str, int], settings: Time) -> tuple[Stamps, bool]:
    """Also tells whether hours run from 1 to 24."""

    def place(part: str) -> str:
        name = sheet.name(parts[part]).replace("{", "{{").replace("}", "}}")
        return (
            f"{str(sheet.path).replace('{', '{{').replace('}', '}}')}, line {{}}, column '{name}'"
        )

    def numbers(part: str, low: int, high: int) -> pd.Series:
        values = to_numbers(sheet.cells[parts[part]], place(part), [])[0]
        if (wrong := (values < low) | (values > high)).any():
            line = wrong.idxmax()
            raise InputError(
                f"{place(part).format(line)}: {values[line]:g} is not a valid {part}. Mend it, or "
                "check data.time.column."
            )
        return values

    if "time" in parts and (part := _plain_clock(sheet.cells[parts["time"]])):
        parts = {part if key == "time" else key: position for key, position in parts.items()}
    if "date" in parts:
        part, text = "date", sheet.cells[parts["date"]]
    elif "year" in parts and ("doy" in parts or {"month", "day"} <= parts.keys()):
        ranges = {"month": (1, 12), "day": (1, 31)}
        month, day = (numbers(p, *ranges[p]) if p in parts else 1 for p in ranges)
        digits = numbers("year", 1800, 2200) * 10_000 + month * 100 + day
        part, text = "year", digits.astype("Int64")
    else:
        raise InputError(f"{sheet.path}: data.time.column needs a date, or a year with its day.")
    if "time" in parts:
        text = (
            text.astype(str).str.removesuffix(" 00:00:00")
            + " "
            + sheet.cells[parts["time"]].astype(str)
        )
    heading = " ".join(row[parts[part]] for row in sheet.headers)
    clock, offset, warnings = parse_stamps(text, place(part), heading, settings)
    if "doy" in parts and "day" not in parts:
        clock = clock + pd.to_timedelta(numbers("doy", 1, 366) - 1, unit="D")
    if "hhmm" in parts:
        hours, minutes = divmod(numbers("hhmm", 0, 2400), 100)
        clock = clock + pd.to_timedelta(60 * hours + minutes, unit="min")
    for name in _LENGTHS.keys() & parts.keys():
        clock = clock + pd.to_timedelta(numbers(name, 0, _LENGTHS[name][1]), unit=_LENGTHS[name][0])
    to_24 = "hour" in parts and numbers("hour", 0, 24).agg(["min", "max"]).tolist() == [1, 24]
    return Stamps(clock.dropna(), offset, warnings), to_24


def _localised(sheet: Sheet, clock: pd.Series, zone: dt.tzinfo, settings: Time) -> pd.Series:
    def at(summer: object) -> pd.Series:
        return clock.dt.tz_localize(zone, ambiguous=summer, nonexistent="NaT")

    summer, winter = at(np.ones(len(clock), bool)), at(np.zeros(len(clock), bool))
    if summer.isna().any():
        raise InputError(
            f"{sheet.path}, line {shortlist(clock.index[summer.isna()])}: this time does not exist "
            f"in {zone}, where the clock jumps forward. If the logger keeps standard time, set "
            "data.time.zone to its fixed offset."
        )
    twice = summer != winter
    if twice.any() and settings.repeated_hour == "error":
        raise InputError(
            f"{sheet.path}, lines {shortlist(clock.index[twice], 8)}: {clock[twice].iloc[0]} "
            f"occurs twice in {zone}, where the clock goes back. Set data.time.repeated_hour to "
            "in_order, summer, winter or drop."
        )
    choices = {
        "winter": winter,
        "drop": summer.mask(twice),
        "in_order": summer.mask(twice & clock.duplicated(), winter),
    }
    return choices.get(settings.repeated_hour, summer)


def read_times(
    sheet: Sheet, parts: dict[str, int], settings: Time, needs_zone: bool
) -> tuple[pd.Series, str, Sequence[str]]:
    """Each row's stamp, or NaT; the point of its interval that stamps mark; and any warnings."""
    (clock, offset, warnings), to_24 = _assembled(sheet, parts, settings)
    zone = time_zone(settings.zone) if settings.zone else None
    if offset is not None:
        zone = zone or dt.timezone(offset.min().to_pytimedelta())
        stamps = (clock - offset).dt.tz_localize("UTC").dt.tz_convert(zone)
    elif zone is None and needs_zone:
        raise InputError(
            f"{sheet.path}: the time stamps have no offset from UTC. Set data.time.zone, to an "
            "offset such as +02:00 or, if the clock changes in summer, a name such as Europe/Paris."
        )
    else:
        stamps = _localised(sheet, clock, zone or dt.UTC, settings)
    stamps = stamps + pd.Timedelta(minutes=settings.shift_minutes)
    label = settings.label or ("end" if to_24 else "instant")
    return stamps.dt.as_unit("us").reindex(sheet.cells.index), label, warnings


def typical_step(index: pd.Index) -> float | None:
    """In seconds. The lower quartile of the gaps, since missing rows only lengthen them."""
    gaps = np.diff(index.unique().sort_values().as_unit("us").asi8) / 1e6
    if not len(gaps):
        return None
    near = np.quantile(gaps, 0.25, method="lower")
    return (
        float(np.median(gaps[gaps < 1.5 * near]))
        if near < 0.9 * np.median(gaps)
        else float(np.quantile(gaps, 0.5, method="lower"))
    )
