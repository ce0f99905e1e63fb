"""source.h5 and channels.h5 → phase.h5."""

from pathlib import Path

from fringetrack.reduction.channels import Channels
from fringetrack.reduction.phase import Phases, extract_phases
from fringetrack.reduction.source import SourceFit
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    def work() -> Phases:
        return extract_phases(read(job.path("source"), SourceFit), read(job.path("channels"), Channels))

    derive(job, "phase", log, work)
