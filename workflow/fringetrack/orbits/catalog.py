"""Element sets, and their propagation with SGP4."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from sgp4.api import WGS72, Satrec, SatrecArray

from fringetrack.arrays import Bools, Floats, Ints, Vector, Vectors
from fringetrack.errors import ConvergenceError
from fringetrack.orbits.kepler import keplerian_elements
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from fringetrack.sky.time import DAY_S, UNIX_EPOCH_JD, elapsed_s, julian_date, tai_minus_utc_s

# The columns of `Catalog.mean_elements`, named and scaled as in an OMM: revolutions a day, and degrees.
MEAN_ELEMENTS = (
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
    "BSTAR",
    "MEAN_MOTION_DOT",
)
SGP4_EPOCH_JD = 2433281.5
REENTRY_HEIGHT_KM = 80.0
# Finer than a TLE's digits can hold.
_REACHED_KM = 0.005
# Half of what the Sun and Moon tilt a geostationary orbit by, in radians.
_EQUATORIAL_FOLD = 2e-4


@dataclass(frozen=True)
class ElementSet:
    """One object at one epoch. `decay_unix_s` is infinite unless the catalogue gives a date."""

    norad_id: int
    name: str
    object_id: str
    epoch_unix_s: float
    mean_elements: tuple[float, ...]
    decay_unix_s: float = np.inf
    set_number: int | None = None
    drag_unstated: bool | None = None


@dataclass(frozen=True)
class Catalog:
    """Many element sets as columns; the two text columns hold UTF-8 bytes."""

    norad_id: Ints
    name: Ints
    object_id: Ints
    epoch_unix_s: Floats
    mean_elements: Floats
    decay_unix_s: Floats
    set_number: Ints | None = None

    def __post_init__(self) -> None:
        if self.set_number is None:
            object.__setattr__(self, "set_number", np.zeros(len(self), int))

    @classmethod
    def of(cls, sets: list[ElementSet]) -> "Catalog":
        return cls(
            np.array([one.norad_id for one in sets], np.int64),
            np.array([one.name[:80].encode("utf-8", "replace") for one in sets], bytes),
            np.array([one.object_id[:20].encode("utf-8", "replace") for one in sets], bytes),
            np.array([one.epoch_unix_s for one in sets], float),
            np.array([one.mean_elements for one in sets], float).reshape(-1, len(MEAN_ELEMENTS)),
            np.array([one.decay_unix_s for one in sets], float),
            np.array([one.set_number or 0 for one in sets], np.int64),
        )

    def __len__(self) -> int:
        return len(self.norad_id)

    def __getitem__(self, which: Ints) -> "Catalog":
        return Catalog(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Catalog") -> "Catalog":
        return Catalog(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def entry(self, k: int) -> ElementSet:
        return ElementSet(
            int(self.norad_id[k]),
            self.name[k].decode(),
            self.object_id[k].decode(),
            float(self.epoch_unix_s[k]),
            tuple(self.mean_elements[k].tolist()),
            float(self.decay_unix_s[k]),
        )

    def nearest(self, unix_s: float) -> "Catalog":
        """Each object's element set nearest a moment, in order of catalogue number. Of two alike, the later issue."""
        order = np.lexsort((-np.asarray(self.set_number), np.abs(self.epoch_unix_s - unix_s), self.norad_id))
        return self[order[np.unique(self.norad_id[order], return_index=True)[1]]]

    def age_days(self, unix_s: float) -> Floats:
        return np.abs(elapsed_s(self.epoch_unix_s, unix_s)) / DAY_S

    def usable(self, unix_s: float, max_age_days: float) -> Bools:
        return (self.age_days(unix_s) <= max_age_days) & (self.decay_unix_s > unix_s)

    @property
    def rate_rad_s(self) -> Floats:
        return self.mean_elements[:, 0] * 2 * np.pi / DAY_S

    @property
    def semi_major_axis_km(self) -> Floats:
        return np.cbrt(EARTH_GM_KM3_S2 / self.rate_rad_s**2)

    @cached_property
    def _made(self) -> dict[float, SatrecArray]:
        return {}

    def _satellites(self, start_unix_s: float) -> SatrecArray:
        """With epochs on the start's own time scale, so that a leap second between the two is counted."""
        if (scale := float(tai_minus_utc_s(start_unix_s))) not in self._made:
            self._made[scale] = self._set_up(self.epoch_unix_s + tai_minus_utc_s(self.epoch_unix_s) - scale)
        return self._made[scale]

    def _set_up(self, epoch_s: Floats) -> SatrecArray:
        days = epoch_s / DAY_S + (UNIX_EPOCH_JD - SGP4_EPOCH_JD)
        inclination, node, perigee, anomaly = np.radians(self.mean_elements[:, 2:6].T)
        eccentricity, drag, none = self.mean_elements[:, 1], self.mean_elements[:, 6], np.zeros(len(self))
        columns = [days, drag, none, none, eccentricity, perigee, inclination, anomaly, self.rate_rad_s * 60, node]
        satellites = [Satrec() for _ in range(len(self))]
        for satellite, row in zip(satellites, np.column_stack(columns).tolist(), strict=True):
            satellite.sgp4init(WGS72, "i", 0, *row)  # number 0, because sgp4 refuses those above 339999
        return SatrecArray(satellites)

    def states_teme(self, start_unix_s: float, time_s: Floats) -> tuple[Vectors, Vectors]:
        """Position (km) and velocity (km/s), shape (objects, times, 3); NaN once an object has decayed."""
        error, position_km, velocity_km_s = self._satellites(start_unix_s).sgp4(*julian_date(start_unix_s, time_s))
        # Past its decay SGP4 can put an object anywhere and report no error.
        radius_km = np.linalg.norm(position_km, axis=-1)
        apogee_km = (self.semi_major_axis_km * (1 + self.mean_elements[:, 1]))[:, None]
        lost = (error != 0) | ~(radius_km > EARTH_RADIUS_KM + REENTRY_HEIGHT_KM) | (radius_km > 1.05 * apogee_km)
        position_km[lost] = velocity_km_s[lost] = np.nan
        return position_km, velocity_km_s


