"""The instrument as it stood for one recording."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.sky.baselines import LIGHT_M_S, path_phase_rad
from fringetrack.sky.calibrators import Source, source_direction_enu
from fringetrack.sky.frames import (
    EARTH_GM_KM3_S2,
    EARTH_RADIUS_KM,
    EARTH_RATE_RAD_S,
    ZENITH_ENU,
    Site,
    enu_from_teme_rotation,
)


@dataclass(frozen=True)
class Setup:
    """Geometry, receiver and pointing. Every `time_s` of a session counts from `start_unix_s`.

    `beam_fwhm_rad` is None where the beam is flat, or where nothing says which way it points (`unaimed_dishes`).
    `pointing_enu` is None when the dishes track the source. `carrier_sigma` is how far, as a fraction, a
    satellite's frequency may be from the one that is assumed.
    """

    site: Site
    start_unix_s: float
    baseline_names: tuple[str, ...]
    baselines_enu_m: Vectors
    wavelength_m: float
    emitter_wavelength_m: float
    bandwidth_hz: float
    beam_fwhm_rad: float | None
    rc_time_constant_s: float | None
    boxcar_s: float
    timing_sigma_s: float
    source: Source | None
    pointing_enu: Vector | None
    carrier_sigma: float | None = None
    unaimed_dishes: bool | None = None

    @property
    def _has_lobes(self) -> bool:
        return bool(self.beam_fwhm_rad or self.unaimed_dishes)

    @property
    def emitter_hz(self) -> float:
        return LIGHT_M_S / self.emitter_wavelength_m

    @property
    def wave_vectors_rad(self) -> Vectors:
        """Shape (b, 3): a satellite's geometric phase is `direction_enu @ wave_vectors_rad.T`."""
        return path_phase_rad(self.baselines_enu_m, self.emitter_wavelength_m)

    @property
    def phase_per_angle(self) -> Floats:
        """Radians of a satellite's phase for each radian on the sky, broadside to each baseline."""
        return np.linalg.norm(self.wave_vectors_rad, axis=1)

    @property
    def sidereal_fringe_rate_rad_s(self) -> Floats:
        """The fastest that a fixed source's phase can turn on each baseline."""
        return path_phase_rad(np.linalg.norm(self.baselines_enu_m, axis=1), self.wavelength_m) * EARTH_RATE_RAD_S

    def source_enu(self, time_s: Floats) -> Vectors:
        if self.source is None:
            raise ValueError("this recording has no calibrator")
        return source_direction_enu(self.source, self.site, self.start_unix_s, time_s)

    def enu_from_teme(self, time_s: Floats) -> Floats:
        return enu_from_teme_rotation(self.site, self.start_unix_s, time_s)

    def beam_axis_enu(self, time_s: Floats) -> Vectors:
        """Where the dishes point; the zenith where nothing says."""
        if self.pointing_enu is None and self.source is not None:
            return self.source_enu(time_s)
        return np.tile(ZENITH_ENU if self.pointing_enu is None else self.pointing_enu, (len(time_s), 1))


def overhead_rate_rad_s(height_km: float) -> float:
    """How fast a circular orbit crosses the zenith, leaving out the Earth's rotation."""
    return float(np.sqrt(EARTH_GM_KM3_S2 / (EARTH_RADIUS_KM + height_km)) / height_km)
