"""Tracks across the sky with their error ellipses."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.sky.frames import celestial_north_east_enu, error_ellipse
from fringetrack.sky.setup import Setup


@dataclass(frozen=True)
class Tracks:
    """Several solutions on the same times. Arrays have shape (solutions, samples), and 3 more for directions.

    The ellipses are 1σ; the position angle runs from celestial north through east.
    """

    time_s: Floats
    direction_enu: Vectors
    sigma_major_rad: Floats
    sigma_minor_rad: Floats
    position_angle_rad: Floats


def tracks_with_errors(
    setup: Setup, time_s: Floats, direction_enu: Vectors, jacobian: Floats, covariance: Floats, clock_sigma_s: float
) -> Tracks:
    """Carry `covariance` (solutions, p, p) to the sky through `jacobian` (solutions, samples, 3, p).

    An error of the clock moves each point along its track.
    """
    axes = np.stack(celestial_north_east_enu(setup.site, direction_enu), axis=-2)
    on_sky = axes @ jacobian
    slide = axes @ np.gradient(direction_enu, time_s, axis=1)[..., None] * clock_sigma_s
    sky_covariance = on_sky @ covariance[:, None] @ on_sky.swapaxes(-1, -2) + slide @ slide.swapaxes(-1, -2)
    return Tracks(time_s, direction_enu, *error_ellipse(sky_covariance))


def join_tracks(parts: list[Tracks]) -> Tracks:
    """Consecutive stretches of the same solutions, end to end."""
    names = ("direction_enu", "sigma_major_rad", "sigma_minor_rad", "position_angle_rad")
    joined = (np.concatenate([getattr(part, name) for part in parts], axis=1) for name in names)
    return Tracks(np.concatenate([part.time_s for part in parts]), *joined)
