"""Parse time stamps as they were written: the clock's reading, and its offset if there is one."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcal.errors import InputError
from jaxcal.io.numbers import MISSING_WORDS
from jaxcal.io.zones import SUFFIX, UNIVERSAL, offsets_of
from jaxcal.settings.data import Time, time_zone

_CLOCK = r"\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?"
_OFFSET = r"[Zz]|UTC|GMT|(?:UTC|GMT)?[+-]\d{1,2}(?::?\d\d)?"
_STAMP = rf"^(.*?)(?:(?:^|[T_,\s]+)({_CLOCK})\s*({_OFFSET})?)?$"
_COMPACT = r"^(\d{8})[:T _]?(\d\d)(\d\d)(\d\d)?(\D.*)?$"
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/. ])\s?(\d{1,2})[-/. ]\s?(\d{1,4})\.?")


class Stamps(NamedTuple):
    clock: pd.Series  # naive; NaT where the cell is empty
    offset: pd.Series | None = None
    warnings: Sequence[str] = ()


def _each_distinct(text: pd.Series, place: str, parse: Callable[[str], Any]) -> pd.Series:
    parsed = {}
    for value in text.unique():
        try:
            parsed[value] = parse(value)
        except (ValueError, OverflowError):
            raise InputError(
                f"{place.format((text == value).idxmax())}: '{value}' is not a valid date or time. "
                "Mend it, or give data.time.format, such as '%d/%m/%Y %H:%M'."
            ) from None
    return text.map(parsed)


def _seconds_of_day(text: str) -> float:
    hour, minute, second = [
        *map(float, re.findall(r"\d+(?:\.\d+)?", text.replace(",", "."))),
        0,
        0,
        0,
    ][:3]
    if half := re.search("[ap]", text.lower()):
        hour = hour % 12 + 12 * (half[0] == "p")
    if minute >= 60 or second >= 61 or 3600 * hour + 60 * minute + second > 86400:
        raise ValueError(text)
    return 3600 * hour + 60 * minute + second


def _is_day_first(dates: pd.Series, place: str, heading: str, given: bool | None) -> bool:
    found = [m for m in map(_THREE_NUMBERS.fullmatch, dates.unique()) if m and len(m[1]) < 3]
    if given is not None or not found:
        return bool(given)
    first, second, third = (np.array([int(m[i]) for m in found]) for i in (1, 3, 4))
    where = f"{place.format((dates == found[0][0]).idxmax())}: '{found[0][0]}'"
    if third.max() <= 31 and len(set(third)) > len(set(first)):
        raise InputError(
            f"{where} may start with the year. Give data.time.format, such as '%y/%m/%d %H:%M'."
        )
    if first.max() > 12 or second.max() > 12 or (first == second).all():
        return bool(first.max() > 12)
    if order := re.search(r"(dd|mm)\W(?:dd|mm)\Wyy", heading.lower()):
        return order[1] == "dd"
    if found[0][2] == ".":
        return True  # no country writes the month first with dots
    raise InputError(
        f"{where} may be day first or month first, and no row decides it. "
        "Set data.time.day_first to true or false."
    )


def _date(text: str, day_first: bool) -> pd.Timestamp:
    if found := _THREE_NUMBERS.fullmatch(text):
        first, second, third = (int(found[i]) for i in (1, 3, 4))
        if len(found[1]) == 4:
            return pd.Timestamp(first, second, third)
        year = third if len(found[4]) == 4 else third + (1900 if third > 68 else 2000)
        return pd.Timestamp(year, *((second, first) if day_first else (first, second)))
    if not re.fullmatch(r"\d{8}|(?=.*[A-Za-z]{3})\D*\d+\D+\d+", text):
        raise ValueError(text)
    return pd.Timestamp(text)


def _from_numbers(values: pd.Series, place: str) -> Stamps:
    """Seconds or milliseconds since 1970, or a spreadsheet's count of days."""
    middle = values.median()
    if 15_000 < middle < 80_000 and values.between(15_000, 80_000).all():
        return Stamps(
            pd.Timestamp("1899-12-30") + pd.to_timedelta((values * 86400).round(), unit="s")
        )
    if not 1e8 < middle < 1e13:
        raise InputError(
            f"{place.format(values.index[0])}: {values.iloc[0]:g} is not a time stamp. Name the "
            "right column or columns in data.time.column."
        )
    clock = pd.to_datetime(values, unit="s" if middle < 1e10 else "ms")
    return Stamps(clock, pd.Series(pd.Timedelta(0), values.index))


