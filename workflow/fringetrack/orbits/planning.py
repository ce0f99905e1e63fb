"""Which catalogue objects will cross the beam, and how well each pass will be measured."""

from dataclasses import dataclass

import numpy as np

from fringetrack._model.measurement import Model
from fringetrack.arrays import Floats, Vectors
from fringetrack.orbits._naming.matching import catalog_trajectory
from fringetrack.orbits.catalog import Catalog
from fringetrack.reduction._preprint.cones import LEAST_CROSSING
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.beam import main_lobe_radius_rad
from fringetrack.sky.frames import az_el_rad, dot, rotate, separation_rad
from fringetrack.sky.setup import Setup

# Over a minute a low orbit leaves its chord by 4 km, far less than a beam.
SCAN_STEP_S = 60.0
SCAN_CHUNK = 1_000_000
FEWEST_FRINGES = 3.0
# The calibrator should turn once in a recording of this length.
USUAL_RECORDING_S = 1200.0


@dataclass(frozen=True)
class PlannedPass:
    """`time_s` is the closest approach. `duration_s` and `fringes` (per baseline) count down to a tenth of the beam."""

    norad_id: int
    name: str
    time_s: float
    miss_rad: float
    elevation_rad: float
    duration_s: float
    fringes: Floats
    well_determined: bool
    reason: str


def _near_axis(offset_km: Vectors, axis_enu: Vectors, radius_rad: float) -> list[tuple[int, int]]:
    """(object, step) for each chord between two steps that comes within the radius."""
    depth_km = dot(offset_km, axis_enu)
    across_km = offset_km - depth_km[..., None] * axis_enu
    chord_km = np.diff(across_km, axis=1)
    reach = (-dot(across_km[:, :-1], chord_km) / (dot(chord_km, chord_km) + 1e-30)).clip(0, 1)
    miss_km = np.linalg.norm(across_km[:, :-1] + reach[..., None] * chord_km, axis=-1)
    near = miss_km < np.tan(min(1.3 * radius_rad, 1.5)) * (depth_km[:, :-1] + reach * np.diff(depth_km, axis=1)) + 10
    return [(int(k), int(step)) for k, step in zip(*np.nonzero(near), strict=True)]


def _verdict(setup: Setup, time_s: float, axis_enu: Vectors, fringes: Floats) -> tuple[bool, str]:
    if not setup.baseline_names:
        return True, "its Doppler curve gives its timing"
    if setup.source is None:
        return False, "no calibrator: needs a stored instrumental phase"
    ends = setup.source_enu(time_s + np.array([-0.5, 0.5]) * USUAL_RECORDING_S)
    turns = np.abs(np.diff(geometric_phase_rad(setup.baselines_enu_m, ends, setup.wavelength_m), axis=0)) / (2 * np.pi)
    if setup.pointing_enu is None and turns.min() < 0.25:
        return False, "the calibrator's fringe is too slow for a good instrumental phase"
    on_sky = np.cross(setup.baselines_enu_m, axis_enu) / np.linalg.norm(setup.baselines_enu_m, axis=1)[:, None]
    if np.linalg.norm(np.cross(on_sky[:, None], on_sky), axis=-1).max() > LEAST_CROSSING:
        return True, "crossed baselines measure both angles"
    if fringes.max() < FEWEST_FRINGES:
        return False, "it runs along the fringes, so its timing is not measured"
    return True, "it crosses the fringes, so its timing is measured"


def _describe(setup: Setup, one: Catalog, first_s: float, last_s: float, radius_rad: float) -> PlannedPass | None:
    time_s = np.linspace(first_s, last_s, 601)
    direction, axis_enu = (
        Model(catalog_trajectory(setup, one, first_s, time_s)).predict().direction_enu[0],
        setup.beam_axis_enu(time_s),
    )
    off_axis_rad = separation_rad(direction, axis_enu)
    k = int(np.nan_to_num(off_axis_rad, nan=np.pi).argmin())
    if not off_axis_rad[k] < radius_rad:
        return None
    inside = off_axis_rad < max(main_lobe_radius_rad(0.1, setup.beam_fwhm_rad or np.pi), radius_rad)
    phase_rad = direction[inside] @ setup.wave_vectors_rad.T
    fringes, entry = np.abs(np.diff(phase_rad, axis=0)).sum(0) / (2 * np.pi), one.entry(0)
    return PlannedPass(
        entry.norad_id,
        entry.name,
        time_s[k],
        off_axis_rad[k],
        float(az_el_rad(direction[k])[1]),
        float(np.ptp(time_s[inside])),
        fringes,
        *_verdict(setup, time_s[k], axis_enu[k], fringes),
    )


def plan_passes(
    setups: list[Setup], catalog: Catalog, span_s: float, radius_rad: float, lowest_rad: float
) -> list[tuple[Setup, PlannedPass]]:
    """Passes within `radius_rad` of each set-up's beam, in order of time. The set-ups share a site and a start."""
    time_s = np.arange(0, span_s + SCAN_STEP_S, SCAN_STEP_S)
    to_enu, axes_enu = setups[0].enu_from_teme(time_s), [setup.beam_axis_enu(time_s) for setup in setups]
    planned, count = [], max(SCAN_CHUNK // len(time_s), 1)
    for first in range(0, len(catalog), count):
        chunk = catalog[np.arange(first, min(first + count, len(catalog)))]
        offset_km = (
            rotate(to_enu, chunk.states_teme(setups[0].start_unix_s, time_s)[0]) - setups[0].site.geocentric_enu_km
        )
        for setup, axis_enu in zip(setups, axes_enu, strict=True):
            crossings: list[list[int]] = []
            for k, step in _near_axis(offset_km, axis_enu, radius_rad):
                if crossings and crossings[-1][::2] == [k, step - 1]:
                    crossings[-1][2] = step
                elif axis_enu[step, 2] > np.sin(lowest_rad):
                    crossings.append([k, step, step])
            for k, begin, end in crossings:
                margin_s = (end - begin + 2) * SCAN_STEP_S / 2
                window_s = time_s[begin] - margin_s, time_s[end + 1] + margin_s
                found = _describe(setup, chunk[np.array([k])], *window_s, radius_rad)
                if found and 0 <= found.time_s <= span_s and found.elevation_rad >= lowest_rad:
                    planned.append((setup, found))
    return sorted(planned, key=lambda pair: pair[1].time_s)
