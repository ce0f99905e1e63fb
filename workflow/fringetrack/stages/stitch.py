"""phase.h5 and fragments.h5 → stitch.h5."""

from pathlib import Path

from fringetrack.reduction.fragments import Fragments
from fringetrack.reduction.phase import Phases
from fringetrack.reduction.stitching import stitch
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    derive(job, "stitch", log, lambda: stitch(read(job.path("phase"), Phases), read(job.path("fragments"), Fragments)))
