"""Catalogue objects as the site sees them, and how wrong their orbits and the instrument may be.

In a stored `shift`, the parameters are the object's displacement along its track, across it and upwards (km), the
rates of those three (km/s), the clock's error (s, true time minus stamp), and three corrections
(m) for each baseline.
"""

from dataclasses import dataclass

import numpy as np

from fringetrack._model.trajectories import CorrectedOrbit
from fringetrack.arrays import Floats
from fringetrack.orbits.catalog import Catalog
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import EARTH_RADIUS_KM, rotate
from fringetrack.sky.setup import Setup

ALONG, ACROSS, CLOCK = 0, 1, 6
# The air's density, and so the drag, is predicted no better than this.
DRAG_SIGMA = 0.3
# What a baseline measured with a tape is good to.
USUAL_BASELINE_SIGMA = 0.003


@dataclass(frozen=True)
class InstrumentPrior:
    """The clock's error and the baselines' corrections are `mean + root @ unit noise`."""

    mean: Floats
    root: Floats

    @classmethod
    def around(cls, setup: Setup, baseline_sigma_m: Floats | float | None) -> "InstrumentPrior":
        lengths_m = np.linalg.norm(setup.baselines_enu_m, axis=1)
        sigma_m = USUAL_BASELINE_SIGMA * lengths_m if baseline_sigma_m is None else baseline_sigma_m + 0 * lengths_m
        sigma = np.r_[max(setup.timing_sigma_s, 1e-6), np.repeat(sigma_m, 3)]
        return cls(np.zeros(len(sigma)), np.diag(sigma))


def orbit_error_sigmas(objects: Catalog, unix_s: float, settings: CatalogSettings) -> Floats:
    """1σ of the parameters of `CorrectedOrbit`, shape (objects, 6).

    They grow with the elements' age and the orbit's size.
    The defaults are the errors of low orbits' TLEs (Flohrer, Krag and Klinkrad, 2008). Drag adds ṅ·t²/2 along.
    """
    age_days, axis_km = objects.age_days(unix_s), objects.semi_major_axis_km
    drag_km = DRAG_SIGMA * np.abs(objects.mean_elements[:, 7]) * age_days**2 * 2 * np.pi * axis_km
    size = np.sqrt(axis_km / EARTH_RADIUS_KM)
    along_km = np.hypot(size * np.hypot(settings.along_track_km, settings.along_track_km_per_day * age_days), drag_km)
    across_km = size * np.hypot(settings.cross_track_km, settings.cross_track_km_per_day * age_days)
    return np.stack([along_km, across_km, across_km, *3 * [across_km * objects.rate_rad_s]], -1)


def catalog_trajectory(setup: Setup, objects: Catalog, peak_s: float, time_s: Floats) -> CorrectedOrbit:
    to_enu = setup.enu_from_teme(time_s)
    position_km, velocity_km_s = (rotate(to_enu, v) for v in objects.states_teme(setup.start_unix_s, time_s))
    return CorrectedOrbit(setup.site, position_km, velocity_km_s, time_s - peak_s)


def without_nuisance(rows: Floats, nuisance: Floats) -> Floats:
    """Rows (k, n) whitened again for extra noise `nuisance @ unit noise`."""
    axes, sizes, _ = np.linalg.svd(nuisance, full_matrices=False)
    return rows - (rows @ axes * (1 - 1 / np.hypot(1, sizes))) @ axes.T
