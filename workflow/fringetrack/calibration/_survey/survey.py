"""All the evidence on an instrument in one problem: calibrator tracks, satellite passes, and their phases."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats
from fringetrack.calibration._survey.blocks import Block, Estimate, estimate, whole_turns
from fringetrack.calibration._survey.drift import track_block, with_drift
from fringetrack.calibration._survey.equations import TrackEquations, reweighted

# Phases of separate recordings that disagree by more than this, in units of their errors, are not one phase.
WORST_DISAGREEMENT = 5.0


class Survey:
    """A track's phase has its number as its key, and a pass's has (number, baseline, wavelength).

    Phases that are found to be one take the key (baseline, wavelength).
    """

    def __init__(self, tracks: list[TrackEquations], root: Floats) -> None:
        self.stated, self.tracks, self.root = tracks, tracks, root
        self.passes: list[Block] = []
        self.pattern_sigma_m: Floats = np.zeros(0)
        self.common: dict[Hashable, tuple[Any, float]] = {}
        self.weigh_tracks()

    def solve(self, root: Floats | None = None) -> Estimate:
        blocks = [block.joined(self.common) for block in (*self.track_blocks, *self.passes)]
        return estimate(blocks, block_diag(self.root if root is None else root, np.diag(self.pattern_sigma_m)))

    def track_phase(self, k: int, fit: Estimate) -> tuple[int, float]:
        """Where a track's phase stands among the estimates, and what its whole turns add."""
        key, turns = self.common.get(k, (k, 0.0))
        return fit.phases[key], 2 * np.pi * turns

    def residual_rad(self, k: int, fit: Estimate) -> Floats:
        track, (place, turns_rad) = self.tracks[k], self.track_phase(k, fit)
        return track.phase_rad - track.design @ fit.values[: len(self.root)] - fit.values[place] - turns_rad

    def _use(self, tracks: list[TrackEquations]) -> None:
        self.tracks, self.track_blocks = tracks, [track_block(track, k) for k, track in enumerate(tracks)]

    def weigh_tracks(self) -> None:
        """Allow for the drift that the tracks show, and then for whatever scatter is still left."""
        self._use(with_drift(self.stated, lambda block: block.joined(self.common), self.root) if self.stated else [])
        fit = self.solve()
        self._use([reweighted(track, self.residual_rad(k, fit)) for k, track in enumerate(self.tracks)])

    def share_phases(self) -> list[int]:
        """Make one phase of each baseline's at each wavelength. Returns the baselines where that failed."""
        families, failed = defaultdict[tuple[int, float], list[Hashable]](list), []
        for k, track in enumerate(self.tracks):
            families[track.baseline, track.wavelength_m].append(k)
        for key in (key for block in self.passes for key in block.phases):
            assert isinstance(key, tuple)
            families[key[1:]].append(key)
        for family, keys in sorted(families.items()):
            apart, before = self.solve(), self.common
            if (turns := whole_turns(apart, keys)) is not None:
                self.common = before | {key: (family, count) for key, count in zip(keys, turns, strict=True)}
            if turns is None or self.solve().chi2 - apart.chi2 > WORST_DISAGREEMENT**2 * len(keys):
                self.common = before
                failed.append(family[0])
        if not self.tracks:  # a few passes can agree by chance, so a phase that changes at one wavelength does at all
            self.common = {key: own for key, own in self.common.items() if own[0][0] not in failed}
        return failed
