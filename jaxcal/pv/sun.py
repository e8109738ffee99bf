"""Where the sun is: the Astronomical Almanac's short formulae (Michalsky 1988)."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxcal.arrays import Array

_J2000 = 946_728_000.0  # 2000-01-01 12:00 UTC, in seconds since 1970
SOLAR_CONSTANT = 1366.1  # W/m²


class Sun(NamedTuple):
    """The unit vector to the sun, without refraction."""

    east: Array
    north: Array
    up: Array
    extraterrestrial: Array  # normal irradiance above the atmosphere, W/m²

    def cos_incidence(self, tilt: Array, azimuth: Array) -> Array:
        """On a plane with this tilt and azimuth (degrees, clockwise from north)."""
        tilt, azimuth = jnp.radians(tilt), jnp.radians(azimuth)
        towards = self.east * jnp.sin(azimuth) + self.north * jnp.cos(azimuth)
        return self.up * jnp.cos(tilt) + towards * jnp.sin(tilt)


def sun_position(seconds: Array, latitude: Array, longitude: Array) -> Sun:
    """At UTC seconds since 1970, from degrees north and east."""
    days = (seconds - _J2000) / 86400
    anomaly = jnp.radians(357.528 + 0.9856003 * days)
    ecliptic = jnp.radians(
        280.460 + 0.9856474 * days + 1.915 * jnp.sin(anomaly) + 0.020 * jnp.sin(2 * anomaly)
    )
    obliquity = jnp.radians(23.439 - 4e-7 * days)
    ascension = jnp.arctan2(jnp.cos(obliquity) * jnp.sin(ecliptic), jnp.cos(ecliptic))
    sin_declination = jnp.sin(obliquity) * jnp.sin(ecliptic)
    cos_declination = jnp.sqrt(1 - sin_declination**2)
    hour_angle = jnp.radians(280.46061837 + 360.98564736629 * days + longitude) - ascension
    sin_latitude, cos_latitude = jnp.sin(jnp.radians(latitude)), jnp.cos(jnp.radians(latitude))
    meridian = cos_declination * jnp.cos(hour_angle)
    distance = 1.00014 - 0.01671 * jnp.cos(anomaly) - 0.00014 * jnp.cos(2 * anomaly)
    return Sun(
        east=-cos_declination * jnp.sin(hour_angle),
        north=cos_latitude * sin_declination - sin_latitude * meridian,
        up=sin_latitude * sin_declination + cos_latitude * meridian,
        extraterrestrial=SOLAR_CONSTANT / distance**2,
    )
