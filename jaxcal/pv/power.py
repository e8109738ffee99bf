"""DC power from irradiance in the plane and air temperature."""

from typing import Any

import jax.numpy as jnp

from jaxcal.arrays import Array, Values

# The value of each parameter when it is neither fixed nor calibrated.
DEFAULTS = {"eta": 0.143, "mu_t": -0.4, "n_t": 45.0, "a_l": 0.2, "a_r": 0.17, "n_inc": 1.0}
UNITS = {"mu_t": "%/K", "n_t": "°C"}


def beam_transmission(cos_incidence: Array, a_r: Array) -> Array:
    """Martin and Ruiz (2001): the share of the beam that the cover does not reflect."""
    return (1 - jnp.exp(-jnp.maximum(cos_incidence, 0.0) / a_r)) / (1 - jnp.exp(-1 / a_r))


def diffuse_views(tilt: Array) -> tuple[Array, Array]:
    """The geometric terms of Martin and Ruiz (2005) for the sky and the ground."""
    angle = jnp.radians(jnp.clip(tilt, 1e-3, 180 - 1e-3))
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    return sine + (jnp.pi - angle - sine) / (1 + cosine), sine + (angle - sine) / (1 - cosine)


def diffuse_transmission(view: Array, a_r: Array) -> Array:
    return 1 - jnp.exp(-(4 / (3 * jnp.pi) + (0.5 * a_r - 0.154) * view) * view / a_r)


def cell_temperature(temp_air: Array, poa_global: Array, n_t: Array) -> Array:
    """In °C, from the nominal operating cell temperature `n_t` (Ross 1981)."""
    return temp_air + (n_t - 20) / 800 * poa_global


def dc_power(rows: Values, theta: Values) -> Array:
    """In W, from the rows that `PVSimulator.prepare` makes."""
    p: dict[str, Any] = {**DEFAULTS, **theta}
    a_r = jnp.maximum(p["a_r"], 1e-3)  # an unbounded normal prior reaches below zero
    ground = p["a_l"] * rows["ground"]
    effective = (
        rows["beam"] * beam_transmission(rows["cos_incidence"], a_r)
        + rows["sky"] * diffuse_transmission(rows["sky_view"][0], a_r)
        + ground * diffuse_transmission(rows["ground_view"][0], a_r)
    )
    temp_cell = cell_temperature(rows["temp_air"], rows["beam"] + rows["sky"] + ground, p["n_t"])
    thermal = 1 + p["mu_t"] / 100 * (temp_cell - 25)
    return rows["area"][0] * p["eta"] * p["n_inc"] * effective * thermal
