"""Released names of `fringetrack.calibration.equations`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from fringetrack._released.orbits_matching import gaussian_update
from fringetrack.arrays import Floats
from fringetrack.calibration.equations import TrackEquations

FREE_PHASE_RAD = 1e3


# Integer turns that fit within this χ² of the best ones cannot be told from them.
RIVAL_CHI2 = 9.0


@dataclass(frozen=True)
class Equations:
    """Whitened: `values = design @ errors + unit noise`."""

    design: Floats
    values: Floats


@dataclass(frozen=True)
class Solution:
    """The errors, then one phase for each group of tracks; `cost` includes the prior's."""

    values: Floats
    covariance: Floats
    cost: float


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
