"""The stages from weather to power: light, mount, temperature, DC, ageing and inverter.

They work on the columns that `PVSimulator.prepare` makes. Those of array k start with `k:`, and
where a row is a sum of hours, those of its hours start with `hours:` and have a second axis.
"""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

import jax.numpy as jnp

from jaxcal.arrays import Array, Values, namespace
from jaxcal.pv import irradiance
from jaxcal.pv.mount import facing
from jaxcal.pv.sun import sun_position

# The value of each parameter when it is neither fixed nor calibrated.
DEFAULTS = {"mu_t": -0.4, "n_t": 45.0, "a_l": 0.2, "a_r": 0.17, "n_inc": 1.0, "delta_t": 0.0}
GEOMETRIC = ("tilt", "azimuth", "clock_offset")  # with these, the light is worked out for each θ
PARAMETERS = ("eta", "derate", *DEFAULTS, "ageing", "ac_limit", "eta_inv", *GEOMETRIC)
UNITS = {"mu_t": "%/K", "n_t": "°C", "delta_t": "K", "ageing": "%/yr", "ac_limit": "W"}
UNITS |= {"tilt": "°", "azimuth": "°", "clock_offset": "min"}
# A hidden column: the share of a row that was measured at the limit; negative if that is not known.
HELD = "\0held"
HOURS = "hours:"


def beam_transmission(cos_incidence: Array, a_r: Array) -> Array:
    """Martin and Ruiz (2001): the share of the beam that the cover does not reflect."""
    xp = namespace(cos_incidence, a_r)
    return (1 - xp.exp(-xp.maximum(cos_incidence, 0.0) / a_r)) / (1 - xp.exp(-1 / a_r))


def diffuse_views(tilt: Array) -> tuple[Array, Array]:
    """The geometric terms of Martin and Ruiz (2005) for the sky and the ground."""
    xp = namespace(tilt)
    angle = xp.radians(xp.clip(tilt, 1e-3, 180 - 1e-3))
    sine, cosine = xp.sin(angle), xp.cos(angle)
    return sine + (xp.pi - angle - sine) / (1 + cosine), sine + (angle - sine) / (1 - cosine)


def diffuse_transmission(view: Array, a_r: Array) -> Array:
    xp = namespace(view, a_r)
    return 1 - xp.exp(-(4 / (3 * xp.pi) + (0.5 * a_r - 0.154) * view) * view / a_r)


def in_the_plane(site: Values, mount: Values, weather: Values) -> dict[str, Array]:
    """The light on one array. With no `mount` it is all diffuse, and none is reflected."""
    if not mount:
        return {"sky": namespace(weather["poa_global"]).maximum(weather["poa_global"], 0.0)}
    sun = sun_position(site["seconds"], site["latitude"], site["longitude"])
    cos_incidence, tilt = facing(sun, mount)
    if "ghi" in weather:
        dhi = irradiance.diffuse_horizontal(weather, sun)
        light = irradiance.transpose(weather["ghi"], dhi, sun, cos_incidence, tilt)
    else:
        light = irradiance.split(weather["poa_global"], sun, cos_incidence)
    sky_view, ground_view = diffuse_views(tilt)
    views = {"sky_view": sky_view, "ground_view": ground_view}
    return light._asdict() | views | {"cos_incidence": cos_incidence}


def absorbed(light: Values, p: Mapping[str, Any]) -> tuple[Array, Array]:
    """The light that reaches the plane, and the part of it that passes the cover."""
    if "beam" not in light:
        return light["sky"], light["sky"]
    xp = namespace(p["a_r"])
    a_r = xp.maximum(p["a_r"], 1e-3)  # an unbounded normal prior reaches below zero
    ground = p["a_l"] * light["ground"]
    effective = (
        light["beam"] * beam_transmission(light["cos_incidence"], a_r)
        + light["sky"] * diffuse_transmission(light["sky_view"], a_r)
        + ground * diffuse_transmission(light["ground_view"], a_r)
    )
    return light["beam"] + light["sky"] + ground, effective


def cell_temperature(rows: Values, plane: Array, p: Mapping[str, Any]) -> Array:
    """In °C: from the module's back (King et al. 2004), or else from the air (Ross 1981)."""
    if "temp_module" in rows:
        return rows["temp_module"] + p["delta_t"] / 1000 * plane
    return rows["temp_air"] + (p["n_t"] - 20) / 800 * plane


def inverter(dc: Array, p: Mapping[str, Any], held: Array | None = None) -> Array:
    """A plain ceiling; or with `eta_inv`, the efficiency curve of PVWatts (Dobos 2014).

    Where the measurements show which rows were `held` at the limit, they decide. The model could
    not, since soiling moves the light at which the limit is reached.
    """
    if "ac_limit" not in p:
        return dc
    limit = p["ac_limit"]
    if "eta_inv" in p:
        load = jnp.minimum(dc * p["eta_inv"] / limit, 2.0)  # far beyond, the curve would fall again
        dc = jnp.maximum(limit / 0.9637 * (0.9858 * load - 0.0162 * load**2 - 0.0059), 0.0)
    ac = jnp.minimum(dc, limit)
    return ac if held is None else jnp.where(held < 0, ac, dc + held * (limit - dc))


def _part(rows: Values, prefix: str) -> dict[str, Array]:
    return {key.removeprefix(prefix): own for key, own in rows.items() if key.startswith(prefix)}


def _light_on(array: Values, rows: Values, p: Mapping[str, Any]) -> Values:
    if mount := _part(array, "mount:"):
        mount |= {name: p[name] for name in _part(rows, "calibrated:")}
        site = {**rows, "seconds": rows["seconds"] + 60 * p.get("clock_offset", 0.0)}
        return in_the_plane(site, mount, rows)
    # A fixed plane's views are the same in every row, which saves two exponentials a row.
    return {**array, **{key: own.ravel()[0] for key, own in _part(array, "fixed:").items()}}


def output(rows: Values, theta: Values) -> Array:
    """The power at the meter, in W."""
    if hours := _part(rows, HOURS):
        each = output(hours, {name: jnp.asarray(own)[..., None] for name, own in theta.items()})
        return (hours["share"] * each).sum(axis=-1)
    p: dict[str, Any] = {**DEFAULTS, **theta}
    dc: Any = 0.0
    for array in takewhile(len, (_part(rows, f"{number}:") for number in count())):
        plane, effective = absorbed(_light_on(array, rows, p), p)
        thermal = 1 + p["mu_t"] / 100 * (cell_temperature(rows, plane, p) - 25)
        dc += array["size"] * effective * thermal
    dc *= p.get("eta", p.get("derate", 1.0)) * p["n_inc"]
    if "ageing" in p:
        dc *= jnp.maximum(1 + p["ageing"] / 100 * rows["years"], 0.0)
    return inverter(dc, p, rows.get(HELD))
