"""The preprint's second least-squares job: where a fixed source is, from a long track."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats
from fringetrack.calibration.equations import (
    Equations,
    Solution,
    TrackEquations,
    residual_rad,
    reweighted,
    solve,
    track_equations,
)
from fringetrack.errors import InputError
from fringetrack.reduction.channels import KnownConstants
from fringetrack.reduction.phase import Phases
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.calibrators import Source
from fringetrack.sky.frames import error_ellipse, wrap_rad

# The stated position is taken to be about this good, in fringes; the fit must do much better to count.
START_ERROR_FRINGES = 1.0
_STEP_RAD = 1e-6


@dataclass(frozen=True)
class Location:
    """Measured minus stated position, on the sky: north is Δδ and east is Δα cos δ.

    The ellipse is 1σ, and its position angle runs from north through east.
    """

    stated: Source
    measured: Source
    north_rad: float
    east_rad: float
    covariance_north_east_rad2: Floats
    sigma_major_rad: float
    sigma_minor_rad: float
    position_angle_rad: float
    rms_rad: float
    warnings: tuple[str, ...]


def _with_position(phases: Phases, track: TrackEquations, offset_rad: Floats) -> TrackEquations:
    """The track with two more columns, for north and east, linearised at an offset."""
    setup = phases.setup

    def phase_rad(offset_rad: Floats) -> Floats:
        assert setup.source is not None
        direction = replace(setup, source=setup.source.displaced(*offset_rad)).source_enu(track.time_s)
        return geometric_phase_rad(setup.baselines_enu_m[track.baseline], direction, setup.wavelength_m)

    here_rad = phase_rad(offset_rad)
    slopes = np.stack([(phase_rad(offset_rad + step) - here_rad) / _STEP_RAD for step in _STEP_RAD * np.eye(2)], 1)
    bend_rad = here_rad - phase_rad(np.zeros(2)) - slopes @ offset_rad
    return replace(track, design=np.column_stack([track.design, slopes]), phase_rad=track.phase_rad - bend_rad)


def _tied_to(known: KnownConstants, track: TrackEquations, free: Solution, group: int) -> Equations | None:
    """That the track's mean phase is the known instrumental one, on the nearest turn."""
    if (phase := known.instrumental_phase_rad) is None:
        return None
    fitted_rad, level = free.values[track.design.shape[1] + group], track.whitened(np.ones(len(track.time_s)))
    means = track.whitened(np.vstack([track.design.T, track.phase_rad])) @ level / (level @ level)
    value_rad = means[-1] - fitted_rad - wrap_rad(phase.value - fitted_rad)
    sigma_rad = np.sqrt(phase.sigma**2 + 1 / (level @ level))
    return Equations(means[None, :-1] / sigma_rad, np.array([value_rad / sigma_rad]))


def locate(
    phases: Phases, known: Mapping[str, KnownConstants], baseline_covariances_m2: Mapping[str, Floats]
) -> Location:
    """Baselines without a covariance are taken as exact, and without a known phase only the track's shape counts."""
    setup, names = phases.setup, phases.setup.baseline_names
    plain = track_equations("", phases, names)
    if setup.source is None or not plain:
        raise InputError(
            "no fixed source's fringe was found. Give its rough position as source: {ra_deg: ..., dec_deg: ...}"
        )
    start_rad = START_ERROR_FRINGES * 2 * np.pi / setup.phase_per_angle.min()
    roots = [
        np.linalg.cholesky(baseline_covariances_m2.get(name, np.zeros((3, 3))) + 1e-18 * np.eye(3)) for name in names
    ]
    root, groups = block_diag(setup.timing_sigma_s, *roots, start_rad * np.eye(2)), list(range(len(plain)))
    position, offset_rad = slice(len(root) - 2, len(root)), np.zeros(2)
    for _ in range(3):
        tracks = [_with_position(phases, track, offset_rad) for track in plain]
        free = solve(tracks, groups, [], root)
        tracks = [reweighted(track, residual_rad(track, free, k)) for k, track in enumerate(tracks)]
        ties = [_tied_to(known.get(names[t.baseline], KnownConstants()), t, free, k) for k, t in enumerate(tracks)]
        solution = solve(tracks, groups, [tie for tie in ties if tie], root)
        offset_rad = solution.values[position]
    covariance = solution.covariance[position, position]
    major_rad, minor_rad, angle_rad = map(float, error_ellipse(covariance))
    warnings = []
    if major_rad > start_rad / 10:
        warnings.append(
            "One direction is barely measured. Track the source over more hours, or give the instrumental phase."
        )
    if any(name not in baseline_covariances_m2 for name in names):
        warnings.append("The ellipse takes the baseline as exact. Name a calibration to include its errors.")
    residuals_rad = np.concatenate([residual_rad(track, solution, k) for k, track in enumerate(tracks)])
    return Location(
        setup.source,
        setup.source.displaced(*offset_rad),
        offset_rad[0],
        offset_rad[1],
        covariance,
        major_rad,
        minor_rad,
        angle_rad,
        float(np.sqrt(np.mean(residuals_rad**2))),
        tuple(warnings),
    )
