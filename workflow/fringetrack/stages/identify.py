"""source.h5, phase.h5 and the catalogue → identify.h5."""

from dataclasses import replace
from pathlib import Path

from fringetrack._diagnosis.suspects import with_suspects
from fringetrack.orbits.identification import Identities, identify
from fringetrack.reduction.phase import Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.stages.catalog_cache import session_catalog
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    def work() -> Identities:
        phases, settings = read(job.path("phase"), Phases), job.run.settings
        catalog, notes = session_catalog(job) if phases.passes else (None, ())
        identities = replace(identify(phases, catalog, settings.catalog, settings.beam), catalog_notes=notes)
        return with_suspects(identities, read(job.path("source"), SourceFit), phases, catalog, settings)

    derive(job, "identify", log, work)