def _sgp4_elements(regular: Floats, drag: float, sense: float) -> tuple[float, ...]:
    """`MEAN_ELEMENTS` from equinoctial ones, which stay regular for round and equatorial orbits.

    They are the mean motion, e·exp(iϖ), tan(i/2)·exp(iΩ) and the mean longitude (Broucke and Cefola, 1972).
    For a retrograde orbit `sense` is −1, and the inclination counts from 180°.
    """
    motion, longitude = regular[[0, -1]]
    eccentricity, tilt = complex(*regular[1:3]), complex(*regular[3:5])
    node, perigee, inclination = np.angle(tilt), np.angle(eccentricity), 2 * np.arctan(abs(tilt))
    angles = [inclination if sense > 0 else np.pi - inclination, node, perigee - sense * node, longitude - perigee]
    return (float(motion), abs(eccentricity), *(np.degrees(angles) % 360).tolist(), drag, 0.0)


def mean_elements_through(
    position_km: Vector, velocity_km_s: Vector, unix_s: float, drag: float = 0.0
) -> tuple[float, ...]:
    """The `MEAN_ELEMENTS` with which SGP4 passes through a TEME state at their own epoch."""
    from scipy.optimize import least_squares

    axis_km, eccentricity, inclination, node, perigee, anomaly = keplerian_elements(position_km, velocity_km_s)
    rate_rad_s, sense = np.sqrt(EARTH_GM_KM3_S2 / axis_km**3), 1.0 if inclination < np.pi / 2 else -1.0

    def miss_km(regular: Floats) -> Floats:
        one = Catalog.of([ElementSet(0, "", "", unix_s, _sgp4_elements(regular, drag, sense))])
        reached_km, reached_km_s = (part[0, 0] for part in one.states_teme(unix_s, np.zeros(1)))
        return np.nan_to_num(np.r_[reached_km - position_km, (reached_km_s - velocity_km_s) / rate_rad_s], nan=axis_km)

    round_part = eccentricity * np.exp(1j * (perigee + sense * node))
    tilt = np.tan(min(inclination, np.pi - inclination) / 2) * np.exp(1j * node)
    # The Sun's and Moon's terms fold the map near the equator, so other nodes are tried if the first start fails.
    for tried in (tilt, *(tilt + _EQUATORIAL_FOLD * np.outer([1, 3], np.exp(0.25j * np.pi * np.arange(8))).ravel())):
        start = [rate_rad_s * DAY_S / (2 * np.pi), round_part.real, round_part.imag, tried.real, tried.imag]
        fit = least_squares(miss_km, [*start, perigee + sense * node + anomaly], x_scale=1e-3, xtol=1e-14, ftol=1e-14)
        if np.linalg.norm(fit.fun) < _REACHED_KM:
            return _sgp4_elements(fit.x, drag, sense)
    raise ConvergenceError("no SGP4 elements were found that pass through this position and velocity")
