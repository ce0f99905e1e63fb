"""All the evidence on an instrument in one problem: calibrator tracks, satellite passes, and their phases."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Floats
from fringetrack.calibration._survey.blocks import Block, Departure, Estimate, Shared, estimate, whole_turns
from fringetrack.calibration._survey.drift import track_block, with_drift
from fringetrack.calibration._survey.equations import TrackEquations, reweighted

# From one session to the next a phase may keep to a fraction of a degree, or wander by a radian.
SCATTERS_RAD = np.radians(np.geomspace(0.25, 64, 9))
# Unrelated phases reach given odds by chance less often than one time in as many (Markov's inequality).
SHARING_ODDS = 1000.0


class Survey:
    """A track's phase has its number as its key, and a pass's has (number, baseline, wavelength).

    Phases that are found to be one take the key (baseline, wavelength).
    """

    def __init__(self, tracks: list[TrackEquations], root: Floats) -> None:
        self.stated, self.tracks, self.root = tracks, tracks, root
        self.passes: list[Block] = []
        self.pattern_sigma_m: Floats = np.zeros(0)
        self.common: dict[Hashable, Shared] = {}
        self.weigh_tracks()

    def solve(self, root: Floats | None = None) -> Estimate:
        blocks = [block.joined(self.common) for block in (*self.track_blocks, *self.passes)]
        return estimate(blocks, block_diag(self.root if root is None else root, np.diag(self.pattern_sigma_m)))

    def track_phase(self, k: int, fit: Estimate) -> tuple[int, float]:
        """Where a track's phase stands among the estimates, and what its whole turns add."""
        return (fit.phases[own.family], 2 * np.pi * own.turns) if (own := self.common.get(k)) else (fit.phases[k], 0.0)

    def scatter_rad(self, family: tuple[int, float]) -> float:
        return next((one.scatter_rad for one in self.common.values() if one.family == family), 0.0)

    def residual_rad(self, k: int, fit: Estimate) -> Floats:
        track, (place, turns_rad) = self.tracks[k], self.track_phase(k, fit)
        own_rad = fit.values[fit.phases[Departure(k, self.common[k].scatter_rad)]] if k in self.common else 0.0
        return track.phase_rad - track.design @ fit.values[: len(self.root)] - fit.values[place] - turns_rad - own_rad

    def _use(self, tracks: list[TrackEquations]) -> None:
        self.tracks, self.track_blocks = tracks, [track_block(track, k) for k, track in enumerate(tracks)]

    def weigh_tracks(self) -> None:
        """Allow for the drift that the tracks show, and then for whatever scatter is still left."""
        self._use(with_drift(self.stated, lambda block: block.joined(self.common), self.root) if self.stated else [])
        fit = self.solve()
        self._use([reweighted(track, self.residual_rad(k, fit)) for k, track in enumerate(self.tracks)])

    def share_phases(self, vouched: bool) -> list[int]:
        """Make one phase of each baseline's at each wavelength, with the scatter that the recordings show.

        That needs the odds on its side, unless the user has `vouched` for it. Returns the baselines where it failed.
        """
        families, failed = defaultdict[tuple[int, float], list[Hashable]](list), []
        for k, track in enumerate(self.tracks):
            families[track.baseline, track.wavelength_m].append(k)
        for key in (key for block in self.passes for key in block.phases):
            assert isinstance(key, tuple)
            families[key[1:]].append(key)
        for family, keys in sorted(families.items()):
            apart, scatters_rad = self.solve(), np.zeros(1) if vouched or len(keys) == 1 else SCATTERS_RAD
            log_odds = np.array([whole_turns(apart, keys, one)[1] for one in scatters_rad]) - np.log(len(scatters_rad))
            overall = np.logaddexp.reduce(log_odds)
            scatter_rad = float(np.sqrt(np.exp(log_odds - overall) @ scatters_rad**2))
            turns = whole_turns(apart, keys, scatter_rad)[0]
            if turns is None or overall < np.log(SHARING_ODDS) * (1 if len(scatters_rad) > 1 else -len(keys)):
                failed.append(family[0])
            else:
                self.common |= {key: Shared(family, n, scatter_rad) for key, n in zip(keys, turns, strict=True)}
        if not self.tracks:  # a few passes can agree by chance, so a phase that changes at one wavelength does at all
            self.common = {key: own for key, own in self.common.items() if own.family[0] not in failed}
        return failed
