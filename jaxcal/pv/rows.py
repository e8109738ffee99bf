"""From a plant and its weather to the columns that `power.output` takes."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.arrays import Columns, Values, length, pad_rows
from jaxcal.data import epoch_seconds
from jaxcal.pv import power
from jaxcal.pv.sun import sun_position
from jaxcal.runtime.compute import computing, jit
from jaxcal.settings.pv import PVArray

if TYPE_CHECKING:
    from jaxcal.pv.simulator import PVSimulator

YEAR_SECONDS = 365.25 * 86400
_BLOCK = 4096
_NO_ROWS_IN_THE_WAY = 1e-9  # a ground coverage at which a tracker never backtracks
_VIEWS = ("sky_view", "ground_view")


@jit
def _lit(site: Values, mount: Values, weather: Values) -> Values:
    light = power.in_the_plane({**site, "seconds": weather["seconds"]}, mount, weather)
    light["plane"], light["effective"] = power.absorbed(light, power.DEFAULTS)
    if site:
        light["sin_elevation"] = sun_position(weather["seconds"], **site).up
    return {name: jnp.broadcast_to(own, weather["seconds"].shape) for name, own in light.items()}


def _in_blocks(site: dict[str, float], mount: dict[str, float], weather: Columns) -> Columns:
    with computing():
        blocks = [
            jax.device_get(
                _lit(site, mount, {k: pad_rows(weather[k][at:], _BLOCK) for k in weather})
            )
            for at in range(0, length(weather), _BLOCK)
        ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: length(weather)], *blocks)


def mount_of(array: PVArray) -> dict[str, float]:
    """As `mount.facing` takes it, or empty if it is not known."""
    if tracker := array.tracker:
        gcr = tracker.gcr if tracker.backtrack else _NO_ROWS_IN_THE_WAY
        return tracker.model_dump(exclude={"backtrack"}) | {"gcr": gcr}
    if array.tilt is None or array.azimuth is None:
        return {}
    return {"tilt": array.tilt, "azimuth": array.azimuth}


def prepared(plant: "PVSimulator", table: pd.DataFrame) -> Columns:
    """Those with plain names describe the plant as a whole, for screening and as coordinates."""
    seconds, ones, site = epoch_seconds(table.index), np.ones(len(table)), plant.site
    weather = {name: table[name].to_numpy(float) for name in plant.light} | {"seconds": seconds}
    columns: Columns = {plant.sensor: table[plant.sensor].to_numpy(float)}
    moving, lights, sizes = plant.calibrated_geometry, [], []
    for number, array in enumerate(plant.each_array):
        mount, size = mount_of(array) if site else {}, array.size
        lights.append(light := _in_blocks(site, mount, weather))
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
