"""Frames at the observing site. ENU is east, north, up; hour angle grows westwards."""

from dataclasses import dataclass

import erfa
import numpy as np

from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.sky.time import ut1_julian_date

EARTH_RATE_RAD_S = 7.29211586e-5
EARTH_RADIUS_KM = 6378.137
EARTH_GM_KM3_S2 = 398600.4418
ARCMIN_PER_RAD = 60 * 180 / np.pi
ZENITH_ENU = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Site:
    """A place on the WGS84 ellipsoid; longitude is positive to the east."""

    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0

    @property
    def enu_axes_ecef(self) -> Floats:
        """Rows are east, north and up, so `ecef @ axes.T` is ENU."""
        lat, lon = np.radians([self.latitude_deg, self.longitude_deg])
        east = np.array([-np.sin(lon), np.cos(lon), 0.0])
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        north = np.array([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)])
        return np.array([east, north, up])

    @property
    def geocentric_enu_km(self) -> Vector:
        """From the Earth's centre to the site, along the site's own axes."""
        ecef_m = erfa.gd2gc(erfa.WGS84, np.radians(self.longitude_deg), np.radians(self.latitude_deg), self.height_m)
        return self.enu_axes_ecef @ ecef_m / 1000

    @property
    def equatorial_axes_enu(self) -> Floats:
        """Rows point to the pole, to the equator on the meridian, and to the west: the axes of L, M and N."""
        lat = np.radians(self.latitude_deg)
        return np.array([[0, np.cos(lat), np.sin(lat)], [0, -np.sin(lat), np.cos(lat)], [-1.0, 0, 0]])

    @property
    def pole_enu(self) -> Vector:
        return self.equatorial_axes_enu[0]


def dot(a: Vectors, b: Vectors) -> Floats:
    return np.einsum("...i,...i->...", a, b)


def unit(vectors: Vectors) -> Vectors:
    return vectors / np.sqrt(dot(vectors, vectors))[..., None]


def separation_rad(a: Vectors, b: Vectors) -> Floats:
    """Angle between unit vectors, exact also when it is small."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1))


def wrap_rad(angle_rad: Floats | float) -> Floats:
    """Into [−π, π)."""
    return (np.asarray(angle_rad) + np.pi) % (2 * np.pi) - np.pi


def enu_from_az_el(az_rad: Floats | float, el_rad: Floats | float) -> Vectors:
    return np.stack([np.cos(el_rad) * np.sin(az_rad), np.cos(el_rad) * np.cos(az_rad), np.sin(el_rad)], -1)


def az_el_rad(direction_enu: Vectors) -> tuple[Floats, Floats]:
    """Azimuth from north through east, in [0, 2π), and elevation."""
    east, north, up = np.moveaxis(direction_enu, -1, 0)
    return np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))


def enu_from_ha_dec(site: Site, ha_rad: Floats, dec_rad: Floats) -> Vectors:
    lmn = np.stack([np.sin(dec_rad), np.cos(dec_rad) * np.cos(ha_rad), np.cos(dec_rad) * np.sin(ha_rad)], -1)
    return lmn @ site.equatorial_axes_enu


def ha_dec_rad(site: Site, direction_enu: Vectors) -> tuple[Floats, Floats]:
    polar, meridian, west = np.moveaxis(direction_enu @ site.equatorial_axes_enu.T, -1, 0)
    return np.arctan2(west, meridian), np.arctan2(polar, np.hypot(meridian, west))


def celestial_north_east_enu(site: Site, direction_enu: Vectors) -> tuple[Vectors, Vectors]:
    """Unit vectors on the sky towards rising declination and rising right ascension."""
    ha, dec = ha_dec_rad(site, direction_enu)
    return enu_from_ha_dec(site, ha, dec + np.pi / 2), enu_from_ha_dec(site, ha - np.pi / 2, np.zeros_like(dec))


def tangent_axes(direction: Vector) -> Floats:
    """Any two perpendicular unit vectors across a direction, shape (2, 3)."""
    first = unit(np.cross(np.eye(3)[np.abs(direction).argmin()], direction))
    return np.array([first, np.cross(direction, first)])


def enu_rotation(site: Site, earth_angle_rad: Floats) -> Floats:
    """Matrices (..., 3, 3) into ENU from an equatorial frame in which Greenwich stands at the given angle."""
    return site.enu_axes_ecef @ erfa.rz(earth_angle_rad, np.eye(3))


def enu_from_teme_rotation(site: Site, start_unix_s: float, time_s: Floats) -> Floats:
    """Matrices (n, 3, 3) into ENU from TEME, the frame of SGP4. Polar motion, 0.5″, is left out."""
    return enu_rotation(site, erfa.gmst82(*ut1_julian_date(start_unix_s, time_s)))


def rotate(matrices: Floats, vectors: Vectors) -> Vectors:
    """Each vector of (..., n, 3) turned by its own matrix of (n, 3, 3)."""
    return np.einsum("nij,...nj->...ni", matrices, vectors)


def error_ellipse(covariance_north_east: Floats) -> tuple[Floats, Floats, Floats]:
    """Major and minor σ, and the major axis's angle from north through east in [0, π), for (..., 2, 2)."""
    nn, ee, ne = (covariance_north_east[..., i, j] for i, j in ((0, 0), (1, 1), (0, 1)))
    mean, spread = (nn + ee) / 2, np.hypot((nn - ee) / 2, ne)
    return np.sqrt(mean + spread), np.sqrt(np.maximum(mean - spread, 0)), np.arctan2(2 * ne, nn - ee) / 2 % np.pi
