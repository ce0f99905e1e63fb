"""A recording's samples → spectra.h5. It has a fingerprint of its own, so that little makes it run again."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import h5py

from fringetrack.errors import InputError
from fringetrack.formats._radio.sampled import configured_samples, correlate, correlation_settings
from fringetrack.formats.recordings import RawFile, _given_facts
from fringetrack.formats.yaml_files import MOST_YAML_BYTES
from fringetrack.settings import Facts
from fringetrack.stages.fingerprints import code_fingerprint, digest
from fringetrack.stages.job import Job
from fringetrack.store.versions import check_format_version


@cache
def _code() -> str:
    """Of these modules alone: a change in what they import does not change the spectra."""
    readers = ("captures", "headers", "sample_files", "sigmf_files", "spectra_file", "strf_spectra")
    return code_fingerprint(*(f"formats/_radio/{name}" for name in readers), "_radio/correlator", deep=False)


def _paths(job: Job) -> list[Path]:
    return [job.run.archive / name for name in (job.session.recording, *job.session.parts)]


def _facts(job: Job) -> Facts | None:
    """None for a sidecar that cannot be read, which the ingest stage reports."""
    name = job.session.sidecar
    try:
        return _given_facts(
            RawFile.read(job.run.archive / name, name, most_bytes=MOST_YAML_BYTES) if name else None, job.run.settings
        )
    except InputError:
        return None


def _fingerprint(job: Job, facts: Facts) -> str:
    """The configuration's frequency counts only where the samples are taken to be tuned to it."""
    settings, tunings = job.run.settings, ""
    with suppress(InputError):
        files = configured_samples(_paths(job), facts, settings)
        tunings = str(sorted({one.centre_hz for one in getattr(files, "captures", ())}))
    return digest(_code(), job.session.recording_sha256, correlation_settings(facts, settings), tunings)


def is_current(job: Job) -> bool:
    if (facts := _facts(job)) is None:
        return job.path("spectra").exists()
    try:
        with h5py.File(job.path("spectra"), "r", locking=False) as file:
            check_format_version(job.path("spectra"), file.attrs.get("format_version"))
            # A refusal costs nothing to make again, and its cause may have gone.
            return file.attrs.get("fingerprint") == _fingerprint(job, facts) and "error" not in file.attrs
    except OSError:
        return False


def run(job: Job, log: Path | None) -> None:
    if not is_current(job):
        facts = _facts(job)
        fingerprint = _fingerprint(job, facts) if facts else ""
        correlate(
            _paths(job),
            facts or Facts(),
            job.run.settings,
            job.path("spectra"),
            fingerprint,
        )
