"""phase.h5 → orbit.h5."""

import json
from pathlib import Path

from fringetrack.orbits.solutions import solve_orbits
from fringetrack.reduction.phase import Phases
from fringetrack.settings import Targets
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read, read_provenance


def run(job: Job, log: Path | None) -> None:
    settings = job.run.settings
    derive(job, "orbit", log, lambda: solve_orbits(read(job.path("phase"), Phases), settings.targets, settings.beam))


def _solved_targets(folder: Path) -> Targets:
    return Targets.model_validate(json.loads(read_provenance(folder / "orbit.h5").settings)["targets"])
