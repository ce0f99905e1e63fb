"""Made-up satellites, as SGP4 element sets."""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.orbits.catalog import Catalog, ElementSet, mean_elements_through
from fringetrack.simulation.scenario import SimulatedPass
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_RATE_RAD_S, rotate, unit
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import DAY_S

# Below the numbers of real objects to come, and within what a TLE can hold.
FIRST_MADE_UP_ID = 300_000


def through_the_beam(setup: Setup, wanted: SimulatedPass, rng: np.random.Generator) -> tuple[ElementSet, ElementSet]:
    """The true orbit of a pass, and the slightly wrong one that the catalogue gives."""
    at_s, site_km, pole = np.array([wanted.at_s]), setup.site.geocentric_enu_km, setup.site.pole_enu
    axis = direction = setup.beam_axis_enu(at_s)[0]
    radius_km, anomaly = np.linalg.norm(site_km) + wanted.height_km, rng.uniform(0, 2 * np.pi)
    heading, miss = np.radians([wanted.heading_deg, wanted.miss_deg])
    for _ in range(4):
        range_km = np.roots([1, 2 * site_km @ direction, site_km @ site_km - radius_km**2]).real.max()
        position_km = site_km + range_km * direction
        up = unit(position_km)
        east = unit(np.cross(pole, up))
        course = np.cos(heading) * np.cross(up, east) + np.sin(heading) * east
        forward = np.sqrt(1 + wanted.eccentricity * np.cos(anomaly))
        velocity = np.sqrt(EARTH_GM_KM3_S2 / radius_km) * (
            forward * course + wanted.eccentricity * np.sin(anomaly) / forward * up
        )
        left = unit(np.cross(velocity - np.cross(EARTH_RATE_RAD_S * pole, position_km), axis))
        direction = np.cos(miss) * axis + np.sin(miss) * left

    to_enu, unix_s = setup.enu_from_teme(at_s)[0], setup.start_unix_s + wanted.at_s
    beside_km = position_km - wanted.across_km * unit(np.cross(position_km, velocity))
    true, listed = (
        ElementSet(
            wanted.norad_id or 0, wanted.name, "", epoch, mean_elements_through(at @ to_enu, velocity @ to_enu, epoch)
        )
        for at, epoch in ((position_km, unix_s), (beside_km, unix_s - wanted.late_s))
    )
    return true, listed


def seen_from_the_site(setup: Setup, elements: ElementSet, time_s: Floats) -> tuple[Vectors, Floats]:
    """Direction and range in km."""
    position_km = Catalog.of([elements]).states_teme(setup.start_unix_s, time_s)[0][0]
    offset_km = rotate(setup.enu_from_teme(time_s), position_km) - setup.site.geocentric_enu_km
    return unit(offset_km), np.linalg.norm(offset_km, axis=1)


def random_objects(count: int, epoch_unix_s: float, rng: np.random.Generator) -> list[ElementSet]:
    """Low orbits, mostly steeply inclined as the real population is."""
    axis_km = EARTH_RADIUS_KM + 450 + rng.gamma(2, 220, count)
    columns = [
        np.sqrt(EARTH_GM_KM3_S2 / axis_km**3) * DAY_S / (2 * np.pi),
        rng.exponential(0.004, count),
        rng.choice([53, 65, 74, 83, 98], count) + rng.normal(0, 1, count),
        *rng.uniform(0, 360, (3, count)),
        *np.zeros((2, count)),
    ]
    return [
        ElementSet(FIRST_MADE_UP_ID + k, f"MADE-UP {k}", "", epoch_unix_s, tuple(row))
        for k, row in enumerate(np.column_stack(columns).tolist())
    ]
