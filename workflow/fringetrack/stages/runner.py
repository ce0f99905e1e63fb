"""What every stage has in common: its provenance, its one file, and what becomes of a failure."""

import traceback
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from fringetrack import __version__
from fringetrack.errors import InputError, StoreError
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import STAGES, Job
from fringetrack.store import hdf5
from fringetrack.store.atomic import write_text
from fringetrack.store.hdf5 import Provenance


def provenance_for(job: Job, stage: str) -> Provenance:
    """From the file of the stage before, so that it describes what was really read."""
    before, fingerprinter = hdf5.read_provenance(job.path(STAGES[STAGES.index(stage) - 1])), Fingerprinter(job.run)
    span_unix_s = before.first_unix_s, before.last_unix_s
    fingerprint = fingerprinter.after(before.fingerprint, stage, *span_unix_s, job.session.rulings)
    catalogs = " ".join(job.run._catalog_marks(*span_unix_s)) if stage == "identify" else before.catalogs
    return replace(
        before,
        stage=stage,
        session=job.session.id,
        fingerprint=fingerprint,
        settings=fingerprinter.settings[stage],
        catalogs=catalogs,
        code_version=__version__,
    )


def attempt(job: Job, stage: str, log: Path | None, work: Callable[[], Any]) -> tuple[Any, str | None]:
    """The result, or why this recording cannot have one. Trouble with the disk is raised instead."""
    try:
        return work(), None
    except InputError as error:
        return None, str(error.in_file(job.session.recording))
    except (OSError, StoreError):
        raise
    except Exception as error:
        if log is not None:
            write_text(log, traceback.format_exc())
        cause = "there was not enough memory" if isinstance(error, MemoryError) else f"{type(error).__name__}: {error}"
        return (
            None,
            f"{job.session.recording}: the {stage} stage could not handle it ({cause}); see the logs folder",
        )


def derive(job: Job, stage: str, log: Path | None, work: Callable[[], Any]) -> None:
    """Write a stage's file. An earlier failure is handed on, so that the report can show it."""
    provenance, result = provenance_for(job, stage), None
    if provenance.error is None:
        result, error = attempt(job, stage, log, work)
        provenance = replace(provenance, error=error)
    hdf5.write(job.path(stage), provenance, result)


def run_stage(job: Job, stage: str, log: Path | None = None) -> None:
    first_unix_s = hdf5.read_provenance(job.path("ingest")).first_unix_s if stage in STAGES[1:] else None
    job = replace(job, run=job.run._of(job.session.id, first_unix_s))
    # By name, so that a stage's code fingerprint does not take in the other stages.
    import_module(f"fringetrack.stages.{stage}").run(job, log)
