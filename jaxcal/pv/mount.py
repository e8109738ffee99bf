"""Which way the modules face: a fixed plane, or a tracker with one axis."""

from typing import NamedTuple

from jaxcal.arrays import Array, Values, namespace
from jaxcal.pv.sun import Sun

_ALMOST_ONE = 1 - 1e-12  # an arc cosine has no finite slope at one


class Facing(NamedTuple):
    cos_incidence: Array
    tilt: Array  # degrees


def _tracked(sun: Sun, mount: Values) -> Facing:
    """On level ground (Anderson and Mikofski 2020). With a tiny `gcr` it never backtracks."""
    xp = namespace(*sun, *mount.values())
    slope, bearing = xp.radians(mount["axis_tilt"]), xp.radians(mount["axis_azimuth"])
    across = sun.east * xp.cos(bearing) - sun.north * xp.sin(bearing)
    normal = sun.cos_incidence(mount["axis_tilt"], mount["axis_azimuth"])
    ideal = xp.arctan2(across, normal)
    unshaded = xp.minimum(xp.abs(xp.cos(ideal)) / mount["gcr"], _ALMOST_ONE)
    most = xp.radians(mount["max_angle"])
    turn = xp.clip(ideal - xp.sign(ideal) * xp.arccos(unshaded), -most, most) * (sun.up > 0)
    tilt = xp.arccos(xp.minimum(xp.cos(turn) * xp.cos(slope), _ALMOST_ONE))
    return Facing(across * xp.sin(turn) + normal * xp.cos(turn), xp.degrees(tilt))


def facing(sun: Sun, mount: Values) -> Facing:
    """`mount` has `tilt` and `azimuth`, or `axis_tilt`, `axis_azimuth`, `max_angle` and `gcr`."""
    if "max_angle" in mount:
        return _tracked(sun, mount)
    return Facing(sun.cos_incidence(mount["tilt"], mount["azimuth"]), mount["tilt"])