def _formatted(text: pd.Series, place: str, pattern: str) -> Stamps:
    try:
        parsed = pd.to_datetime(text, format=pattern, errors="coerce", utc="%z" in pattern)
    except ValueError as error:
        raise InputError(f"data.time.format: {error}.") from None
    if parsed.isna().any():
        line = parsed.isna().idxmax()
        raise InputError(f"{place.format(line)}: '{text[line]}' does not fit data.time.format.")
    if parsed.dt.tz is None:
        return Stamps(parsed)
    offset = pd.to_datetime(text.iloc[0], format=pattern).utcoffset()
    return Stamps(parsed.dt.tz_convert(None) + offset, pd.Series(offset, text.index))


def parse_stamps(cells: pd.Series, place: str, heading: str, settings: Time) -> Stamps:
    """Only of the cells that are not empty. `place` takes a line number."""
    if pd.api.types.is_datetime64_any_dtype(cells):
        cells = cells.dropna()
        clock = cells.dt.tz_localize(None)
        return Stamps(clock, None if cells.dt.tz is None else clock - cells.dt.tz_convert(None))
    text = cells.astype(str).fillna("").str.strip()
    text = text[~text.str.lower().isin([*MISSING_WORDS, "nat"])]
    if text.empty:
        raise InputError(f"{place.format('2 on')}: no time stamps. Check data.time.column.")
    if (
        ":" in text.iloc[0]
        and text.str.contains(r"[A-Z]{3}\)?$").any()
        and not (named := text.str.extract(SUFFIX, expand=False)).dropna().isin(UNIVERSAL).all()
    ):
        bare = settings.format and re.sub(r"\s*\(?(?:%Z|(?<!%)[A-Z]{3,5})\)?$", "", settings.format)
        stamps = parse_stamps(
            text.str.replace(SUFFIX, "", regex=True),
            place,
            heading,
            settings.model_copy(update={"format": bare}),
        )
        if stamps.offset is not None:
            return stamps
        return Stamps(
            stamps.clock, *offsets_of(named.fillna(""), stamps.clock, settings.zone, place)
        )
    if settings.format:
        return _formatted(text, place, settings.format)
    is_date = text.str.fullmatch(r"(?:19|20)\d\d[01]\d[0-3]\d(?:[0-2]\d(?:\d\d){0,2})?").all()
    if is_date:
        text = text.str.pad(12, "right", "0")
    elif text.str.fullmatch(r"\d+(?:\.\d*)?").all():
        return _from_numbers(text.astype(float), place)
    text = text.str.replace(_COMPACT, r"\1 \2:\3:\4\5", regex=True)
    text = text.str.replace(r"( \d\d:\d\d):(\D|$)", r"\1\2", regex=True)
    dates, clocks, offsets = (text.str.replace(_STAMP, rf"\{i}", regex=True) for i in (1, 2, 3))
    day_first = _is_day_first(dates, place, heading, settings.day_first)
    days = _each_distinct(dates, place, lambda date: _date(date, day_first))
    clock = pd.to_datetime(days) + pd.to_timedelta(
        _each_distinct(clocks, place, _seconds_of_day), unit="s"
    )
    if (offsets == "").all():
        return Stamps(clock)
    if (offsets == "").any():
        raise InputError(
            f"{place.format((offsets == '').idxmax())}: this stamp has no offset from UTC, but "
            "others have. Give all of them one, or none."
        )
    return Stamps(clock, _each_distinct(offsets, place, lambda o: time_zone(o).utcoffset(None)))
