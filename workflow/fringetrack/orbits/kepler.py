"""Keplerian elements (Vallado, Fundamentals of Astrodynamics and Applications, algorithm 9)."""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.sky.frames import EARTH_GM_KM3_S2, dot, unit

ELEMENT_NAMES = ("semi_major_axis_km", "eccentricity", "inclination_rad", "node_rad", "perigee_rad", "mean_anomaly_rad")


def keplerian_elements(position_km: Vectors, velocity_km_s: Vectors) -> Floats:
    """The osculating `ELEMENT_NAMES` along a last axis, from a state in an equatorial inertial frame."""
    radius_km, momentum = np.linalg.norm(position_km, axis=-1), np.cross(position_km, velocity_km_s)
    axis_km = 1 / (2 / radius_km - dot(velocity_km_s, velocity_km_s) / EARTH_GM_KM3_S2)
    e_cos, e_sin = 1 - radius_km / axis_km, dot(position_km, velocity_km_s) / np.sqrt(EARTH_GM_KM3_S2 * axis_km)
    eccentricity, eccentric_anomaly = np.hypot(e_cos, e_sin), np.arctan2(e_sin, e_cos)
    true_anomaly = np.arctan2(np.sqrt(1 - eccentricity**2) * e_sin, e_cos - eccentricity**2)
    normal = unit(momentum)
    node = np.arctan2(normal[..., 0], -normal[..., 1])
    ascending = np.stack([np.cos(node), np.sin(node), np.zeros_like(node)], -1)
    latitude = np.arctan2(dot(position_km, np.cross(normal, ascending)), dot(position_km, ascending))
    angles = np.stack([node, latitude - true_anomaly, eccentric_anomaly - e_sin], -1) % (2 * np.pi)
    return np.concatenate([np.stack([axis_km, eccentricity, np.arccos(normal[..., 2].clip(-1, 1))], -1), angles], -1)
