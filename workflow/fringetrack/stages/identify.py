"""source.h5, phase.h5, orbit.h5 and the catalogue → identify.h5, with each pass's name and verdict."""

from dataclasses import replace
from pathlib import Path

from fringetrack._diagnosis.naming import name_and_judge
from fringetrack.orbits._naming.identity import Identities
from fringetrack.orbits.solutions import Orbits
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
        source, orbits = read(job.path("source"), SourceFit), read(job.path("orbit"), Orbits)
        return replace(name_and_judge(source, phases, orbits, catalog, settings), catalog_notes=notes)

    derive(job, "identify", log, work)
