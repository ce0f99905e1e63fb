"""All that the stages found in one session, as the report takes it."""

from dataclasses import dataclass
from functools import cached_property

from fringetrack.arrays import Floats
from fringetrack.formats.recordings import Ingested
from fringetrack.orbits._naming.identity import Identities, Match, PassIdentity, Suspect, Verdict
from fringetrack.orbits._verdicts import gather_evidence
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
    suspect: Suspect | None = None
    verdict: Verdict | None = None

    @property
    def carrier_hz(self) -> float | None:
        """The transmitter's frequency on the receiver's scale, where it was measured."""
        fitted = (best.carrier_hz for best in (self.match, self.orbits) if best)
        return next(fitted, self.phase.spectrum.nominal_hz if self.phase.spectrum else None)

    @property
    def _received_hz(self) -> Floats | None:
        """Of the track to use."""
        return next(
            (best.received_hz for best in (self.match, self.orbits) if best and best.received_hz is not None), None
        )

    @property
    def _doppler_residual_hz(self) -> Floats | None:
        spectrum, fitted_hz = self.phase.spectrum, self._received_hz
        return None if spectrum is None or fitted_hz is None else spectrum.nominal_hz + spectrum.shift_hz - fitted_hz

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
        passes, verdicts = [], self.identities.verdicts
        for one in gather_evidence(self.phases, self.orbits, self.identities):
            k = one.index
            # The fragments were fitted to the first of a single output's mirror images.
            fitted = one.phase is self.phases.passes[k]
            fragments, stitched = (self.fragments.passes[k], self.stitched.passes[k]) if fitted else (None, None)
            verdict = verdicts[k] if verdicts else None
            passes.append(
                PassResults(k, one.phase, fragments, stitched, one.orbits, one.identity, one.suspect, verdict)
            )
        return passes
