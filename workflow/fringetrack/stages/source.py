"""ingest.h5 → source.h5."""

from dataclasses import replace
from pathlib import Path

from fringetrack.formats._config.calibrated import as_calibrated
from fringetrack.formats._files.names import stem_of
from fringetrack.formats.recordings import Ingested, read_recording
from fringetrack.recording import recording_setup
from fringetrack.reduction._receiver.joining import joined, reaches_an_end
from fringetrack.reduction.source import SourceFit, fit_source
from fringetrack.stages.job import Job
from fringetrack.stages.runner import derive
from fringetrack.store.hdf5 import read


def _neighbour(job: Job, name: str) -> Ingested:
    if (job.run.archive / name).exists():
        return read_recording(job.run.archive / name, job.run.settings)
    return read(job.run.folder(stem_of(name)) / "ingest.h5", Ingested)


def run(job: Job, log: Path | None) -> None:
    def work() -> SourceFit:
        recording, settings = read(job.path("ingest"), Ingested).recording, job.run.settings
        setup = recording_setup(recording, as_calibrated(settings.instrument, job.run.calibration))
        source = fit_source(recording, setup, settings.targets.height_km, settings.detection)
        if not (
            job.session.neighbours
            and recording.baseline_names
            and recording.facts.passes is None
            and reaches_an_end(source)
        ):
            return source
        neighbours = [_neighbour(job, name).recording for name in job.session.neighbours]
        longer, own_span_s = joined(recording, neighbours, source.pass_s)
        return replace(fit_source(longer, setup, settings.targets.height_km, settings.detection), own_span_s=own_span_s)

    derive(job, "source", log, work)
