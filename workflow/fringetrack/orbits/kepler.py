"""Two-body motion with analytic derivatives, and Keplerian elements."""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.sky.frames import EARTH_GM_KM3_S2, dot, unit


def lagrange_coefficients(tau: Floats, radial: Floats, alpha: Floats) -> tuple[Floats, Floats]:
    """f and g of r = f·r0 + g·v0, each stacked with its derivatives by the three arguments.

    Lengths are in units of the starting radius and speeds in units of the circular speed there:
    `tau` is the time, `radial` the starting radial speed, and `alpha` the inverse semi-major axis.
    """
    root = np.sqrt(alpha)
    mean_anomaly, e_cos, e_sin = tau * alpha * root, 1 - alpha, radial * root
    change = mean_anomaly / alpha
    for _ in range(8):
        sin, versine = np.sin(change), 1 - np.cos(change)
        slope = alpha + e_cos * versine + e_sin * sin
        miss = change - e_cos * sin + e_sin * versine - mean_anomaly
        if not np.nanmax(np.abs(miss), initial=0) > 1e-11:
            break
        change = change - miss / slope
    change_by_tau, change_by_radial = alpha * root / slope, -root * versine / slope
    change_by_alpha = -(sin + radial * versine / (2 * root) - 1.5 * tau * root) / slope
    f_slope, g_slope, lag = -sin / alpha, -versine / (alpha * root), (change - sin) / (alpha * root)
    f = [1 - versine / alpha, f_slope * change_by_tau, f_slope * change_by_radial]
    g = [tau - lag, 1 + g_slope * change_by_tau, g_slope * change_by_radial]
    f.append(f_slope * change_by_alpha + versine / alpha**2)
    g.append(g_slope * change_by_alpha + 1.5 * lag / alpha)
    return np.array(f), np.array(g)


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
