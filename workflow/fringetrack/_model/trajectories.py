"""Where an emitter is: a fixed source, the preprint's fragment, a two-body orbit or a catalogue's orbit."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from fringetrack._model.dual import Quantity, components_first, cross, dot, length, linear, value_of
from fringetrack._model.kepler import anomaly_change_rad, position_coefficients, velocity_coefficients
from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.sky.frames import (
    EARTH_GM_KM3_S2,
    EARTH_RATE_RAD_S,
    Site,
    celestial_north_east_enu,
    tangent_axes,
    unit,
)

Values = Mapping[str, Quantity]
AT_REST = np.zeros((3, 1, 1))


class State(NamedTuple):
    """Seen from the site, in its turning frame. What has no range is put at a distance of 1."""

    offset_km: Quantity
    velocity_km_s: Quantity = AT_REST
    acceleration_km_s2: Quantity = AT_REST


class Trajectory(Protocol):
    @property
    def names(self) -> tuple[str, ...]: ...

    def state(self, values: Values, exact_velocity: bool) -> State:
        """The velocity need carry derivatives only with `exact_velocity`."""


def _spin_rad_s(site: Site) -> Floats:
    return components_first(EARTH_RATE_RAD_S * site.pole_enu)


class FixedSource:
    """s = s₀ + Δδ·north + Δα cos δ·east, turning with the sky: ds/dt = −Ω × s."""

    names = ("north_rad", "east_rad")

    def __init__(self, site: Site, direction_enu: Vectors) -> None:
        self.spin_rad_s, self.stated = _spin_rad_s(site), components_first(direction_enu)
        self.north, self.east = map(components_first, celestial_north_east_enu(site, direction_enu))

    def state(self, values: Values, exact_velocity: bool) -> State:
        direction = self.stated + values["north_rad"] * self.north + values["east_rad"] * self.east
        velocity = -cross(self.spin_rad_s, direction)
        return State(direction, velocity, -cross(self.spin_rad_s, velocity))


class LinearFragment:
    """δ = δ₀ + Δδ·t/T and h = h₀ + Δh·t/T + Ωt: equations 4 to 6 of the preprint.

    `axes` are those of L, M and N, in the frame in which the direction is wanted.
    """

    names = ("dec_rad", "dec_change_rad", "ha_rad", "ha_change_rad")

    def __init__(self, axes: Floats, elapsed_s: Floats, duration_s: float) -> None:
        self.pole, self.meridian, self.west = map(components_first, axes)
        self.elapsed_s, self.done = elapsed_s, elapsed_s / duration_s

    def dec_ha_rad(self, values: Values) -> tuple[Quantity, Quantity]:
        ha = values["ha_rad"] + values["ha_change_rad"] * self.done + EARTH_RATE_RAD_S * self.elapsed_s
        return values["dec_rad"] + values["dec_change_rad"] * self.done, ha

    def direction(self, dec: Quantity, ha: Quantity) -> Quantity:
        return np.sin(dec) * self.pole + np.cos(dec) * (np.cos(ha) * self.meridian + np.sin(ha) * self.west)

    def state(self, values: Values, exact_velocity: bool) -> State:
        return State(self.direction(*self.dec_ha_rad(values)))


def range_at_radius_km(site_km: Floats, direction: Quantity, radius_km: Quantity) -> Quantity:
    """The root ρ of |site + ρ·direction| = radius."""
    towards_km = dot(direction, site_km)
    return np.sqrt(towards_km**2 + radius_km**2 - dot(site_km, site_km)) - towards_km


class TwoBody:
    """A Keplerian orbit about the turning Earth, in the inertial frame that matches ENU at elapsed time zero.

    Its parameters hold then: the direction (stereographic, about `centre_enu`), the heading, the logarithm of
    the height, and the eccentricity's two parts, v_radial/v_circular and (v_horizontal/v_circular)² − 1.
    """

    names = ("sky_x", "sky_y", "heading_rad", "log_height_km", "radial", "excess")

    def __init__(self, site: Site, centre_enu: Vector, elapsed_s: Floats) -> None:
        self.elapsed_s, self.spin_rad_s = elapsed_s, _spin_rad_s(site)
        self.site_km, self.centre = components_first(site.geocentric_enu_km), components_first(centre_enu)
        self.sky_axes = [components_first(axis) for axis in tangent_axes(centre_enu)]
        self.ground_km = length(self.site_km).item()
        # Rodrigues' formula for the Earth's turn since elapsed time zero.
        turn, angle = np.cross(np.eye(3), site.pole_enu)[..., None], -EARTH_RATE_RAD_S * elapsed_s
        twice = np.einsum("ijn,jkn->ikn", turn, turn)
        self.to_enu = np.eye(3)[..., None] + np.sin(angle) * turn + (1 - np.cos(angle)) * twice

    @staticmethod
    def _horizontal_axes(up: Quantity) -> tuple[Quantity, Quantity]:
        # The site's east serves as the reference because north turns too fast near the poles.
        east = components_first(np.eye(3)[0])
        first = east - dot(up, east) * up
        first = first / length(first)
        return first, cross(up, first)

    def start(self, values: Values) -> tuple[Quantity, Quantity, Quantity]:
        """Geocentric position (km), inertial velocity (km/s) and circular angular rate (rad/s)."""
        x, y = values["sky_x"], values["sky_y"]
        spread = (x * x + y * y) / 4
        direction = (x * self.sky_axes[0] + y * self.sky_axes[1] + (1 - spread) * self.centre) / (1 + spread)
        radius_km = self.ground_km + np.exp(values["log_height_km"])
        position_km = self.site_km + range_at_radius_km(self.site_km, direction, radius_km) * direction
        up, heading_rad = position_km / radius_km, values["heading_rad"]
        first, second = self._horizontal_axes(up)
        level = np.sqrt(1 + values["excess"]) * (np.cos(heading_rad) * first + np.sin(heading_rad) * second)
        circular_km_s = np.sqrt(EARTH_GM_KM3_S2 / radius_km)
        return position_km, (values["radial"] * up + level) * circular_km_s, circular_km_s / radius_km

    def values_from_state(self, position_km: Vectors, velocity_km_s: Vectors) -> dict[str, Floats]:
        """The inverse of `start`, for states of shape (fits, 3)."""
        radius_km = np.linalg.norm(position_km, axis=1, keepdims=True)
        direction, up, velocity = (
            components_first(vector[:, None])
            for vector in (
                unit(position_km - self.site_km.ravel()),
                unit(position_km),
                velocity_km_s / np.sqrt(EARTH_GM_KM3_S2 / radius_km),
            )
        )
        first, second = (dot(velocity, axis) for axis in self._horizontal_axes(up))
        x, y = (2 * dot(direction, axis) / (1 + dot(direction, self.centre)) for axis in self.sky_axes)
        columns = x, y, np.arctan2(second, first), np.log(radius_km - self.ground_km), dot(velocity, up)
        return dict(zip(self.names, (*columns, first**2 + second**2 - 1), strict=True))

    def _turned(self, inertial: Quantity) -> Quantity:
        return linear(lambda vector: np.einsum("ijn,jmn->imn", self.to_enu, vector), inertial)

    def state(self, values: Values, exact_velocity: bool) -> State:
        start_km, start_km_s, rate_rad_s = self.start(values)
        radial, tau = values["radial"], rate_rad_s * self.elapsed_s
        alpha = 1 - radial * radial - values["excess"]
        change_rad = anomaly_change_rad(tau, radial, alpha)
        f, g = position_coefficients(change_rad, tau, alpha)
        position_km = self._turned(f * start_km + g * (start_km_s / rate_rad_s))

        kept: Any = (lambda quantity: quantity) if exact_velocity else value_of
        f_rate, g_rate = velocity_coefficients(kept(change_rad), kept(radial), kept(alpha))
        inertial_km_s = self._turned(f_rate * kept(start_km * rate_rad_s) + g_rate * kept(start_km_s))
        return State(position_km - self.site_km, inertial_km_s - cross(self.spin_rad_s, kept(position_km)))


class CorrectedOrbit:
    """Predicted orbits, each displaced along its track, across it and upwards: Δr = Σ axis·(offset + rate·t).

    The states are geocentric, with inertial velocities, along ENU axes, and have shape (objects, times, 3).
    The value `object` picks one for each fit. Across is towards the orbit's pole.
    """

    names = ("along_km", "across_km", "up_km", "along_km_s", "across_km_s", "up_km_s")

    def __init__(self, site: Site, position_km: Vectors, velocity_km_s: Vectors, elapsed_s: Floats) -> None:
        self.site_km, self.spin_rad_s = components_first(site.geocentric_enu_km), _spin_rad_s(site)
        self.position_km, self.velocity_km_s = components_first(position_km), components_first(velocity_km_s)
        self.elapsed_s = elapsed_s

    def state(self, values: Values, exact_velocity: bool) -> State:
        which = np.ravel(values["object"]).astype(int)
        position_km, velocity_km_s = self.position_km[:, which], self.velocity_km_s[:, which]
        speed_km_s, radius_km, pole = length(velocity_km_s), length(position_km), cross(position_km, velocity_km_s)
        along, across, up = velocity_km_s / speed_km_s, pole / length(pole), position_km / radius_km
        gravity_km_s2 = -EARTH_GM_KM3_S2 / radius_km**2 * up
        # A displacement along the track is a lead in time, which follows the orbit's bend.
        lead_s = values["along_km"] / speed_km_s
        gained_km_s = lead_s * gravity_km_s2
        drift_km_s = values["along_km_s"] * along + values["across_km_s"] * across + values["up_km_s"] * up
        position_km = position_km + lead_s * (velocity_km_s + gained_km_s / 2) + drift_km_s * self.elapsed_s
        position_km = position_km + values["across_km"] * across + values["up_km"] * up
        over_ground = velocity_km_s + gained_km_s + drift_km_s - cross(self.spin_rad_s, position_km)
        coriolis_km_s2 = -2 * cross(self.spin_rad_s, value_of(over_ground))
        return State(position_km - self.site_km, over_ground, gravity_km_s2 + coriolis_km_s2)
