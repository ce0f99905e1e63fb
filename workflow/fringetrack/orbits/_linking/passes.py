"""One pass as the linker takes it: its solutions as sightings, and its phases set against a trial orbit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.orbits._linking.search import Sightings
from fringetrack.orbits._naming.comparison import Comparison
from fringetrack.orbits._naming.identifier import within_reach
from fringetrack.orbits._naming.identity import Match, PassIdentity
from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.orbits.model import ORBIT, OrbitModel
from fringetrack.orbits.solutions import PassOrbits
from fringetrack.reduction._scene.field import pass_reach_rad
from fringetrack.reduction.phase import PassPhase, Phases
from fringetrack.settings import CatalogSettings
from fringetrack.sky.frames import separation_rad

MOST_SOLUTIONS = 36
# A solution's ellipse is only the middle of a bent valley, and an unlikely solution is sometimes the true one.
WIDENED, LEAST_PROBABILITY = 1.5, 0.02
# Strangers are taken to come no more seldom than this, since a recording is often kept because it holds one.
STRANGER_EVERY_S = 600.0
STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Observed:
    session: str
    index: int
    phases: Phases
    orbits: PassOrbits | None
    identity: PassIdentity | None
    settings: CatalogSettings

    @property
    def key(self) -> tuple[str, int]:
        return self.session, self.index

    @property
    def found(self) -> PassPhase:
        return self.phases.passes[self.index]

    @property
    def unix_s(self) -> float:
        return self.phases.setup.start_unix_s + self.found.peak_s

    @property
    def match(self) -> Match | None:
        return self.identity.match if self.identity else None

    @property
    def lone_carrier_hz(self) -> float:
        """Of a Doppler curve, which has little else to tell neighbours apart by. Otherwise NaN."""
        fitted = (best.carrier_hz for best in (self.match, self.orbits) if best and not self.found.turns)
        return next(fitted, None) or np.nan

    @cached_property
    def _sightings(self) -> Sightings:
        assert self.orbits is not None
        setup, peak_s, kept = self.phases.of(self.found).setup, self.found.peak_s, slice(MOST_SOLUTIONS)
        nudged = self.orbits.parameters[kept, None, ORBIT] + STEP * np.eye(7, 6, -1)
        enu = OrbitModel(setup, peak_s, np.array([peak_s])).state(nudged)
        states = np.concatenate([vector @ setup.enu_from_teme(np.array([peak_s]))[0] for vector in enu], -1)
        slopes = (states[:, 1:] - states[:, :1]) / STEP
        covariance = WIDENED**2 * slopes.swapaxes(1, 2) @ self.orbits.covariance[kept, ORBIT, ORBIT] @ slopes
        late = setup.timing_sigma_s * states[:, 0, 3:]
        covariance[:, :3, :3] += late[:, :, None] * late[:, None]
        range_km = np.linalg.norm(enu[0][:, 0] - setup.site.geocentric_enu_km, axis=1)
        # Strangers cross a gate as wide as the field and an octave of range deep, on half a turn of headings.
        gate_km2 = 2 * min(pass_reach_rad(setup, self.found), 1.0) * np.log(2) * range_km**2
        flux = np.pi * (states[:, 0, 3:] ** 2).sum(1) * gate_km2
        return Sightings(
            np.zeros(len(states), int),
            np.full(len(states), self.unix_s),
            states[:, 0],
            covariance,
            np.log(self.orbits.probability[kept].clip(LEAST_PROBABILITY)),
            -np.log(STRANGER_EVERY_S * flux),
        )

    def sightings(self, owner: int) -> Sightings:
        return replace(self._sightings, owner=self._sightings.owner + owner)

    def _with_errors(self, along_km: float, across_km: float) -> CatalogSettings:
        errors = {"along_track_km": along_km, "cross_track_km": across_km, "max_age_days": np.inf}
        return self.settings.model_copy(
            update=errors | {"along_track_km_per_day": 0.0, "cross_track_km_per_day": 0.0, "unlisted_share": 0.5}
        )

    def against(self, elements: ElementSet, along_km: float, across_km: float) -> Match | None:
        """As if the orbit were a catalogue's, with these errors. None unless the pass is surely its."""
        settings = self._with_errors(along_km, across_km)
        one = Catalog.of([replace(elements, mean_elements=(*elements.mean_elements[:7], 0.0))])
        if not len(within_reach(self.phases.of(self.found).setup, self.found, one, settings)):
            return None
        return identify_pass(self.phases, self.found, one, settings).match

    def compared(self, match: Match) -> Comparison:
        return IdentifiedPass(self.session, self.phases, self.found, match)._compared(self.settings)

    def solution_near(self, direction_enu: Floats) -> int | None:
        """The listed track that is nearest, if it is within its own errors, or nearer than half way to any other."""
        if self.orbits is None:
            return None
        tracks, core = self.orbits.tracks, self.found.core
        apart_rad = separation_rad(tracks.direction_enu[:, core], direction_enu[core]).mean(1)
        best = int(apart_rad.argmin())
        others = np.delete(separation_rad(tracks.direction_enu, tracks.direction_enu[best])[:, core].mean(1), best)
        reach_rad = max(others.min(initial=np.inf) / 2, 3 * np.median(tracks.sigma_major_rad[best, core]))
        return best if apart_rad[best] < reach_rad else None
