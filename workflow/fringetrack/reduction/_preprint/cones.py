"""Every place and motion on the sky that agrees with a pass's phase and fringe rate at its peak.

A baseline's phase puts the satellite on one of a few cones about the baseline. Where it is along
the cone, and how fast it moves along it, comes from a crossing baseline or has to be tried.
"""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Floats, Ints, Vector, Vectors
from fringetrack.reduction._scene.field import field_axis_enu, pass_reach_rad
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.frames import separation_rad, tangent_axes, unit
from fringetrack.sky.setup import Setup

# Baselines that cross at less than about 6° on the sky measure the same angle for our purposes.
LEAST_CROSSING = 0.1


@dataclass(frozen=True)
class Candidates:
    """States at the pass's `peak_s`. `along_enu` points along the cone; `turns` has shape (candidates, baselines)."""

    direction_enu: Vectors
    motion_enu_rad_s: Vectors
    along_enu: Vectors
    turns: Ints

    def __getitem__(self, which: Ints) -> "Candidates":
        return Candidates(
            self.direction_enu[which], self.motion_enu_rad_s[which], self.along_enu[which], self.turns[which]
        )


def leading_baselines(setup: Setup, found: PassPhase, axis_enu: Vector) -> tuple[int, int | None]:
    """The baseline that measures best, and the one that best measures along its cones, if any does."""
    on_sky = setup.wave_vectors_rad - np.outer(setup.wave_vectors_rad @ axis_enu, axis_enu)
    size = np.linalg.norm(on_sky, axis=1) + 1e-300
    # A coarse calibrated baseline leads: its turns are fewest, and finer ones can be counted from it.
    first = int(np.argmax(found.calibrated + 1 / (2 + size) * (size > 0.1 * setup.phase_per_angle)))
    crossing = np.abs(on_sky @ np.cross(axis_enu, on_sky[first] / size[first])) / size
    second = int(crossing.argmax())
    return first, second if crossing[second] > LEAST_CROSSING else None


def candidates(setup: Setup, found: PassPhase, offsets_rad: Floats, along_rates_rad_s: Floats) -> Candidates:
    """The offsets from the beam's axis and the rates along the cone are tried only where no baseline crosses."""
    axis_enu, wave_vectors = field_axis_enu(setup, np.array([found.peak_s]))[0], setup.wave_vectors_rad
    first, second = leading_baselines(setup, found, axis_enu)
    phase_rad, rate_rad_s, _ = np.array([found.local_fit(b)[0] for b in range(len(wave_vectors))]).T
    size = setup.phase_per_angle[first]
    pole = wave_vectors[first] / size
    towards = unit(axis_enu - (axis_enu @ pole) * pole + 1e-9 * tangent_axes(pole)[0])
    sideways = np.cross(pole, towards)
    cone_cos = ((phase_rad[first] + 2 * np.pi * found.turns[first]) / size).clip(-0.9999, 0.9999)[:, None]
    cone_sin = np.sqrt(1 - cone_cos**2)

    if second is None:
        roll_rad = (offsets_rad / cone_sin).clip(-np.pi, np.pi)
    else:
        on_pole, on_towards, on_sideways = (wave_vectors[second] @ v for v in (pole, towards, sideways))
        wanted_rad = phase_rad[second] + 2 * np.pi * found.turns[second] - on_pole * cone_cos
        spread_rad = np.arccos((wanted_rad / cone_sin / np.hypot(on_towards, on_sideways)).clip(-0.9999, 0.9999))
        roll_rad = np.arctan2(on_sideways, on_towards) + np.hstack([spread_rad, -spread_rad])
    cone_cos, cone_sin, roll_rad = (a.reshape(-1, 1) for a in np.broadcast_arrays(cone_cos, cone_sin, roll_rad))
    outward = np.cos(roll_rad) * towards + np.sin(roll_rad) * sideways
    direction = cone_cos * pole + cone_sin * outward
    off_axis_rad = separation_rad(direction, axis_enu)
    keep = off_axis_rad <= max(pass_reach_rad(setup, found), off_axis_rad.min())
    across = ((pole - cone_cos / cone_sin * outward) * rate_rad_s[first] / size)[keep]
    direction, along = direction[keep], np.cross(pole, outward[keep])

    if second is None:
        direction, along, across = (np.repeat(v, len(along_rates_rad_s), axis=0) for v in (direction, along, across))
        along_rate = np.resize(along_rates_rad_s, len(direction))
    else:
        along_rate = (rate_rad_s[second] - across @ wave_vectors[second]) / (along @ wave_vectors[second] + 1e-300)
    turns = np.rint((direction @ wave_vectors.T - phase_rad) / (2 * np.pi)).astype(int)
    return Candidates(direction, across + along_rate[:, None] * along, along, turns)
