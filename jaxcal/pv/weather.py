"""Standard weather files, through pvlib's readers: TMY3, EPW and PVGIS."""

import io
import re
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcal.errors import InputError
from jaxcal.io.archives import unpacked
from jaxcal.io.cells import MOST_BYTES
from jaxcal.io.table import Table
from jaxcal.io.times import typical_step
from jaxcal.text import decode

_HALF_HOUR = pd.Timedelta(minutes=30)
_MISSING_FROM = {"ghi": 9999, "dhi": 9999, "poa_global": 9999, "temp_air": 99.9}
# A typical year has no date. These are far from any modern record, and none is a leap year.
TYPICAL_YEARS = [year for year in range(1990, 1900, -1) if year % 4]

Site = dict[str, Any]


def _epw(text: str, year: int) -> tuple[pd.DataFrame, Site]:
    from pvlib.iotools import read_epw

    data, site = read_epw(io.StringIO(text))
    if not data.index.is_monotonic_increasing or data.index[-1] - data.index[0] > pd.Timedelta(
        hours=len(data) + 48
    ):
        data, site = read_epw(io.StringIO(text), coerce_year=year)
    offset = re.search(r"Irradiance Time Offset \(h\):\s*(-?[\d.]+)", head := text[:3000])
    if offset or "ECMWF/ERA" in head.partition("\n")[0]:
        # PVGIS numbers its hours in UTC, whatever zone it names, and counts the offset from that.
        hours = 1 + float(offset[1]) if offset else 0.5
        return data.set_axis(
            data.index.tz_localize(None).tz_localize("UTC") + pd.Timedelta(hours=hours)
        ), site
    return data.set_axis(data.index + _HALF_HOUR), site


def _tmy3(text: str, year: int) -> tuple[pd.DataFrame, Site]:
    from pvlib.iotools import read_tmy3

    data, site = read_tmy3(io.StringIO(text))
    centres = data.index - _HALF_HOUR
    # pvlib moves the midnight that ends 28 February of a leap year to 1 March.
    centres = centres.where(
        (centres.month != 2) | (centres.day != 29), centres - pd.Timedelta(days=1)
    )
    return data.set_axis(centres.map(lambda stamp: stamp.replace(year=year))), site


def _pvgis(text: str, year: int) -> tuple[pd.DataFrame, Site]:
    from pvlib.iotools import read_pvgis_hourly, read_pvgis_tmy

    form = "json" if text.lstrip().startswith("{") else "csv"
    if "time(UTC)" in text:
        source = io.StringIO(text) if form == "json" else io.BytesIO(text.encode())
        data, meta = read_pvgis_tmy(source, pvgis_format=form)
        site = meta["inputs"].get("location", meta["inputs"])
        hours = site.get("irradiance_time_offset", site.get("irradiance time offset", 0.0))
        index = data.index.map(lambda stamp: stamp.replace(year=year))
        return data.set_axis(index + pd.Timedelta(hours=hours)), site
    data, meta = read_pvgis_hourly(io.StringIO(text), pvgis_format=form)
    if "poa_direct" in data:
        data["poa_global"] = data[["poa_direct", "poa_sky_diffuse", "poa_ground_diffuse"]].sum(
            axis=1
        )
    inputs = meta.get("inputs", meta)
    return data, inputs.get("location", inputs)


def read_weather(path: Path, year: int) -> tuple[Table, Site] | None:
    """None if the file is in none of these forms. A typical year is dated in `year`."""
    (_, raw), *_ = unpacked(path, MOST_BYTES)
    head = decode(raw[:2000], path).lstrip()
    if head.startswith("LOCATION,"):
        form, reader = "EPW", _epw
    elif "Date (MM/DD/YYYY),Time (HH:MM)" in head:
        form, reader = "TMY3", _tmy3
    elif head.startswith("Latitude (decimal degrees)") or (head[:1] == "{" and '"inputs"' in head):
        form, reader = "PVGIS", _pvgis
    else:
        return None
    try:
        data, site = reader(decode(raw, path).lstrip(), year)
        values = data[[name for name in _MISSING_FROM if name in data]].astype(float)
    except Exception as error:
        raise InputError(
            f"{path}: this looks like a {form} file but cannot be read as one ({error}). "
            "Download it again, or save its rows as a plain table."
        ) from None
    values = values.where((values < pd.Series(_MISSING_FROM)[values.columns]) & (values > -999))
    values = values.set_axis(values.index.as_unit("us").rename("time")).sort_index()
    return Table(
        values, typical_step(values.index), account={"file": f"{path.name} ({form})"}
    ), site
