"""Element sets, and their propagation with SGP4."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from sgp4.api import WGS72, Satrec, SatrecArray

from fringetrack.arrays import Bools, Floats, Ints, Vector, Vectors
from fringetrack.orbits.kepler import keplerian_elements
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from fringetrack.sky.time import DAY_S, UNIX_EPOCH_JD, julian_date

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


@dataclass(frozen=True)
class ElementSet:
    """One object at one epoch. `decay_unix_s` is infinite unless the catalogue gives a date."""

    norad_id: int
    name: str
    object_id: str
    epoch_unix_s: float
    mean_elements: tuple[float, ...]
    decay_unix_s: float = np.inf


@dataclass(frozen=True)
class Catalog:
    """Many element sets as columns; the two text columns hold UTF-8 bytes."""

    norad_id: Ints
    name: Ints
    object_id: Ints
    epoch_unix_s: Floats
    mean_elements: Floats
    decay_unix_s: Floats

    @classmethod
    def of(cls, sets: list[ElementSet]) -> "Catalog":
        return cls(
            np.array([one.norad_id for one in sets], np.int64),
            np.array([one.name[:80].encode("utf-8", "replace") for one in sets], bytes),
            np.array([one.object_id[:20].encode("utf-8", "replace") for one in sets], bytes),
            np.array([one.epoch_unix_s for one in sets], float),
            np.array([one.mean_elements for one in sets], float).reshape(-1, len(MEAN_ELEMENTS)),
            np.array([one.decay_unix_s for one in sets], float),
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
        """Each object's element set nearest a moment, in order of catalogue number."""
        order = np.lexsort((np.abs(self.epoch_unix_s - unix_s), self.norad_id))
        return self[order[np.unique(self.norad_id[order], return_index=True)[1]]]

    def age_days(self, unix_s: float) -> Floats:
        return np.abs(unix_s - self.epoch_unix_s) / DAY_S

    def usable(self, unix_s: float, max_age_days: float) -> Bools:
        return (self.age_days(unix_s) <= max_age_days) & (self.decay_unix_s > unix_s)

    @property
    def rate_rad_s(self) -> Floats:
        return self.mean_elements[:, 0] * 2 * np.pi / DAY_S

    @property
    def semi_major_axis_km(self) -> Floats:
        return np.cbrt(EARTH_GM_KM3_S2 / self.rate_rad_s**2)

    @cached_property
    def _satellites(self) -> SatrecArray:
        days = self.epoch_unix_s / DAY_S + (UNIX_EPOCH_JD - SGP4_EPOCH_JD)
        inclination, node, perigee, anomaly = np.radians(self.mean_elements[:, 2:6].T)
        eccentricity, drag, none = self.mean_elements[:, 1], self.mean_elements[:, 6], np.zeros(len(self))
        columns = [days, drag, none, none, eccentricity, perigee, inclination, anomaly, self.rate_rad_s * 60, node]
        satellites = [Satrec() for _ in range(len(self))]
        for satellite, row in zip(satellites, np.column_stack(columns).tolist(), strict=True):
            satellite.sgp4init(WGS72, "i", 0, *row)  # number 0, because sgp4 refuses those above 339999
        return SatrecArray(satellites)

    def states_teme(self, start_unix_s: float, time_s: Floats) -> tuple[Vectors, Vectors]:
        """Position (km) and velocity (km/s), shape (objects, times, 3); NaN once an object has decayed."""
        error, position_km, velocity_km_s = self._satellites.sgp4(*julian_date(start_unix_s, time_s))
        # Past its decay SGP4 can put an object anywhere and report no error.
        radius_km = np.linalg.norm(position_km, axis=-1)
        apogee_km = (self.semi_major_axis_km * (1 + self.mean_elements[:, 1]))[:, None]
        lost = (error != 0) | ~(radius_km > EARTH_RADIUS_KM + REENTRY_HEIGHT_KM) | (radius_km > 1.05 * apogee_km)
        position_km[lost] = velocity_km_s[lost] = np.nan
        return position_km, velocity_km_s


def mean_elements_through(
    position_km: Vector, velocity_km_s: Vector, unix_s: float, drag: float = 0.0
) -> tuple[float, ...]:
    """The `MEAN_ELEMENTS` with which SGP4 passes through a TEME state at their own epoch."""
    wanted = np.array([position_km, velocity_km_s])
    guess = wanted.copy()
    for _ in range(8):
        axis_km, eccentricity, *angles_rad = keplerian_elements(*guess).tolist()
        revolutions = float(np.sqrt(EARTH_GM_KM3_S2 / axis_km**3)) * DAY_S / (2 * np.pi)
        elements = (revolutions, eccentricity, *np.degrees(angles_rad).tolist(), drag, 0.0)
        reached = Catalog.of([ElementSet(0, "", "", unix_s, elements)]).states_teme(unix_s, np.zeros(1))
        guess += wanted - np.array(reached)[:, 0, 0]
    return elements
