"""The parameters of an orbit solution as they are stored, and the measurement model by those columns.

They are those of a two-body orbit at the pass's peak, and then those of the beam: see `COLUMNS`.
"""

import numpy as np

from fringetrack._model.dual import Dual, components_first, components_last, jacobian
from fringetrack._model.measurement import Model, Prediction
from fringetrack._model.terms import Beam, Spreading
from fringetrack._model.trajectories import State, TwoBody, range_at_radius_km
from fringetrack.arrays import Floats, Vectors
from fringetrack.reduction._scene.field import field_axis_enu
from fringetrack.sky.frames import EARTH_RATE_RAD_S, tangent_axes
from fringetrack.sky.setup import Setup

COLUMNS = (*TwoBody.names, "log_strength", "log_width", "taper", "flare", "pointing_x_rad", "pointing_y_rad")
SKY, HEADING, LOG_HEIGHT, RADIAL, EXCESS = slice(0, 2), 2, 3, 4, 5
ORBIT, ECCENTRICITY = slice(0, 6), slice(4, 6)
LOG_STRENGTH, LOG_WIDTH, TAPER, FLARE, MISPOINTING = 6, 7, 8, 9, slice(10, 12)
PARAMETERS = len(COLUMNS)


def range_to_radius_km(site_km: Floats, direction: Vectors, radius_km: Floats) -> Floats:
    """How far along a line of sight a given distance from the Earth's centre lies."""
    return range_at_radius_km(site_km, np.moveaxis(direction, -1, 0), radius_km)


class OrbitModel:
    """Geometric predictions at fixed times, for batches of parameters of shape (m, PARAMETERS)."""

    def __init__(self, setup: Setup, peak_s: float, time_s: Floats) -> None:
        self.setup, self.elapsed_s = setup, time_s - peak_s
        self.site_km, self.spin_rad_s = setup.site.geocentric_enu_km, EARTH_RATE_RAD_S * setup.site.pole_enu
        axes = field_axis_enu(setup, np.r_[peak_s, time_s])
        self.centre, self.axis_enu, self.across = axes[0], axes[1:], tangent_axes(axes[0])
        self.trajectory = TwoBody(setup.site, self.centre, self.elapsed_s)
        self.ground_km, self.to_enu = self.trajectory.ground_km, np.moveaxis(self.trajectory.to_enu, -1, 0)

    def _amplitude_terms(self, width_sigma: float = 1.0, pointing_sigma_rad: float = 1.0) -> tuple[Spreading, Beam]:
        assert self.setup.beam_fwhm_rad is not None
        beam = Beam(self.setup.beam_fwhm_rad, self.centre, self.axis_enu, width_sigma, pointing_sigma_rad)
        return Spreading(int(np.abs(self.elapsed_s).argmin())), beam

    def state(self, parameters: Floats) -> tuple[Vectors, Vectors]:
        """Position (km) and inertial velocity (km/s) at the peak, in the frame that matches ENU then."""
        columns = parameters.reshape(-1, parameters.shape[-1]).T[..., None]
        start = self.trajectory.start(dict(zip(COLUMNS, columns, strict=False)))
        position_km, velocity_km_s = (components_last(part).reshape(*parameters.shape[:-1], 3) for part in start[:2])
        return position_km, velocity_km_s

    def parameters_from_state(self, position_km: Vectors, velocity_km_s: Vectors) -> Floats:
        """The orbit's parameters; those of the beam are left at zero."""
        orbit = self.trajectory.values_from_state(position_km, velocity_km_s).values()
        return np.hstack([*orbit, np.zeros((len(position_km), PARAMETERS - len(orbit)))])

    def sight(self, parameters: Floats) -> tuple[Vectors, Floats, Floats, Floats]:
        """Direction (m, n, 3) and log range (m, n), each with its Jacobian by the orbit's six parameters."""
        seen = Model(self.trajectory).predict(dict(zip(COLUMNS, parameters.T, strict=False)), TwoBody.names)
        log_range = np.log(seen.range_km)
        by_orbit = jacobian(log_range, TwoBody.names)
        return seen.direction_enu, seen.direction_jacobian(TwoBody.names), log_range.value, by_orbit

    def amplitude(self, parameters: Floats, sight: tuple[Vectors, Floats, Floats, Floats]) -> tuple[Floats, Floats]:
        """Amplitude (m, n) through the beam, falling with the range squared, and its full Jacobian."""
        slopes = dict(zip(TwoBody.names, map(components_first, np.moveaxis(sight[1], -1, 0)), strict=True))
        log_range = Dual(sight[2], dict(zip(TwoBody.names, np.moveaxis(sight[3], -1, 0), strict=True)))
        model = Model(self.trajectory, self._amplitude_terms())
        values = model.values(dict(zip(COLUMNS, parameters.T, strict=True)), COLUMNS)
        state = State(Dual(components_first(sight[0]), slopes) * np.exp(log_range))
        amplitude = Prediction(model.terms, values, state).amplitude()
        return amplitude.value, jacobian(amplitude, COLUMNS)
