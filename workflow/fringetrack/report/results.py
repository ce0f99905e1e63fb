"""All that the stages found in one session, as the report takes it."""

from dataclasses import dataclass

from fringetrack.formats.recordings import Ingested
from fringetrack.orbits.identification import Identities, Match, PassIdentity
from fringetrack.orbits.solutions import Orbits, PassOrbits
from fringetrack.reduction.channels import Channels
from fringetrack.reduction.fragments import Fragments, PassFragments
from fringetrack.reduction.phase import PassPhase, Phases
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

    @property
    def carrier_hz(self) -> float | None:
        """The transmitter's frequency on the receiver's scale, where it was measured."""
        fitted = (best.carrier_hz for best in (self.match, self.orbits) if best)
        return next(fitted, self.phase.spectrum and self.phase.spectrum.nominal_hz)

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

    @property
    def passes(self) -> list[PassResults]:
        parts = (self.phases, self.fragments, self.stitched, self.orbits, self.identities)
        return [PassResults(k, *each) for k, each in enumerate(zip(*(part.passes for part in parts), strict=True))]
