"""Stamps that end in a zone's abbreviation, or in DST."""

import datetime as dt
from zoneinfo import ZoneInfo

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.settings.data import time_zone

SUFFIX = r"(?:(?<=\d)|(?<=[AaPp][Mm]))\s*\(?([A-Z]{3,5})\)?$"
UNIVERSAL = ("UTC", "GMT")

# Hours from UTC, where nothing else tells which place is meant.
_USUAL = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10},
    **{"AKST": -9, "AKDT": -8, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "ADT": -3},
    **{"IDT": 3, "UTC": 0, "GMT": 0},
}
# What an abbreviation means elsewhere, as standard time.
_OTHER_STANDARD = {
    "AST": (-4, 3),  # Atlantic, Arabia
    "BST": (6, 11),  # Bangladesh, Bougainville
    "CST": (-6, -5, 8, 9.5),  # North America, Cuba, China, Australia
    "EST": (10,),  # Australia
    "IST": (2, 5.5),  # Israel, India
    "MST": (6.5, 8),  # Myanmar, Malaysia
    "PST": (5, 8),  # Pakistan, the Philippines
}
# And as summer time: Britain, Cuba, Australia and Ireland.
_OTHER_SUMMER = {"BST": (1,), "CDT": (-4, 10.5), "EDT": (11,), "IST": (1,)}
_SUMMER_ENDINGS = ("DT", "WEST", "CEST", "EEST", "MESZ")


def _standard_offsets(suffix: str) -> dict[float, float]:
    """From the standard offset of each place that writes this `suffix`, to what it means there."""
    meanings: dict[float, float] = {offset - 1: offset for offset in _OTHER_SUMMER.get(suffix, ())}
    if (usual := _USUAL.get(suffix)) is not None:
        meanings[usual - suffix.endswith(_SUMMER_ENDINGS)] = usual
    return meanings | {offset: offset for offset in _OTHER_STANDARD.get(suffix, ())}


def _seasons(zone: dt.tzinfo, year: int) -> dict[str, float]:
    """The zone's names and offsets in January and in July."""
    days = [dt.datetime(year, month, 15, tzinfo=zone) for month in (1, 7)]
    hour = dt.timedelta(hours=1)
    return {str(day.tzname()): (day.utcoffset() or dt.timedelta()) / hour for day in days}


def _in_zone(suffix: str, zone: dt.tzinfo, year: int, is_only_suffix: bool) -> float | None:
    """What the `suffix` means in this `zone`, if it can be meant there."""
    seasons = _seasons(zone, year)
    standard = min(seasons.values())
    if isinstance(zone, ZoneInfo):
        seasons |= {"": standard, "DST": max(seasons.values())}
    if suffix in seasons:
        return seasons[suffix]
    meanings = _standard_offsets(suffix)
    if not meanings and suffix != "DST" and is_only_suffix and max(seasons.values()) == standard:
        return standard
    for place, offset in meanings.items():
        if place == standard or offset in seasons.values():
            return offset
    return None


def _without_zone(suffix: str, others: set[str]) -> float | None:
    """Its usual meaning, or the one that the file's `others` leave, as BST has beside GMT."""
    meanings = _standard_offsets(suffix)
    shared = {place for other in others for place in _standard_offsets(other)} & meanings.keys()
    if suffix in _USUAL or not shared:
        return _USUAL.get(suffix)
    return meanings[min(shared)]


def offsets_of(
    suffixes: pd.Series, clock: pd.Series, zone_name: str | None, place: str
) -> tuple[pd.Series, list[str]]:
    """Each stamp's offset from UTC, and a warning for each suffix at odds with the user's zone.

    Beside `DST`, a stamp with no suffix is in standard time.
    """
    zone = time_zone(zone_name) if zone_name else None
    offsets, present = pd.Series(0.0, clock.index), set(suffixes)
    doubts: dict[str, str] = {}
    for (suffix, year), rows in clock.groupby([suffixes, clock.dt.year]).groups.items():
        offset = _in_zone(suffix, zone, int(year), len(present) == 1) if zone else None
        if offset is None:
            offset = _without_zone(suffix, present - {suffix})
            named = suffix or suffixes.max()
            where = place.format((suffixes == named).idxmax())
            if offset is None:
                raise InputError(
                    f"{where}: '{named}' alone does not tell the offset from UTC. Set "
                    "data.time.zone to the name of the place that writes it, as America/New_York."
                )
            if zone and suffix not in UNIVERSAL:
                doubts[suffix] = (
                    f"{where}: '{suffix}' cannot mean the zone {zone_name}, so it is read as "
                    f"UTC{offset:+g}. Check data.time.zone; if that is the stamps' real zone, "
                    f"take '{suffix}' out of the file."
                )
        offsets[rows] = offset
    return pd.to_timedelta(offsets, unit="h"), list(doubts.values())
