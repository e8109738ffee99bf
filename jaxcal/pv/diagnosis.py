"""Signs that a PV table was read with the wrong clock or the wrong units."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from jaxcal.arrays import Floats, Indices, spread_indices
from jaxcal.pv.quality import typical_yield

if TYPE_CHECKING:
    from jaxcal.pv.simulator import PVSimulator

_LEAST_ROWS = 40
_LEAST_MINUTES = 20


def _clear_sky_match(
    simulator: "PVSimulator", light: pd.Series, minutes: Indices, flat: bool
) -> Floats:
    """For each shift: how many readings are one multiple of the clear sky, as clear hours are."""
    shifts = pd.to_timedelta(np.tile(minutes, len(light)), unit="min")
    sun = simulator.sun_at(light.index.repeat(len(minutes)) + shifts)
    up = np.maximum(sun["sin_elevation"], 1e-3)
    facing = up if flat else np.maximum(sun["cos_incidence"], 0.0)
    clear = 0.7 ** (up**-0.678) * (facing + 0.1)  # Meinel's beam, and a tenth of it as diffuse
    ratios = np.log(light.to_numpy() / np.maximum(clear, 1e-9).reshape(len(light), -1).T)
    counts = np.array([np.histogram(row, 400, (-2, 2))[0] for row in ratios], float)
    return gaussian_filter1d(counts, 4).max(axis=1)


def clock_error(simulator: "PVSimulator", values: pd.Series, flat: bool) -> int:
    """The minutes to add to the stamps to match the sun; zero unless the evidence is clear."""
    light = values / max(values.quantile(0.99), 1e-300)
    light = light[light > 0.1]
    if len(light) < _LEAST_ROWS:
        return 0
    few, many = (light.iloc[spread_indices(len(light), count)] for count in (509, 2003))
    coarse = np.arange(-720, 720, 30)
    rough = coarse[_clear_sky_match(simulator, few, coarse, flat).argmax()]
    fine = np.append(0, rough + np.arange(-25, 30, 5))
    merits = _clear_sky_match(simulator, many, fine, flat)
    shift = int(fine[merits.argmax()])
    return shift if abs(shift) >= _LEAST_MINUTES and merits.max() > 1.25 * merits[0] else 0


def _clock_warning(name: str, minutes: int) -> str:
    mend = "data.time.label (start, center or end)" if abs(minutes) < 45 else "data.time.zone"
    return (
        f"A likely clock offset: {name} matches the sun best with {minutes:+d} minutes added to "
        f"the stamps. Check {mend}, the longitude and the azimuth, or add {minutes} to "
        "data.time.shift_minutes."
    )


def diagnose(simulator: "PVSimulator", table: pd.DataFrame, observed: str | None) -> list[str]:
    if table.empty:
        return []
    name, warnings = simulator.inputs[0], []
    if (temperature := table["temp_air"].median()) > 50:
        unit = "K" if temperature > 200 else "F"
        warnings.append(
            f"temp_air is around {temperature:.0f}. If in {unit}, set data.units.temp_air: {unit}."
        )
    if len(table) >= 24 and 0.1 < table[name].max() < 2:
        warnings.append(f"{name} never passes 2. If it is in kW/m2, set data.units.{name}: kW/m2.")
    if minutes := clock_error(simulator, table[name], flat=name == "ghi"):
        warnings.append(_clock_warning(name, minutes))
    if observed is None:
        return warnings
    if not minutes and abs(minutes := clock_error(simulator, table[observed], flat=False)) >= 45:
        warnings.append(_clock_warning(observed, minutes))
    plane = simulator.prepare(table)["plane"]
    efficiency = typical_yield(table[observed].to_numpy(), plane) / simulator.area
    if efficiency > 0 and not 0.02 < efficiency < 0.5:
        units = {"kW": 1e3, "MW": 1e6, "W": 1e-3}
        likely = [unit for unit, factor in units.items() if 0.02 < efficiency * factor < 0.5]
        mend = (
            f"If it is in {likely[0]}, set data.units.{observed}: {likely[0]}."
            if likely
            else "Check data.units."
        )
        warnings.append(
            f"A likely wrong power unit: {observed} implies an efficiency of {efficiency:.3g}. "
            f"{mend} Otherwise check simulator.area."
        )
    return warnings
