"""From a plant and its weather to the columns that `power.output` takes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Floats
from jaxcal.data import epoch_seconds
from jaxcal.pv import power
from jaxcal.pv.sun import sun_position
from jaxcal.settings.pv import PVArray

# Hidden columns: a row's span in UTC seconds, and what one reading of the weather weighs in it.
START, END, SHARE = "\0start", "\0end", "\0share"
YEAR_SECONDS = 365.25 * 86400
_NO_ROWS_IN_THE_WAY = 1e-9  # a ground coverage at which a tracker never backtracks
_VIEWS = ("sky_view", "ground_view")


class Setup(NamedTuple):
    """What a plant takes from its calibration, and from the weather that it is given."""

    parameters: Sequence[str] = ()  # their names
    origin: float = 0.0  # of ageing, in UTC seconds
    clipping: float | None = None  # W: a ceiling that only predictions have
    hours: Columns | None = None  # the weather, if each row is a sum of its hours
    step_seconds: float = 0.0  # of such rows
    lit: Floats | None = None  # month × UTC hour: whether it has light, if there is no site


class Described(Protocol):
    """What the rows depend on."""

    site: dict[str, float]
    each_array: tuple[PVArray, ...]
    light: tuple[str, ...]
    sensor: str
    inputs: tuple[str, ...]
    setup: Setup

    @property
    def calibrated_geometry(self) -> list[str]: ...


def _lit(site: dict[str, Any], mount: dict[str, Any], weather: Columns) -> Columns:
    with np.errstate(all="ignore"):  # missing weather gives NaN, for which its row is dropped
        light = power.in_the_plane({**site, "seconds": weather["seconds"]}, mount, weather)
        light["plane"], light["effective"] = power.absorbed(light, power.DEFAULTS)
        if site:
            light["sin_elevation"] = sun_position(weather["seconds"], **site).up
    return {name: np.full(weather["seconds"].shape, own) for name, own in light.items()}


def mount_of(array: PVArray) -> dict[str, float]:
    """As `mount.facing` takes it, or empty if it is not known."""
    if tracker := array.tracker:
        gcr = tracker.gcr if tracker.backtrack else _NO_ROWS_IN_THE_WAY
        return tracker.model_dump(exclude={"backtrack"}) | {"gcr": gcr}
    if array.tilt is None or array.azimuth is None:
        return {}
    return {"tilt": array.tilt, "azimuth": array.azimuth}


def prepared(plant: Described, table: pd.DataFrame) -> Columns:
    """Those with plain names describe the plant as a whole, for screening and as coordinates."""
    seconds, ones, site = epoch_seconds(table.index), np.ones(len(table)), plant.site
    weather = {name: table[name].to_numpy(float) for name in plant.light} | {"seconds": seconds}
    columns: Columns = {plant.sensor: table[plant.sensor].to_numpy(float)}
    moving, lights, sizes = plant.calibrated_geometry, [], []
    for number, array in enumerate(plant.each_array):
        mount, size = mount_of(array) if site else {}, array.size
        lights.append(light := _lit(site, mount, weather))
        sizes.append(table[size].to_numpy(float) if isinstance(size, str) else (size or 0) * ones)
        if moving:
            own: Columns = {f"mount:{key}": value * ones for key, value in mount.items()}
        else:
            kept = light.keys() - {"plane", "effective", "sin_elevation"}
            own = {
                "fixed:" * (k in _VIEWS and not array.tracker) + k: light[k] for k in sorted(kept)
            }
        columns |= {f"{number}:{key}": value for key, value in (own | {"size": sizes[-1]}).items()}
    if moving:
        columns |= weather | {key: value * ones for key, value in site.items()}
        columns |= {f"calibrated:{name}": ones for name in moving}
    columns["size"] = np.sum(sizes, axis=0)
    shares = np.array(sizes) / np.maximum(columns["size"], 1e-300) if len(sizes) > 1 else [1.0]
    for key in sorted(lights[0].keys() & {"plane", "effective", "beam", "cos_incidence"}):
        columns[key] = np.sum([own[key] * w for own, w in zip(lights, shares, strict=True)], axis=0)
    if site:
        columns["sin_elevation"] = lights[0]["sin_elevation"]
        columns["hour"] = (seconds / 3600 + site["longitude"] / 15) % 24
    if power.HELD in table:
        columns[power.HELD] = table[power.HELD].to_numpy()
    if "ageing" in plant.setup.parameters:
        columns["years"] = np.maximum(seconds - plant.setup.origin, 0) / YEAR_SECONDS
    return columns


def usual_output(columns: Columns) -> np.ndarray:
    """In proportion to the DC power with the default parameters."""
    cell = np.asarray(power.cell_temperature(columns, columns["plane"], power.DEFAULTS))
    return columns["effective"] * (1 + power.DEFAULTS["mu_t"] / 100 * (cell - 25))


def summed(plant: Described, table: pd.DataFrame) -> Columns:
    """Of sums of hours: row × hour for `power.output`, and each row's means by plain names."""
    hours = pd.DataFrame(plant.setup.hours)
    times = hours.pop("time").to_numpy()
    first, last = (np.searchsorted(times, table[key]) for key in (START, END))
    places = first[:, None] + np.arange(max((last - first).max(), 1))
    share = (places < last[:, None]) * table[SHARE].to_numpy()[:, None]
    places = places.clip(max=len(times) - 1).ravel()
    each = hours.iloc[places].set_axis(pd.to_datetime(times[places], unit="s", utc=True))
    for name in set(plant.inputs) - set(each):
        each[name] = np.repeat(table[name].to_numpy(), share.shape[1])
    found = {key: own.reshape(share.shape) for key, own in prepared(plant, each).items()}
    weights = share / np.maximum(share.sum(axis=1, keepdims=True), 1e-300)
    means = {
        key: (own * (share if key in ("plane", "effective", "beam") else weights)).sum(axis=1)
        for key, own in found.items()
        if ":" not in key
    }
    return means | {power.HOURS + key: own for key, own in (found | {"share": share}).items()}
