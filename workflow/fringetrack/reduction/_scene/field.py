"""Where on the sky a pass can have been, and which whole turns and mirror images that admits."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.reduction._scene.crossing import MISSES
from fringetrack.reduction._search.mixture import Component
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.frames import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_RATE_RAD_S
from fringetrack.sky.setup import Setup

if TYPE_CHECKING:
    from fringetrack.reduction.phase import PassPhase

NEGLIGIBLE_CHANCE = 1e-3
# A low satellite that comes straight at the site crosses the sky this much more slowly than one that goes by.
SLANTED = 2.0


def field_radius_rad(setup: Setup) -> float:
    """How far from the beam's axis a pass can be at its peak: the first null, or the horizon."""
    return min(FIRST_NULL_PER_FWHM * setup.beam_fwhm_rad, np.pi / 2) if setup.beam_fwhm_rad else np.pi / 2


def field_axis_enu(setup: Setup, time_s: Floats) -> Vectors:
    return setup.beam_axis_enu(time_s) if setup.beam_fwhm_rad else np.tile([0.0, 0.0, 1.0], (len(time_s), 1))


def pass_reach_rad(setup: Setup, pass_phase: "PassPhase") -> float:
    """`field_radius_rad`, or farther if the amplitude allows that it crossed only side lobes, or peaked off centre."""
    crossing, radius_rad = pass_phase.crossing, field_radius_rad(setup)
    if crossing is None or setup.beam_fwhm_rad is None:
        return radius_rad
    far = crossing.side_lobe_probability > NEGLIGIBLE_CHANCE
    return min(
        MISSES[-1] * setup.beam_fwhm_rad if far else radius_rad * (1 if crossing.emitter == "steady" else 1.2),
        np.pi / 2,
    )


def count_turns(setup: Setup, pass_phase: "PassPhase") -> "PassPhase":
    """Put n = 0 on the fringe nearest the beam's axis, and list the fringes that cross the main lobe."""
    axis_enu, radius_rad = field_axis_enu(setup, np.array([pass_phase.peak_s]))[0], pass_reach_rad(setup, pass_phase)
    phase_rad, turns = pass_phase.phase_rad.copy(), []
    for b, (wave_vector, size) in enumerate(zip(setup.wave_vectors_rad, setup.phase_per_angle, strict=True)):
        at_peak_rad, on_axis_rad = pass_phase.local_fit(b)[0][0], wave_vector @ axis_enu
        shift_rad = 2 * np.pi * np.round((on_axis_rad - at_peak_rad) / (2 * np.pi))
        phase_rad[:, b] += shift_rad
        cone_rad = np.arccos(np.clip(on_axis_rad / size, -1, 1))
        reach_rad = size * np.cos(np.clip([cone_rad + radius_rad, cone_rad - radius_rad], 0, np.pi))
        low, high = (reach_rad - at_peak_rad - shift_rad) / (2 * np.pi)
        turns.append(np.arange(min(int(np.ceil(low)), 0), max(int(np.floor(high)), 0) + 1))
    return replace(pass_phase, phase_rad=phase_rad, turns=tuple(turns))


def mirror_images(setup: Setup, pass_phase: "PassPhase") -> list["PassPhase"]:
    """The pass itself, and for a single output every other way that its baselines' phases may turn."""
    if pass_phase.mirror_rad is None:
        return [pass_phase]
    flips = product([False, True], repeat=len(pass_phase.mirror_rad))
    phases_rad = (np.where(flip, pass_phase.mirror_rad - pass_phase.phase_rad, pass_phase.phase_rad) for flip in flips)
    return [count_turns(setup, replace(pass_phase, phase_rad=one, mirror_rad=None)) for one in phases_rad]


def drifts_as_a_star(setup: Setup, rates_rad_s: Floats, half_power_s: float) -> bool:
    """Whether something crosses a drift scan's beam as slowly, and fringes as fast, as the turning sky does."""
    if setup.pointing_enu is None or setup.beam_fwhm_rad is None:
        return False
    sky_motion = -EARTH_RATE_RAD_S * np.cross(setup.site.pole_enu, setup.pointing_enu)
    expected_rad_s = geometric_phase_rad(setup.baselines_enu_m, sky_motion, setup.wavelength_m)
    # The rate changes across the beam by about the beam's width in radians. Its sign may be a mistake or a mirror's.
    tolerance_rad_s = 2 * setup.beam_fwhm_rad * setup.sidereal_fringe_rate_rad_s
    slow = half_power_s > 0.3 * setup.beam_fwhm_rad / EARTH_RATE_RAD_S
    return slow and bool(np.all(np.abs(np.abs(rates_rad_s) - np.abs(expected_rad_s)) < tolerance_rad_s))


def is_fixed_source(one: Component, setup: Setup, step_s: float) -> bool:
    level = np.abs(one.share).mean(1)
    bright = level >= level.max() / 2
    if setup.beam_fwhm_rad is None:
        # An unnamed calibrator, in pieces: the zero levels that were fitted to it bend its phase by up to half a turn.
        sidereal_rad = 1.5 * setup.sidereal_fringe_rate_rad_s * np.ptp(np.flatnonzero(bright)) * step_s
        return bool(np.all(np.ptp(one.phase_rad[bright], axis=0) < sidereal_rad + np.pi))
    return drifts_as_a_star(setup, one.rate_rad[bright].mean(0) / step_s, bright.sum() * step_s)


def moves_with_the_sky(setup: Setup, pass_phase: "PassPhase") -> bool:
    rates_rad_s = np.array([pass_phase.local_fit(b)[0][1] for b in range(len(pass_phase.turns))])
    return bool(pass_phase.turns) and drifts_as_a_star(setup, rates_rad_s, pass_phase.half_power_s)


def longest_pass_s(setup: Setup, height_km: float) -> float:
    """How long a satellite up to this height stays in the field, with room for the slow apogee of an oval orbit."""
    radius_km = EARTH_RADIUS_KM + height_km
    rate_rad_s = np.sqrt(EARTH_GM_KM3_S2 / radius_km**3) - EARTH_RATE_RAD_S
    # Seen from the Earth's centre: from horizon to horizon, or across the field where the satellite is farthest.
    across_rad = min(
        2 * np.arccos(EARTH_RADIUS_KM / radius_km),
        2 * field_radius_rad(setup) * np.sqrt(radius_km**2 - EARTH_RADIUS_KM**2) / radius_km * SLANTED,
    )
    return float(2 * across_rad / rate_rad_s) if rate_rad_s > 0 else np.inf
