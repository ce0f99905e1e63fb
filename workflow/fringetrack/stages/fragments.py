"""phase.h5 → fragments.h5."""

from pathlib import Path

from fringetrack.reduction.fragments import fit_fragments
from fringetrack.reduction.phase import Phases
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    solver = job.run.settings.fragments.solver
    derive(job, "fragments", log, lambda: fit_fragments(read(job.path("phase"), Phases), solver))
