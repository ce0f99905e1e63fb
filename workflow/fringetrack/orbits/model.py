"""A satellite in orbit about the rotating Earth, as the interferometer sees it.

Vectors are in the inertial frame that matches ENU at the pass's peak, with the origin at the
Earth's centre. The orbit's six parameters are its direction then (two stereographic coordinates
about the beam's axis), its heading, the logarithm of its height, and its radial speed and excess
of speed, which are the eccentricity's two components.
"""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.orbits.kepler import lagrange_coefficients
from fringetrack.reduction.phase import field_axis_enu
from fringetrack.sky.beam import voltage_pattern
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RATE_RAD_S, dot, rotate, tangent_axes, unit
from fringetrack.sky.setup import Setup

SKY, HEADING, LOG_HEIGHT, RADIAL, EXCESS = slice(0, 2), 2, 3, 4, 5
ORBIT, ECCENTRICITY = slice(0, 6), slice(4, 6)
LOG_STRENGTH, LOG_WIDTH, TAPER, FLARE, MISPOINTING = 6, 7, 8, 9, slice(10, 12)
PARAMETERS = 12
_EAST = np.array([1.0, 0.0, 0.0])


def range_to_radius_km(site_km: Floats, direction: Vectors, radius_km: Floats) -> Floats:
    """How far along a line of sight a given distance from the Earth's centre lies."""
    towards_km = direction @ site_km
    return np.sqrt(towards_km**2 + radius_km**2 - site_km @ site_km) - towards_km


