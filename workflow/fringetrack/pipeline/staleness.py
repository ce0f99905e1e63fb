"""Whether a session's results are those of today's recording, settings and code."""

import hashlib
import os
from pathlib import Path
from typing import Any

from fringetrack.errors import NewerFormatError, StoreError
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import STAGES, STATE_FILE, Session
from fringetrack.store.versions import read_record_if_any


def finished_folders(out: Path) -> list[str]:
    """The ids of all sessions that have been finished at some time."""
    root = out / "sessions"
    return [os.path.relpath(folder, root) for folder, _, files in os.walk(root) if STATE_FILE in files]


def _untouched(folder: Path, state: dict[str, Any]) -> bool:
    try:
        finished_ns = (folder / STATE_FILE).stat().st_mtime_ns
        stats = ((os.stat(f"{folder}/{name}"), size) for name, size in state["sizes"].items())  # noqa: PTH116 (speed)
        return all(stat.st_size == size and stat.st_mtime_ns <= finished_ns for stat, size in stats)
    except OSError:
        return False


def current_state(fingerprinter: Fingerprinter, session: Session) -> dict[str, Any] | None:
    """The session's state if it is up to date. Usually this opens one small file."""
    folder = fingerprinter.run.folder(session.id)
    state = read_record_if_any(folder / STATE_FILE)
    if state is None or state["fingerprint"] != fingerprinter.chain(session, *state["span_unix_s"])["report"]:
        return None
    if not _untouched(folder, state):
        if stale_stages(fingerprinter, session):
            return None
        (folder / STATE_FILE).touch()  # the files were only copied or touched
    return state


def stored_error(folder: Path, stage: str) -> str | None:
    from fringetrack.store.hdf5 import read_provenance

    return read_provenance(folder / f"{stage}.h5").error


def _report_is_whole(folder: Path, fingerprint: str) -> bool:
    from fringetrack.stages.products import Products
    from fringetrack.store.hdf5 import read

    products, state = read(folder / "report.h5", Products), read_record_if_any(folder / STATE_FILE)
    read_record_if_any(folder / "summary.json")  # refuses a newer one before it could be replaced
    return (state or {}).get("fingerprint") == fingerprint and all(
        (folder / name).is_file() and hashlib.sha256((folder / name).read_bytes()).hexdigest() == checksum
        for name, checksum in zip(products.names, products.sha256, strict=True)
    )


def stale_stages(fingerprinter: Fingerprinter, session: Session) -> tuple[str, ...]:
    """The first stage whose file is missing, damaged or out of date, and all after it."""
    folder = fingerprinter.run.folder(session.id)
    if not folder.is_dir():
        return STAGES
    from fringetrack.store.hdf5 import read_provenance

    found = {}
    for stage in STAGES:
        try:
            found[stage] = read_provenance(folder / f"{stage}.h5")
        except NewerFormatError:
            raise
        except StoreError:
            continue
    if session.retry or "ingest" not in found:
        return STAGES
    wanted = fingerprinter.chain(session, found["ingest"].first_unix_s, found["ingest"].last_unix_s)
    for k, stage in enumerate(STAGES):
        if stage not in found or found[stage].fingerprint != wanted[stage]:
            return STAGES[k:]
    return () if _report_is_whole(folder, wanted["report"]) else STAGES[-1:]
