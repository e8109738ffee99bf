"""Where the sun is: the Astronomical Almanac's short formulae (Michalsky 1988)."""

from typing import NamedTuple

from jaxcal.arrays import Array, namespace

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
        xp = namespace(tilt, azimuth, *self)
        tilt, azimuth = xp.radians(tilt), xp.radians(azimuth)
        towards = self.east * xp.sin(azimuth) + self.north * xp.cos(azimuth)
        return self.up * xp.cos(tilt) + towards * xp.sin(tilt)


def sun_position(seconds: Array, latitude: Array, longitude: Array) -> Sun:
    """At UTC seconds since 1970, from degrees north and east."""
    xp = namespace(seconds, latitude, longitude)
    days = (seconds - _J2000) / 86400
    anomaly = xp.radians(357.528 + 0.9856003 * days)
    ecliptic = xp.radians(
        280.460 + 0.9856474 * days + 1.915 * xp.sin(anomaly) + 0.020 * xp.sin(2 * anomaly)
    )
    obliquity = xp.radians(23.439 - 4e-7 * days)
    ascension = xp.arctan2(xp.cos(obliquity) * xp.sin(ecliptic), xp.cos(ecliptic))
    sin_declination = xp.sin(obliquity) * xp.sin(ecliptic)
    cos_declination = xp.sqrt(1 - sin_declination**2)
    hour_angle = xp.radians(280.46061837 + 360.98564736629 * days + longitude) - ascension
    sin_latitude, cos_latitude = xp.sin(xp.radians(latitude)), xp.cos(xp.radians(latitude))
    meridian = cos_declination * xp.cos(hour_angle)
    distance = 1.00014 - 0.01671 * xp.cos(anomaly) - 0.00014 * xp.cos(2 * anomaly)
    return Sun(
        east=-cos_declination * xp.sin(hour_angle),
        north=cos_latitude * sin_declination - sin_latitude * meridian,
        up=sin_latitude * sin_declination + cos_latitude * meridian,
        extraterrestrial=SOLAR_CONSTANT / distance**2,
    )
