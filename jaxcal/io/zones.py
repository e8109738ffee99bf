"""Stamps that end in a zone's abbreviation, or in DST."""

import datetime as dt
from zoneinfo import ZoneInfo

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.settings.data import time_zone

SUFFIX = r"(?:(?<=\d)|(?<=[AaPp][Mm]))\s*\(?(?!UTC|GMT)([A-Z]{3,5})\)?$"
# Hours from UTC. CST, IST, BST and AST are left out, since each names several zones.
_OFFSETS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "HST": -10},
    **{"AKST": -9, "AKDT": -8, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2},
    **{"EET": 2, "EEST": 3, "MSK": 3, "SAST": 2, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8, "AWST": 8},
    **{"ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def offsets_of(
    suffixes: pd.Series, clock: pd.Series, zone_name: str | None, place: str
) -> pd.Series:
    """Each stamp's offset from UTC. Beside `DST`, a stamp with no suffix is in standard time."""
    zone, offsets = time_zone(zone_name) if zone_name else None, pd.Series(0.0, clock.index)
    for (suffix, year), rows in clock.groupby([suffixes, clock.dt.year]).groups.items():
        known: dict[str, float] = dict(_OFFSETS)
        if "CDT" in suffixes.array:
            known["CST"] = -6
        if isinstance(zone, ZoneInfo):
            seasons = [dt.datetime(int(year), month, 15, tzinfo=zone) for month in (1, 7)]
            hours = {
                str(own.tzname()): (own.utcoffset() or dt.timedelta()) / dt.timedelta(hours=1)
                for own in seasons
            }
            known |= hours | {"": min(hours.values()), "DST": max(hours.values())}
        elif zone and suffixes.nunique() == 1 and suffix != "DST":
            known.setdefault(
                suffix, (zone.utcoffset(None) or dt.timedelta()) / dt.timedelta(hours=1)
            )
        if suffix not in known:
            named = suffix or suffixes.max()
            raise InputError(
                f"{place.format((suffixes == named).idxmax())}: '{named}' alone does not tell the "
                "offset from UTC. Set data.time.zone to a name such as America/New_York."
            )
        offsets[rows] = known[suffix]
    return pd.to_timedelta(offsets, unit="h")
