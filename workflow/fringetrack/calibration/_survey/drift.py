"""The slow drift of the instrumental phase, which a baseline error can imitate and so must be allowed for."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.calibration._survey.blocks import Block, estimate
from fringetrack.calibration._survey.equations import TrackEquations
from fringetrack.numerics.noise import correlation
from fringetrack.numerics.series import hat_basis
from fringetrack.orbits._naming.matching import without_nuisance

# Cables and the ionosphere change over tens of minutes to hours, by anything from nothing to many degrees.
# Every pair of these is equally likely beforehand, and the tracks weigh them.
SCALES_S = (1200.0, 3600.0, 10800.0)
SIZES_RAD = np.radians(np.geomspace(0.1, 12.8, 8))
MOST_KNOTS = 40


def track_block(track: TrackEquations, key: int) -> Block:
    table = track.whitened(np.vstack([track.design.T, np.ones(len(track.time_s)), track.phase_rad])).T
    return Block(table[:, :-2], table[:, -2:-1], table[:, -1], (key,)).compressed()


def _shapes(time_s: Floats, scale_s: float) -> Floats:
    """Columns whose sum with unit normal weights is a drift of unit variance."""
    knots_s = np.linspace(time_s[0], time_s[-1], min(int(4 * np.ptp(time_s) / scale_s) + 3, MOST_KNOTS))
    variance, axes = np.linalg.eigh(correlation(knots_s, scale_s))
    return hat_basis(time_s, knots_s) @ axes * np.sqrt(variance.clip(0))


def with_drift(tracks: list[TrackEquations], joined: Callable[[Block], Block], root: Floats) -> list[TrackEquations]:
    """The tracks, with the drift's variance averaged over its posterior added to their shared errors."""
    count, log_evidence = len(root), np.zeros((len(SCALES_S), len(SIZES_RAD)))
    for i, scale_s in enumerate(SCALES_S):
        wide = [
            track_block(replace(track, design=np.column_stack([track.design, _shapes(track.time_s, scale_s)])), k)
            for k, track in enumerate(tracks)
        ]
        for j, size_rad in enumerate(SIZES_RAD):
            blocks = []
            for block in wide:
                drift = size_rad * block.design[:, count:]
                table = without_nuisance(
                    np.vstack([block.design[:, :count].T, block.by_phase.T, block.values]), drift
                ).T
                blocks.append(joined(Block(table[:, :-2], table[:, -2:-1], table[:, -1], block.phases)).compressed())
                log_evidence[i, j] -= np.log1p(np.linalg.svd(drift, compute_uv=False) ** 2).sum() / 2
            log_evidence[i, j] += estimate(blocks, root).log_evidence
    weights = np.exp(log_evidence - np.logaddexp.reduce(log_evidence, axis=None))
    sizes_rad = np.sqrt(weights @ SIZES_RAD**2)

    def shared_rad(track: TrackEquations) -> Floats:
        drifts = (size * _shapes(track.time_s, scale_s) for size, scale_s in zip(sizes_rad, SCALES_S, strict=True))
        return np.column_stack([track.shared_rad, *drifts])

    return [replace(track, shared_rad=shared_rad(track)) for track in tracks]
