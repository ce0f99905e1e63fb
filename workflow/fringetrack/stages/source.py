"""ingest.h5 → source.h5."""

from pathlib import Path

from fringetrack.formats.recordings import Ingested
from fringetrack.recording import recording_setup
from fringetrack.reduction.source import SourceFit, fit_source
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    def work() -> SourceFit:
        recording, settings = read(job.path("ingest"), Ingested).recording, job.run.settings
        setup = recording_setup(recording, settings.instrument)
        return fit_source(recording, setup, settings.targets.height_km, settings.detection)

    derive(job, "source", log, work)
