"""A photovoltaic plant as a simulator, with the rules for its data."""

from dataclasses import dataclass

from jaxcal.pv.model import PVModel
from jaxcal.pv.plant import Plant


@dataclass
class PVSimulator(PVModel):
    """The power in W of a PV plant, to pass to `calibrate` as its simulator.

    Its table needs time stamps with a zone, light in W/m², and a temperature in °C. Its parameters
    are `eta` with an area or `derate` with a nameplate, and any of `mu_t`, `n_t`, `delta_t`, `a_l`,
    `a_r`, `n_inc`, `ageing`, `ac_limit`, `eta_inv`, `tilt`, `azimuth` and `clock_offset`.

    Args:
        latitude: Degrees north. With `poa_global`, the site and the mount may be left out.
        longitude: Degrees east.
        tilt: Degrees from horizontal.
        azimuth: Degrees clockwise from north.
        area: In m².
        irradiance: `ghi_dhi`, `poa_global`, `ghi_dni` or `ghi`; or `auto` for the first of these
            that the table has.
        kwp: The nameplate in kW, or the column that holds it, in place of `area`.
        tracker: In place of `tilt` and `azimuth`, a mapping with any of `max_angle`, `gcr`,
            `axis_azimuth`, `axis_tilt` and `backtrack`.
        arrays: For several arrays behind one meter, a mapping with the size and mount of each.
        temperature: `temp_air`, `temp_module` or `auto`.
        setup: Filled in by a calibration.
    """

    @property
    def domain(self) -> Plant:
        return Plant(self)
