"""The recording and its sidecar → ingest.h5."""

import hashlib
from dataclasses import replace
from pathlib import Path

from fringetrack.errors import InputError
from fringetrack.formats._files.dating import probable_start_unix_s
from fringetrack.formats._tables.curves import SITES_FILE, sites_near
from fringetrack.formats.recordings import Ingested, RawFile, parse_recording
from fringetrack.formats.yaml_files import MOST_YAML_BYTES
from fringetrack.stages import _correlate
from fringetrack.stages.fingerprints import Fingerprinter, input_fingerprint
from fringetrack.stages.job import Job
from fringetrack.stages.runner import attempt
from fringetrack.store import hdf5


def run(job: Job, log: Path | None) -> None:
    session, archive = job.session, job.run.archive

    def work() -> Ingested:
        # The checksums are of the bytes really read, so a file that grows meanwhile is noticed next time.
        nonlocal session
        if session.problem:
            raise InputError(session.problem)
        file, sidecar = RawFile(session.recording, b""), None
        if session.sampled:
            _correlate.run(job, log)
        else:
            file = RawFile.read(archive / session.recording, session.recording)
            session = replace(session, recording_sha256=hashlib.sha256(file.content).hexdigest())
        if session.sidecar:
            sidecar = RawFile.read(archive / session.sidecar, session.sidecar, most_bytes=MOST_YAML_BYTES)
            session = replace(session, sidecar_sha256=hashlib.sha256(sidecar.content).hexdigest())
        listed = sites_near(archive / session.recording, archive) if session.sites_sha256 else None
        sites = RawFile.read(listed, SITES_FILE) if listed else None
        return parse_recording(file, sidecar, job.run.settings, job.path("spectra") if session.sampled else None, sites)

    ingested, error = attempt(job, "ingest", log, work)
    if ingested:
        first_s, last_s = (ingested.recording.start_unix_s + ingested.recording.time_s[[0, -1]]).tolist()
    else:
        files = [archive / name for name in (session.sidecar, session.recording) if name]
        first_s = last_s = probable_start_unix_s(files, session.recording, job.run.settings.session)
    fingerprinter = Fingerprinter(job.run)
    fingerprint = fingerprinter.after(input_fingerprint(session), "ingest", first_s, last_s)
    settings = fingerprinter.settings["ingest"]
    provenance = hdf5.Provenance(
        "ingest", session.id, session.recording_sha256, fingerprint, settings, error, first_s, last_s
    )
    hdf5.write(job.path("ingest"), provenance, ingested)
