"""From a session's phases and orbit solutions to its names and verdicts."""

from fringetrack._diagnosis.suspects import with_suspects
from fringetrack.orbits._naming.identity import Identities
from fringetrack.orbits._verdicts import with_verdicts
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify
from fringetrack.orbits.solutions import Orbits
from fringetrack.reduction.phase import Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.settings import Settings


def name_and_judge(
    source: SourceFit, phases: Phases, orbits: Orbits, catalog: Catalog | None, settings: Settings
) -> Identities:
    identities = identify(phases, catalog, settings.catalog, settings.beam)
    return with_verdicts(with_suspects(identities, source, phases, catalog, settings), phases, orbits, settings.targets)
