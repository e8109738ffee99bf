"""Which way the modules face: a fixed plane, or a tracker with one axis."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcal.arrays import Array, Values
from jaxcal.pv.sun import Sun

_ALMOST_ONE = 1 - 1e-12  # an arc cosine has no finite slope at one


class Facing(NamedTuple):
    cos_incidence: Array
    tilt: Array  # degrees


def _tracked(sun: Sun, mount: Values) -> Facing:
    """On level ground (Anderson and Mikofski 2020). With a tiny `gcr` it never backtracks."""
    slope, bearing = jnp.radians(mount["axis_tilt"]), jnp.radians(mount["axis_azimuth"])
    across = sun.east * jnp.cos(bearing) - sun.north * jnp.sin(bearing)
    normal = sun.cos_incidence(mount["axis_tilt"], mount["axis_azimuth"])
    ideal = jnp.arctan2(across, normal)
    unshaded = jnp.minimum(jnp.abs(jnp.cos(ideal)) / mount["gcr"], _ALMOST_ONE)
    most = jnp.radians(mount["max_angle"])
    turn = jnp.clip(ideal - jnp.sign(ideal) * jnp.arccos(unshaded), -most, most) * (sun.up > 0)
    tilt = jnp.arccos(jnp.minimum(jnp.cos(turn) * jnp.cos(slope), _ALMOST_ONE))
    return Facing(across * jnp.sin(turn) + normal * jnp.cos(turn), jnp.degrees(tilt))


def facing(sun: Sun, mount: Values) -> Facing:
    """`mount` has `tilt` and `azimuth`, or `axis_tilt`, `axis_azimuth`, `max_angle` and `gcr`."""
    if "max_angle" in mount:
        return _tracked(sun, mount)
    return Facing(sun.cos_incidence(mount["tilt"], mount["azimuth"]), mount["tilt"])
