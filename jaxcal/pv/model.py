"""The PV model as a code: its arrays, its weather and its parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from pydantic import ValidationError

from jaxcal.arrays import Array, Columns, Floats, Mask, Values, length
from jaxcal.data import has_time
from jaxcal.errors import InputError, suggestion
from jaxcal.pv import power, rows
from jaxcal.pv.rows import Setup
from jaxcal.runtime.compute import jit
from jaxcal.runtime.journal import digest
from jaxcal.runtime.workspace import Workspace
from jaxcal.settings.base import first_fault
from jaxcal.settings.pv import PVArray, PVCode
from jaxcal.simulators.base import BaseSimulator, Restoring
from jaxcal.simulators.batch import Independent, evaluate_compiled

DARK = 5.0  # W/m²: after sunset a pyranometer still reads a few, as its offset
# The columns of each source of light, in the order in which `auto` prefers them.
LIGHT = {
    "ghi_dhi": ("ghi", "dhi"),
    "poa_global": ("poa_global",),
    "ghi_dni": ("ghi", "dni"),
    "ghi": ("ghi",),
}


@jit
def _row_by_row(columns: Values, thetas: Values) -> Array:
    one = jax.tree.map(lambda column: column[:, None], columns)
    return jax.vmap(power.output)(one, thetas)[:, 0]


@dataclass
class PVModel(BaseSimulator):
    """`PVSimulator` describes its fields."""

    latitude: float | None = None
    longitude: float | None = None
    tilt: float | None = None
    azimuth: float | None = None
    area: float | None = None
    irradiance: str = "auto"
    kwp: float | str | None = None
    tracker: Mapping[str, Any] | None = None
    arrays: Sequence[Mapping[str, Any]] | None = None
    temperature: str = "auto"
    setup: Setup = field(default=Setup(), repr=False, compare=False)

    path = "the built-in PV model, compiled and batched"
    traced = staticmethod(power.output)

    def __post_init__(self) -> None:
        given = {own.name: getattr(self, own.name) for own in fields(self) if own.name != "setup"}
        try:
            self._settings = code = PVCode.model_validate(given | {"kind": "pv"})
        except ValidationError as error:
            raise InputError(": ".join(filter(None, first_fault(error)))) from None
        self.each_array: tuple[PVArray, ...] = code.arrays or (code,)
        self.site: dict[str, float] = code.model_dump(
            include={"latitude", "longitude"}, exclude_none=True
        )
        self.light = LIGHT.get(code.irradiance, LIGHT["poa_global"])
        self.sensor: str = "temp_air" if code.temperature == "auto" else code.temperature
        sizes = [own.kwp for own in self.each_array if isinstance(own.kwp, str)]
        self.inputs = (*self.light, self.sensor, *dict.fromkeys(sizes))

    def with_setup(self, **changes: Any) -> Self:
        return replace(self, setup=self.setup._replace(**changes))

    @property
    def efficiency(self) -> str:
        """The parameter that scales the plant's size."""
        return "eta" if self.each_array[0].area else "derate"

    @property
    def calibrated_geometry(self) -> list[str]:
        """Light that is measured in the plane says too little of the plane to calibrate it."""
        return [n for n in power.GEOMETRIC if n in self.setup.parameters and "ghi" in self.light]

    @property
    def is_oriented(self) -> bool:
        """Whether the sun's angle on the modules is known, or is to be calibrated."""
        unknown = {"tilt", "azimuth"} - set(self.setup.parameters)
        return bool(self.site) and all(
            own.tracker or all(getattr(own, name) is not None for name in unknown)
            for own in self.each_array
        )

    @property
    def needs_whole_runs(self) -> str:
        beyond = [*self.calibrated_geometry, *{"ageing", "ac_limit"} & set(self.setup.parameters)]
        if beyond or self.arrays or self.setup.hours or isinstance(self.kwp, str):
            return "this plant's power is no smooth function of one row's light and temperature"
        return ""

    def with_parameters(self, names: Collection[str]) -> Self:
        return self.with_setup(parameters=tuple(names))

    def for_table(self, table: pd.DataFrame, named: Collection[str] = ()) -> Self:
        order = list(LIGHT) if self.is_oriented else ["poa_global"]
        if self.arrays or set(power.GEOMETRIC) & set(self.setup.parameters):
            order.sort(key=lambda source: source == "poa_global")
        sources = [
            own for own in [self.irradiance, *order] if set(LIGHT.get(own, "?")) <= set(table)
        ]
        if not sources and not self.is_oriented and "ghi" in table:
            sources = ["ghi"]  # which `check_parameters` explains
        # Configs with an area were read with the air's temperature before the module's was known.
        prefers_module = "temp_module" in named or not self.area
        sensors = [self.temperature, *["temp_module"] * prefers_module, "temp_air", "temp_module"]
        return replace(
            self,
            irradiance=next(iter(sources), self.irradiance.replace("auto", "poa_global")),
            temperature=next((own for own in sensors if own in table), self.temperature),
        )

    def prepare(self, table: pd.DataFrame) -> Columns:
        if not has_time(table):
            raise InputError("The PV simulator needs time stamps, in a column 'time' or the index.")
        return (rows.summed if rows.START in table else rows.prepared)(self, table)

    def evaluate(self, prepared: Columns, thetas: Columns, workspace: Workspace) -> Floats:
        self.calls.spend(length(thetas))
        return evaluate_compiled(power.output, Independent(prepared), thetas)

    def run(self, table: pd.DataFrame, thetas: Columns, workspace: Workspace) -> Floats:
        self.calls.spend(len(table))
        return np.asarray(_row_by_row(self.prepare(table), thetas))

    def takes(self, name: str) -> bool:
        return name in power.PARAMETERS

    def check_parameters(self, names: Collection[str]) -> None:
        for name in names:
            if name not in power.PARAMETERS:
                hint = suggestion(name, power.PARAMETERS)
                raise InputError(f"parameters: the PV model has no parameter '{name}'. {hint}")
        faults = {
            "give eta, the efficiency, as a prior or a number; derate goes with kwp.": (
                self.efficiency == "eta" and ("eta" not in names or "derate" in names)
            ),
            "eta goes with an area. With kwp, use derate.": (
                self.efficiency == "derate" and "eta" in names
            ),
            "eta_inv needs ac_limit, the inverter's rating in W.": (
                "eta_inv" in names and "ac_limit" not in names
            ),
            "tilt and azimuth can be calibrated only for one fixed array.": (
                (self.arrays or self.each_array[0].tracker) and {"tilt", "azimuth"} & set(names)
            ),
        }
        for message in filter(faults.get, faults):
            raise InputError(f"parameters: {message}")
        if "ghi" in self.light and not self.is_oriented:
            raise InputError(
                "simulator: horizontal light needs latitude and longitude, and tilt and azimuth "
                "or a tracker. If those two are not known, give them priors under parameters."
            )

    def parameter_unit(self, name: str) -> str:
        return power.UNITS.get(name, "")

    def coordinates(self, prepared: Columns) -> Columns:
        air = prepared.get("temp_air")
        if air is None:
            air = prepared["temp_module"] - (power.DEFAULTS["n_t"] - 20) / 800 * prepared["plane"]
        weather = {"plane": prepared["plane"], "temp_air": air}
        if "beam" not in prepared:
            return weather
        return {
            "cos_incidence": np.maximum(prepared["cos_incidence"], 0.0),
            "beam_share": prepared["beam"] / self.output_scale(prepared),
            **weather,
        }

    def output_scale(self, prepared: Columns) -> Floats:
        return np.maximum(prepared["plane"], 1e-3)

    def sun_at(self, times: pd.DatetimeIndex) -> Columns:
        """Prepared rows without light, which still hold the sun's angles."""
        return self.prepare(pd.DataFrame(0.0, index=times, columns=list(self.inputs)))

    def mounted(self, **mount: Any) -> Self:
        """A single array of unit size in the same place."""
        blank = dict.fromkeys(("tilt", "azimuth", "tracker", "arrays", "kwp"))
        size = None if "arrays" in mount else 1.0
        changes: dict[str, Any] = blank | mount | {"area": size}
        return replace(self.with_parameters(()), **changes)

    def knowing_nights(self, weather: pd.DataFrame) -> Self:
        """With no site, the nights are the hours of each month that never have light."""
        if self.site:
            return self
        times = weather.index[weather[self.light[0]] > DARK].tz_convert("UTC")
        lit = np.zeros((12, 24))
        lit[times.month - 1, times.hour] = 1
        lit[~lit.any(axis=1)] = lit.any(axis=0)
        return self.with_setup(lit=lit)

    def is_night(self, times: pd.DatetimeIndex) -> Mask:
        """As far as that is known. Rows that are sums of hours have no nights."""
        if self.setup.hours:
            return np.zeros(len(times), bool)
        if self.site:
            return self.mounted(tilt=0, azimuth=0).sun_at(times)["sin_elevation"] <= 0
        if self.setup.lit is None:
            return np.zeros(len(times), bool)
        times = times.tz_convert("UTC")
        return self.setup.lit[times.month - 1, times.hour] == 0

    def design_variables(self, table: pd.DataFrame) -> pd.DataFrame:
        variables = super().design_variables(table)
        return variables.assign(hour=self.prepare(table)["hour"] if self.site else 12.0)

    def from_design(self, points: pd.DataFrame, field: pd.DataFrame) -> pd.DataFrame:
        """Each point falls on one of the field's days, at its own solar hour."""
        days = field.iloc[np.linspace(0, len(field) - 1, len(points)).astype(int)]
        hours = points["hour"].to_numpy() - self.design_variables(days)["hour"].to_numpy()
        return points.drop(columns="hour").set_index(days.index + pd.to_timedelta(hours, unit="h"))

    def identity(self) -> str:
        return digest(self.describe(), *(self.setup.hours or {}).values())

    def describe(self) -> dict[str, Any]:
        return self._settings.model_dump() | {"setup": self.setup._asdict()}

    @classmethod
    def restore(cls, described: dict[str, Any], stored: Restoring) -> BaseSimulator:
        given = {key: value for key, value in described.items() if key != "kind"}
        setup = Setup(**given.pop("setup", {}))
        return cls(**given, setup=setup)
