"""source.h5, phase.h5, orbit.h5 and the catalogue → identify.h5, with each pass's name and verdict."""

import json
from dataclasses import replace
from pathlib import Path

from fringetrack._diagnosis.naming import name_and_judge
from fringetrack.orbits._naming.identifier import within_reach
from fringetrack.orbits._naming.identity import Identities, Ruling
from fringetrack.orbits._verdicts import with_rulings
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.solutions import Orbits
from fringetrack.reduction.phase import Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.stages._kept_elements import keep_elements
from fringetrack.stages.catalog_cache import session_catalog
from fringetrack.stages.job import Job
from fringetrack.stages.orbit import _solved_targets
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    def work() -> Identities:
        phases, settings = read(job.path("phase"), Phases), job.run.settings
        catalog, notes = session_catalog(job) if phases.passes else (None, ())
        source, orbits = read(job.path("source"), SourceFit), read(job.path("orbit"), Orbits)
        if catalog:
            near = [within_reach(phases.of(one).setup, one, catalog, settings.catalog) for one in phases.passes]
            keep_elements(job.folder, sum(near, Catalog.of([])), phases.setup.start_unix_s + source.samples.time_s[0])
        rulings = [Ruling(**one) for one in json.loads(job.session.rulings or "[]")]
        # The orbits are judged against the targets that they were sought among, which an old session's may not be.
        identities = name_and_judge(
            source, phases, orbits, catalog, settings.model_copy(update={"targets": _solved_targets(job.folder)})
        )
        return replace(with_rulings(identities, phases, rulings), catalog_notes=notes)

    derive(job, "identify", log, work)
