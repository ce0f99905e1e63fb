"""source.h5 → channels.h5."""

from pathlib import Path

from fringetrack.formats._config.known_constants import known_constants
from fringetrack.reduction.channels import Channels, correct
from fringetrack.reduction.source import SourceFit
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def run(job: Job, log: Path | None) -> None:
    def work() -> Channels:
        source, settings = read(job.path("source"), SourceFit), job.run.settings
        known = known_constants(source.setup, source.samples.time_s, settings.instrument, job.run.calibration)
        return correct(source, known, settings.detection)

    derive(job, "channels", log, work)
