"""Linear equations in the instrument's errors: the clock, then three corrections for each baseline."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats
from fringetrack.numerics.series import variance_inflation
from fringetrack.orbits.matching import gaussian_update, without_nuisance
from fringetrack.reduction.phase import Phases
from fringetrack.sky.frames import EARTH_RATE_RAD_S

FREE_PHASE_RAD = 1e3
# Integer turns that fit within this χ² of the best ones cannot be told from them.
RIVAL_CHI2 = 9.0


@dataclass(frozen=True)
class Equations:
    """Whitened: `values = design @ errors + unit noise`."""

    design: Floats
    values: Floats


@dataclass(frozen=True)
class TrackEquations:
    """One calibrator track on one baseline: `phase_rad = instrumental phase + design @ errors`."""

    label: str
    baseline: int
    wavelength_m: float
    time_s: Floats
    design: Floats
    phase_rad: Floats
    sigma_rad: Floats
    shared_rad: Floats

    def whitened(self, rows_rad: Floats) -> Floats:
        """Rows (..., bins) with the track's noise made independent and of unit size."""
        return without_nuisance(rows_rad / self.sigma_rad, self.shared_rad / self.sigma_rad[:, None])


@dataclass(frozen=True)
class Solution:
    """The errors, then one phase for each group of tracks; `cost` includes the prior's."""

    values: Floats
    covariance: Floats
    cost: float


def track_equations(label: str, phases: Phases, names: tuple[str, ...]) -> list[TrackEquations]:
    setup, equations = phases.setup, []
    for receiver, baseline_m in zip(phases.receivers, setup.baselines_enu_m, strict=True):
        if (track := receiver.track) is None:
            continue
        b, by_baseline = names.index(receiver.name), 2 * np.pi * setup.source_enu(track.time_s) / setup.wavelength_m
        design = np.zeros((len(track.time_s), 1 + 3 * len(names)))
        design[:, 0] = -EARTH_RATE_RAD_S * np.cross(setup.site.pole_enu, by_baseline) @ baseline_m
        design[:, 1 + 3 * b : 4 + 3 * b] = by_baseline
        equations.append(
            TrackEquations(
                label, b, setup.wavelength_m, track.time_s, design, track.phase_rad, track.sigma_rad, track.shared_rad
            )
        )
    return equations


def _compressed(track: TrackEquations) -> Floats:
    """The same least-squares problem in a few rows: columns are the design, the phase offset and the values."""
    table = track.whitened(np.vstack([track.design.T, np.ones(len(track.time_s)), track.phase_rad])).T
    return np.asarray(np.linalg.qr(table, mode="r"))


def solve(tracks: list[TrackEquations], groups: list[int], others: list[Equations], root: Floats) -> Solution:
    """Tracks of one group share an instrumental phase. The errors' prior is `root @ unit noise`."""
    count, phases = len(root), max(groups, default=-1) + 1
    rows = [np.column_stack([one.design, np.zeros((len(one.values), phases)), one.values]) for one in others]
    for table, group in zip(map(_compressed, tracks), groups, strict=True):
        rows.append(
            np.column_stack([table[:, :count], np.outer(table[:, count], np.arange(phases) == group), table[:, -1]])
        )
    table = np.concatenate([np.zeros((1, count + phases + 1)), *rows])
    evidence, values, covariance = gaussian_update(
        table[:, -1], table[:, :-1], block_diag(root, FREE_PHASE_RAD * np.eye(phases))
    )
    # Between solutions with one design, the evidence differs only by the cost.
    return Solution(values, covariance, float(-2 * evidence))


def residual_rad(track: TrackEquations, solution: Solution, group: int) -> Floats:
    count = track.design.shape[1]
    return track.phase_rad - track.design @ solution.values[:count] - solution.values[count + group]


def reweighted(track: TrackEquations, residuals_rad: Floats) -> TrackEquations:
    """With errors no smaller than the residuals' size and correlation call for."""
    white = track.whitened(residuals_rad)
    factor = max(np.sqrt(np.mean(white**2) * variance_inflation(white)), 1)
    return replace(track, sigma_rad=factor * track.sigma_rad, shared_rad=factor * track.shared_rad)


def align_turns(tracks: list[TrackEquations], others: list[Equations], root: Floats) -> list[TrackEquations] | None:
    """One baseline's tracks, moved by whole turns onto one instrumental phase; None if that is ambiguous.

    Each track alone fixes the equatorial components. The polar one only shifts whole tracks, each
    known to within a turn, so it is scanned.
    """
    count, apart = len(root), solve(tracks, list(range(len(tracks))), others, root)
    own = slice(1 + 3 * tracks[0].baseline, 4 + 3 * tracks[0].baseline)
    variance, axes = np.linalg.eigh(apart.covariance[own, own])
    sigma_m = np.sqrt(variance[-1])
    steps = np.linspace(-4, 4, 2 * int(min(80 * sigma_m / tracks[0].wavelength_m, 2000)) + 3)
    phases_rad = apart.values[count:] + np.outer(steps / sigma_m, apart.covariance[count:, own] @ axes[:, -1])
    trials = []
    for turns in np.unique(np.rint((phases_rad - phases_rad[:, :1]) / (2 * np.pi)) + 0.0, axis=0):
        moved = [replace(one, phase_rad=one.phase_rad - 2 * np.pi * n) for one, n in zip(tracks, turns, strict=True)]
        trials.append((solve(moved, [0] * len(moved), others, root).cost, moved))
    trials.sort(key=lambda trial: trial[0])
    return None if len(trials) > 1 and trials[1][0] < trials[0][0] + RIVAL_CHI2 else trials[0][1]
