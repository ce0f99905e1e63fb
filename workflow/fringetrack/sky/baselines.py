"""Baseline geometry: the preprint's equations 1 and 3."""

import numpy as np

from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.sky.frames import Site

LIGHT_M_S = 299_792_458.0


def enu_from_xyz(xyz_m: Vector) -> Vector:
    """The preprint's X points south, Y west and Z up."""
    return np.array([-xyz_m[1], -xyz_m[0], xyz_m[2]])


def lmn_from_enu(site: Site, enu_m: Vectors) -> Vectors:
    return enu_m @ site.equatorial_axes_enu.T


def enu_from_lmn(site: Site, lmn_m: Vectors) -> Vectors:
    return lmn_m @ site.equatorial_axes_enu


def path_phase_rad(path_m: Floats, wavelength_m: float) -> Floats:
    """φ = 2π·path/λ, where the path is b·s: equation 1 of the preprint."""
    return path_m * (2 * np.pi / wavelength_m)


def geometric_phase_rad(baseline_enu_m: Vectors, direction_enu: Vectors, wavelength_m: float) -> Floats:
    """Phase of a distant source, growing as it nears the direction in which the baseline points.

    Baselines of shape (b, 3) add a last axis of length b.
    """
    return path_phase_rad(direction_enu @ baseline_enu_m.T, wavelength_m)


def bandwidth_loss(baseline_enu_m: Vectors, direction_enu: Vectors, bandwidth_hz: float) -> Floats:
    """What an uncompensated delay leaves of a broad-band source's amplitude: sinc(Δν·b·s/c), equation 3."""
    return np.sinc(bandwidth_hz * (direction_enu @ baseline_enu_m.T) / LIGHT_M_S)
