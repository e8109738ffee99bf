"""Irradiance in the plane of the array, split into beam, sky and ground parts (W/m²)."""

from typing import NamedTuple

import numpy as np

from jaxcal.arrays import Array, Values, namespace
from jaxcal.pv.sun import Sun

_COS_85 = float(np.cos(np.radians(85)))
_COS_87 = float(np.cos(np.radians(87)))
_LOWEST_SUN = 0.065  # as a cosine: below it the clearness index would grow without bound
_COS_88 = float(np.cos(np.radians(88)))

# Perez et al. (1990), table 6: F11, F12, F13, F21, F22, F23 for each bin of sky clearness.
_CLEARNESS_EDGES = np.array([1.065, 1.23, 1.5, 1.95, 2.8, 4.5, 6.2])
_PEREZ = np.array(
    [
        [-0.008, 0.588, -0.062, -0.060, 0.072, -0.022],
        [0.130, 0.683, -0.151, -0.019, 0.066, -0.029],
        [0.330, 0.487, -0.221, 0.055, -0.064, -0.026],
        [0.568, 0.187, -0.295, 0.109, -0.152, -0.014],
        [0.873, -0.392, -0.362, 0.226, -0.462, 0.001],
        [1.132, -1.237, -0.412, 0.288, -0.823, 0.056],
        [1.060, -1.600, -0.359, 0.264, -1.127, 0.131],
        [0.678, -0.327, -0.250, 0.156, -1.377, 0.251],
    ]
)


class PlaneOfArray(NamedTuple):
    beam: Array
    sky: Array
    ground: Array  # what an albedo of one would reflect


def relative_airmass(zenith: Array) -> Array:
    """Kasten and Young (1989), from a zenith angle in radians."""
    xp = namespace(zenith)
    return 1 / (xp.cos(zenith) + 0.50572 * (96.07995 - xp.degrees(zenith)) ** -1.6364)


def perez_sky(dhi: Array, dni: Array, sun: Sun, cos_incidence: Array, tilt: Array) -> Array:
    """Sky diffuse irradiance on a tilted plane (Perez et al. 1990); isotropic after sunset."""
    xp = namespace(dhi, dni, *sun, cos_incidence, tilt)
    zenith = xp.arccos(xp.clip(sun.up, 0.0, 1 - 1e-12))
    bend = 1.041 * zenith**3
    clearness = (1 + dni / xp.maximum(dhi, 1e-9) + bend) / (1 + bend)
    brightness = dhi * relative_airmass(zenith) / sun.extraterrestrial
    bins = (clearness[..., None] >= _CLEARNESS_EDGES).sum(axis=-1)
    f = xp.moveaxis(xp.asarray(_PEREZ)[bins], -1, 0)
    circumsolar = xp.maximum(f[0] + f[1] * brightness + f[2] * zenith, 0.0) * (sun.up > 0)
    horizon = (f[3] + f[4] * brightness + f[5] * zenith) * (sun.up > 0)
    share = (
        (1 - circumsolar) * (1 + xp.cos(xp.radians(tilt))) / 2
        + circumsolar * xp.maximum(cos_incidence, 0.0) / xp.maximum(sun.up, _COS_85)
        + horizon * xp.sin(xp.radians(tilt))
    )
    return xp.maximum(dhi * share, 0.0)


def transpose(ghi: Array, dhi: Array, sun: Sun, cos_incidence: Array, tilt: Array) -> PlaneOfArray:
    """From horizontal irradiance. DHI above GHI, or a sun under 2° high, means no beam."""
    xp = namespace(ghi, dhi, *sun, cos_incidence, tilt)
    ghi = xp.maximum(ghi, 0.0)
    dhi = xp.where(sun.up > _COS_88, xp.clip(dhi, 0.0, ghi), ghi)
    dni = xp.minimum((ghi - dhi) / xp.maximum(sun.up, _COS_88), sun.extraterrestrial)
    return PlaneOfArray(
        beam=dni * xp.maximum(cos_incidence, 0.0),
        sky=perez_sky(dhi, dni, sun, cos_incidence, tilt),
        ground=ghi * (1 - xp.cos(xp.radians(tilt))) / 2,
    )


def erbs_diffuse_fraction(clearness: Array) -> Array:
    """Erbs, Klein and Duffie (1982), from the clearness index."""
    xp = namespace(clearness)
    middle = xp.polyval(xp.array([12.336, -16.638, 4.388, -0.1604, 0.9511]), clearness)
    return xp.where(
        clearness <= 0.22, 1 - 0.09 * clearness, xp.where(clearness <= 0.8, middle, 0.165)
    )


def diffuse_horizontal(weather: Values, sun: Sun) -> Array:
    """DHI: as measured, or else from GHI with DNI, or else from GHI alone."""
    xp = namespace(*weather.values(), *sun)
    if "dhi" in weather:
        return weather["dhi"]
    ghi = xp.maximum(weather["ghi"], 0.0)
    if "dni" in weather:
        return ghi - weather["dni"] * xp.maximum(sun.up, 0.0)
    clearness = ghi / (sun.extraterrestrial * xp.maximum(sun.up, _LOWEST_SUN))
    return ghi * xp.where(sun.up > _COS_87, erbs_diffuse_fraction(xp.minimum(clearness, 1.0)), 1)


def split(poa_global: Array, sun: Sun, cos_incidence: Array) -> PlaneOfArray:
    """From a sensor in the plane, by Erbs's correlation applied to the plane's own clearness.

    The reading already holds the ground's reflection, which is counted with the sky.
    """
    xp = namespace(poa_global, *sun, cos_incidence)
    poa_global = xp.maximum(poa_global, 0.0)
    ceiling = sun.extraterrestrial * xp.maximum(cos_incidence, _COS_85)
    diffuse = erbs_diffuse_fraction(xp.minimum(poa_global / ceiling, 1.0))
    # Near grazing incidence even a little diffuse light would pass for a clear sky.
    lit = xp.clip(cos_incidence / _COS_85, 0.0, 1.0) * (sun.up > 0)
    beam = poa_global * (1 - diffuse) * lit
    return PlaneOfArray(beam, poa_global - beam, xp.zeros_like(beam))
