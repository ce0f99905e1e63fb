"""The sky according to Skyfield, which shares no code with fringetrack."""

from datetime import UTC, datetime

import numpy as np
from skyfield.api import EarthSatellite, load, wgs84

TIMESCALE = load.timescale(builtin=True)
ARCSEC_RAD = np.radians(1 / 3600)


def moments(start_unix_s, time_s):
    return TIMESCALE.from_datetime(datetime.fromtimestamp(start_unix_s, UTC)) + np.asarray(time_s) / 86400


def place(site):
    return wgs84.latlon(site.latitude_deg, site.longitude_deg, site.height_m)


def enu(position):
    elevation, azimuth, _ = position.altaz()
    level = np.cos(elevation.radians)
    return np.stack([level * np.sin(azimuth.radians), level * np.cos(azimuth.radians), np.sin(elevation.radians)], -1)


def satellite_enu(tle, site, when):
    satellite = EarthSatellite(*tle.splitlines()[-2:], ts=TIMESCALE)
    return enu((satellite - place(site)).at(when))


def apart_arcsec(a, b):
    return np.linalg.norm(a - b, axis=-1).max() / ARCSEC_RAD


def range_km(tle, site, when):
    return (EarthSatellite(*tle.splitlines()[-2:], ts=TIMESCALE) - place(site)).at(when).distance().km
