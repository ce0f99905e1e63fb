"""All that the stages found in one session, as the report takes it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from fringetrack.formats.recordings import Ingested
from fringetrack.orbits._suspect import Suspect
from fringetrack.orbits.identification import Identities, Match, PassIdentity
from fringetrack.orbits.solutions import Orbits, PassOrbits
from fringetrack.reduction.channels import Channels
from fringetrack.reduction.fragments import Fragments, PassFragments
from fringetrack.reduction.phase import PassPhase, Phases, _mirror_images
from fringetrack.reduction.source import SourceFit
from fringetrack.reduction.stitching import Stitched, StitchedPass


@dataclass(frozen=True)
class PassResults:
    index: int
    phase: PassPhase
    fragments: PassFragments | None
    stitched: StitchedPass | None
    orbits: PassOrbits | None
    identity: PassIdentity | None
    suspect: Suspect | None = None

    @property
    def carrier_hz(self) -> float | None:
        """The transmitter's frequency on the receiver's scale, where it was measured."""
        fitted = (best.carrier_hz for best in (self.match, self.orbits) if best)
        return next(fitted, self.phase.spectrum.nominal_hz if self.phase.spectrum else None)

    @property
    def match(self) -> Match | None:
        return self.identity.match if self.identity else None


@dataclass(frozen=True)
class SessionResults:
    ingested: Ingested
    source: SourceFit
    channels: Channels
    phases: Phases
    fragments: Fragments
    stitched: Stitched
    orbits: Orbits
    identities: Identities

    @cached_property
    def passes(self) -> list[PassResults]:
        parts: tuple[Any, ...] = (self.phases, self.fragments, self.stitched, self.orbits, self.identities)
        passes = []
        for k, (phase, fragments, stitched, orbits, identity) in enumerate(
            zip(*(part.passes for part in parts), strict=True)
        ):
            # Of a single output's mirror images, the one that the catalogue or the orbits chose.
            if image := next((best.mirror_image for best in (identity and identity.match, orbits) if best), 0):
                phase, fragments, stitched = _mirror_images(self.phases.setup, phase)[image], None, None
            suspect = self.identities.suspect or (identity.suspect if identity else None)
            passes.append(PassResults(k, phase, fragments, stitched, orbits, identity, suspect))
        return passes
