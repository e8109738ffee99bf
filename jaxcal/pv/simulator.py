"""A fixed photovoltaic array as a simulator."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcal.arrays import Array, Columns, Floats, Values, pad_rows
from jaxcal.data import epoch_seconds, has_time
from jaxcal.errors import InputError, suggestion
from jaxcal.pv import irradiance, power
from jaxcal.pv.plant import GEOMETRY, Plant
from jaxcal.pv.sun import sun_position
from jaxcal.runtime.compute import computing, jit
from jaxcal.runtime.workspace import Workspace
from jaxcal.simulators.base import Simulator
from jaxcal.simulators.batch import Independent, evaluate_compiled

_RANGES = {"latitude": (-90, 90), "longitude": (-180, 180), "tilt": (0, 90), "azimuth": (0, 360)}
_BLOCK = 4096


@jit
def in_the_plane(site: Values, seconds: Array, weather: Values) -> Values:
    """All that does not depend on the parameters."""
    sun = sun_position(seconds, site["latitude"], site["longitude"])
    cos_incidence = sun.cos_incidence(site["tilt"], site["azimuth"])
    if "ghi" in weather:
        plane = irradiance.transpose(
            weather["ghi"], weather["dhi"], sun, cos_incidence, site["tilt"]
        )
    else:
        plane = irradiance.split(weather["poa_global"], sun, cos_incidence)
    sky_view, ground_view = power.diffuse_views(site["tilt"])
    constants = {"sky_view": sky_view, "ground_view": ground_view, "area": site["area"]}
    return {
        **plane._asdict(),
        **{name: jnp.full_like(sun.up, value) for name, value in constants.items()},
        "plane": plane.beam + plane.sky + irradiance.NOMINAL_ALBEDO * plane.ground,
        "cos_incidence": cos_incidence,
        "sin_elevation": sun.up,
        "hour": (seconds / 3600 + site["longitude"] / 15) % 24,
        "temp_air": weather["temp_air"],
    }


@jit
def _row_by_row(rows: Values, thetas: Values) -> Array:
    one = jax.tree.map(lambda column: column[:, None], rows)
    return jax.vmap(power.dc_power)(one, thetas)[:, 0]


@dataclass
class PVSimulator(Simulator):
    """The DC power in W of a fixed array, to pass to `calibrate` as its simulator.

    Its table needs time stamps with a zone, `temp_air` in °C, and light in W/m². Its parameters
    are `eta`, which is required, and `mu_t`, `n_t`, `a_l`, `a_r` and `n_inc`.

    Args:
        latitude: Degrees north.
        longitude: Degrees east.
        tilt: Degrees from horizontal.
        azimuth: Degrees clockwise from north.
        area: In m².
        irradiance: `ghi_dhi` for horizontal light, `poa_global` for light in the plane, or
            `auto` for the first of these that the table has.
    """

    latitude: float
    longitude: float
    tilt: float
    azimuth: float
    area: float
    irradiance: str = "auto"

    path = "the built-in PV model, compiled and batched"
    traced = staticmethod(power.dc_power)

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"{name} must be from {low} to {high}, not {getattr(self, name)}.")
        if not 0 < self.area < np.inf:
            raise InputError(f"area must be above zero, not {self.area}.")
        if self.irradiance not in ("auto", "ghi_dhi", "poa_global"):
            raise InputError(f"irradiance is auto, ghi_dhi or poa_global, not {self.irradiance}.")
        light = ("ghi", "dhi") if self.irradiance == "ghi_dhi" else ("poa_global",)
        self.inputs = (*light, "temp_air")

    @property
    def domain(self) -> Plant:
        return Plant(self)

    def for_table(self, table: pd.DataFrame) -> "PVSimulator":
        horizontal, in_plane = {"ghi", "dhi"} <= set(table), "poa_global" in table
        if self.irradiance == "poa_global" and in_plane:
            return self
        if self.irradiance == "auto" or horizontal or in_plane:
            return replace(self, irradiance="ghi_dhi" if horizontal else "poa_global")
        return self

    def _site(self) -> dict[str, float]:
        return {name: float(getattr(self, name)) for name in GEOMETRY}

    def prepare(self, table: pd.DataFrame) -> Columns:
        if not has_time(table):
            raise InputError("The PV simulator needs time stamps, in a column 'time' or the index.")
        columns = (epoch_seconds(table.index), super().prepare(table))
        blocks = []
        with computing():
            for start in range(0, len(table), _BLOCK):
                block = jax.tree.map(
                    lambda column, at=start: pad_rows(column[at:], _BLOCK), columns
                )
                blocks.append(jax.device_get(in_the_plane(self._site(), *block)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(table)], *blocks)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        return evaluate_compiled(power.dc_power, Independent(prepared), thetas)

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        return np.asarray(_row_by_row(self.prepare(table), thetas))

    def check_parameters(self, names: Collection[str]) -> None:
        for name in names:
            if name not in power.DEFAULTS:
                hint = suggestion(name, power.DEFAULTS)
                raise InputError(f"parameters: the PV model has no parameter '{name}'. {hint}")
        if "eta" not in names:
            raise InputError("parameters: give eta, the efficiency, as a prior or a number.")

    def parameter_unit(self, name: str) -> str:
        return power.UNITS.get(name, "")

    def coordinates(self, prepared: Columns) -> Columns:
        return {
            "cos_incidence": np.maximum(prepared["cos_incidence"], 0.0),
            "beam_share": prepared["beam"] / self.output_scale(prepared),
            "plane": prepared["plane"],
            "temp_air": prepared["temp_air"],
        }

    def output_scale(self, prepared: Columns) -> Floats:
        return np.maximum(prepared["plane"], 1e-3)

    def sun_at(self, times: pd.DatetimeIndex) -> Columns:
        """Prepared rows without light, which still hold the sun's angles."""
        return self.prepare(pd.DataFrame(0.0, index=times, columns=list(self.inputs)))

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        return super().design_variables(table).assign(hour=self.prepare(table)["hour"])

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        """Each point falls on one of the field's days, at its own solar hour."""
        days = field.iloc[np.linspace(0, len(field) - 1, len(points)).astype(int)]
        shift = pd.to_timedelta(points["hour"].to_numpy() - self.prepare(days)["hour"], unit="h")
        return points.drop(columns="hour").set_index(days.index + shift)

    def describe(self) -> dict[str, Any]:
        return {"kind": "pv", **asdict(self)}
