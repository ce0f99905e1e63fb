"""Real dishes for the simulator: each a little different, and unlike the model that the fitter uses."""

from dataclasses import dataclass

import numpy as np
from scipy.special import j0

from fringetrack.arrays import Complexes, Floats, Vector, Vectors
from fringetrack.simulation.scenario import Faults
from fringetrack.sky.frames import separation_rad, tangent_axes, unit

_RADII = (np.arange(100) + 0.5) / 100
_X = np.linspace(0, 60, 1500)
_KERNEL = j0(np.outer(_X, _RADII))


@dataclass(frozen=True)
class Dish:
    """A voltage pattern tabulated against the sine of the angle off axis."""

    sines: Floats
    pattern: Complexes
    mispointing_enu: Vector
    squeeze_enu: Vector | None = None

    def voltage(self, direction_enu: Vectors, axis_enu: Vectors) -> Complexes:
        angle_rad = separation_rad(direction_enu, unit(axis_enu + self.mispointing_enu))
        # An aperture that is longer along one axis has a narrower beam there.
        sine = (
            np.sin(angle_rad)
            if self.squeeze_enu is None
            else np.hypot(np.sin(angle_rad), (direction_enu - axis_enu) @ self.squeeze_enu)
        )
        return np.interp(sine, self.sines, self.pattern, right=0) * (angle_rad < np.pi / 2)


def random_dish(fwhm_rad: float | None, axis_enu: Vector, faults: Faults, rng: np.random.Generator) -> Dish | None:
    """A Gaussian feed over an aperture with a blocked centre, slightly out of focus, integrated numerically."""
    if fwhm_rad is None:
        return None
    edge_db, defocus_rad = rng.uniform(7, 13), rng.normal(0, 0.04)
    edge_db = edge_db if faults.edge_taper_db is None else faults.edge_taper_db
    lit = 10 ** (-edge_db / 20 * _RADII**2) * (_RADII > 0.05) * np.exp(1j * defocus_rad * _RADII**2) * _RADII
    pattern = _KERNEL @ lit / lit.sum()
    falling = slice(0, int(np.argmax(np.abs(pattern) < 0.5)))
    half_power_x = np.interp(-np.sqrt(0.5), -np.abs(pattern[falling]), _X[falling])
    width_rad = fwhm_rad * faults.beam_width_factor * rng.normal(1, 0.02)
    mispointing = rng.normal(0, faults.mispointing_fwhm * fwhm_rad, 2) @ tangent_axes(axis_enu)
    return Dish(
        _X * np.sin(width_rad / 2) / half_power_x,
        pattern,
        mispointing,
        tangent_axes(axis_enu)[0] * np.sqrt((1 + faults.ellipticity) ** 2 - 1) if faults.ellipticity else None,
    )