class OrbitModel:
    """Predictions at fixed times for batches of parameters of shape (m, PARAMETERS)."""

    def __init__(self, setup: Setup, peak_s: float, time_s: Floats) -> None:
        self.setup, self.elapsed_s = setup, time_s - peak_s
        self.site_km, self.spin_rad_s = setup.site.geocentric_enu_km, EARTH_RATE_RAD_S * setup.site.pole_enu
        self.ground_km = float(np.linalg.norm(self.site_km))
        axes = field_axis_enu(setup, np.r_[peak_s, time_s])
        self.centre, self.axis_enu, self.across = axes[0], axes[1:], tangent_axes(axes[0])
        turn = np.cross(np.eye(3), setup.site.pole_enu)
        angle = -EARTH_RATE_RAD_S * self.elapsed_s[:, None, None]
        self.to_enu = np.eye(3) + np.sin(angle) * turn + (1 - np.cos(angle)) * turn @ turn

    def _horizontal_axes(self, up: Vectors) -> tuple[Vectors, Vectors]:
        # The site's east serves as the reference because north turns too fast near the poles.
        first = unit(_EAST - up[..., :1] * up)
        return first, np.cross(up, first)

    def _scaled_state(self, orbit: Floats) -> Floats:
        """Position, and velocity over the circular angular rate, side by side: (..., 6) in km."""
        half = orbit[..., SKY] / 2
        spread = dot(half, half)[..., None]
        direction = (2 * half @ self.across + (1 - spread) * self.centre) / (1 + spread)
        radius_km = self.ground_km + np.exp(orbit[..., LOG_HEIGHT])
        position_km = self.site_km + range_to_radius_km(self.site_km, direction, radius_km)[..., None] * direction
        up = position_km / radius_km[..., None]
        first, second = self._horizontal_axes(up)
        heading, radial, excess = (orbit[..., [k]] for k in (HEADING, RADIAL, EXCESS))
        velocity = radial * up + np.sqrt(1 + excess) * (np.cos(heading) * first + np.sin(heading) * second)
        return np.concatenate([position_km, velocity * radius_km[..., None]], -1)

    def state(self, parameters: Floats) -> tuple[Vectors, Vectors]:
        """Position (km) and inertial velocity (km/s) at the peak."""
        scaled = self._scaled_state(parameters[..., ORBIT])
        radius_km = self.ground_km + np.exp(parameters[..., [LOG_HEIGHT]])
        return scaled[..., :3], scaled[..., 3:] * np.sqrt(EARTH_GM_KM3_S2 / radius_km**3)

    def parameters_from_state(self, position_km: Vectors, velocity_km_s: Vectors) -> Floats:
        """The orbit's parameters; those of the beam are left at zero."""
        parameters = np.zeros((len(position_km), PARAMETERS))
        direction, radius_km = unit(position_km - self.site_km), np.linalg.norm(position_km, axis=1)
        up, velocity = unit(position_km), velocity_km_s / np.sqrt(EARTH_GM_KM3_S2 / radius_km)[:, None]
        along_first, along_second = (dot(velocity, axis) for axis in self._horizontal_axes(up))
        parameters[:, SKY] = 2 * direction @ self.across.T / (1 + direction @ self.centre)[:, None]
        parameters[:, HEADING] = np.arctan2(along_second, along_first)
        parameters[:, LOG_HEIGHT] = np.log(radius_km - self.ground_km)
        parameters[:, RADIAL], parameters[:, EXCESS] = dot(velocity, up), along_first**2 + along_second**2 - 1
        return parameters

    def sight(self, parameters: Floats) -> tuple[Vectors, Floats, Floats, Floats]:
        """Direction (m, n, 3) and log range (m, n), each with its Jacobian by the orbit's six parameters."""
        # A complex step differentiates the short map to the starting state exactly.
        stepped = self._scaled_state(parameters[:, None, ORBIT] + 1e-30j * np.eye(6))
        start, start_jacobian = stepped[:, 0].real, stepped.imag.swapaxes(1, 2) * 1e30
        height_km, radial = np.exp(parameters[:, [LOG_HEIGHT]]), parameters[:, [RADIAL]]
        radius_km = self.ground_km + height_km
        tau = self.elapsed_s * np.sqrt(EARTH_GM_KM3_S2 / radius_km**3)
        weights = np.stack(lagrange_coefficients(tau, radial, 1 - radial**2 - parameters[:, [EXCESS]]), -1)
        value, by_tau, by_radial, by_alpha = weights @ start.reshape(-1, 2, 3)
        jacobian = (weights[0] @ start_jacobian.reshape(-1, 2, 18)).reshape(*tau.shape, 3, 6)
        jacobian[..., LOG_HEIGHT] -= by_tau * (1.5 * tau * height_km / radius_km)[..., None]
        jacobian[..., RADIAL] += by_radial - 2 * radial[..., None] * by_alpha
        jacobian[..., EXCESS] -= by_alpha

        offset_km = rotate(self.to_enu, value) - self.site_km
        range_km = np.sqrt(dot(offset_km, offset_km))
        direction = offset_km / range_km[..., None]
        jacobian = self.to_enu @ jacobian / range_km[..., None, None]
        range_jacobian = direction[..., None, :] @ jacobian
        return direction, jacobian - direction[..., None] * range_jacobian, np.log(range_km), range_jacobian[..., 0, :]

    def amplitude(self, parameters: Floats, sight: tuple[Vectors, Floats, Floats, Floats]) -> tuple[Floats, Floats]:
        """Amplitude (m, n) through the beam, falling with the range squared, and its full Jacobian."""
        assert self.setup.beam_fwhm_rad is not None
        direction, direction_jacobian, log_range, range_jacobian = sight
        middle = np.abs(self.elapsed_s).argmin()
        chord = direction - self.axis_enu - (parameters[:, MISPOINTING] @ self.across)[:, None]
        squared = dot(chord, chord).clip(1e-12, 2)
        sine = np.sqrt(squared * (1 - squared / 4))
        scale = np.exp(-parameters[:, [LOG_WIDTH]]) / np.sin(self.setup.beam_fwhm_rad / 2)
        voltage, by_offset, by_taper, by_flare = voltage_pattern(
            sine * scale, parameters[:, [TAPER]], parameters[:, [FLARE]]
        )
        strength = np.exp(parameters[:, [LOG_STRENGTH]] - 2 * (log_range - log_range[:, [middle]]))
        amplitude, by_voltage = strength * voltage**2, 2 * strength * voltage
        by_chord = (by_voltage * by_offset * scale * (1 - squared / 2) / sine)[..., None] * chord

        jacobian = np.empty((*amplitude.shape, PARAMETERS))
        jacobian[..., ORBIT] = (by_chord[..., None, :] @ direction_jacobian)[..., 0, :]
        jacobian[..., ORBIT] -= 2 * amplitude[..., None] * (range_jacobian - range_jacobian[:, [middle]])
        jacobian[..., LOG_STRENGTH], jacobian[..., TAPER] = amplitude, by_voltage * by_taper
        jacobian[..., FLARE] = by_voltage * by_flare
        jacobian[..., LOG_WIDTH] = -by_voltage * by_offset * sine * scale
        jacobian[..., MISPOINTING] = -by_chord @ self.across.T
        return amplitude, jacobian
