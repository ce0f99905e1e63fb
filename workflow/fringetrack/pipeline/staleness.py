"""Whether a session's results are those of today's recording, settings and code."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fringetrack.errors import NewerFormatError, StoreError
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import _NONE_NEAR, STAGES, STATE_FILE, Session
from fringetrack.store.versions import read_record_if_any


def finished_folders(out: Path, within: str = "sessions") -> list[str]:
    """The ids of all sessions that have been finished at some time."""
    root = f"{out / within}/"
    return [folder.removeprefix(root) for folder, _, files in os.walk(root) if STATE_FILE in files]


def _untouched(folder: Path, state: dict[str, Any]) -> bool:
    try:
        finished_ns = (folder / STATE_FILE).stat().st_mtime_ns
        stats = ((os.stat(f"{folder}/{name}"), size) for name, size in state["sizes"].items())  # noqa: PTH116 (speed)
        return all(stat.st_size == size and stat.st_mtime_ns <= finished_ns for stat, size in stats)
    except OSError:
        return False


def _more_catalog(fingerprinter: Fingerprinter, session: Session, span_unix_s: Sequence, seen: list[str]) -> bool:
    """Whether there are element sets near its date that it has not been tried against. Fewer change nothing."""
    marks = set(fingerprinter.run._of(session.id, span_unix_s[0])._catalog_marks(*span_unix_s))
    return bool(marks - {_NONE_NEAR, *seen} if seen else marks)


def _answers(fingerprinter: Fingerprinter, session: Session, attempt: dict[str, Any]) -> bool:
    """Whether a finished attempt was at this very task."""
    same = attempt["fingerprint"] == fingerprinter.chain(session, *attempt["span_unix_s"])["report"]
    return same and not _more_catalog(fingerprinter, session, attempt["span_unix_s"], attempt.get("catalogs", []))


def current_state(
    fingerprinter: Fingerprinter, session: Session, state: dict[str, Any] | None = None
) -> dict[str, Any] | None:
    """The session's state if it is up to date. It holds `refused` if today's task failed and older results stand."""
    folder = fingerprinter.run.folder(session.id)
    if (state := state or read_record_if_any(folder / STATE_FILE)) is None:
        return None
    if not _answers(fingerprinter, session, state):
        return state if "refused" in state and _answers(fingerprinter, session, state["refused"]) else None
    if not _untouched(folder, state):
        if stale_stages(fingerprinter, session):
            return None
        (folder / STATE_FILE).touch()  # the files were only copied or touched
    return {key: value for key, value in state.items() if key != "refused"}


def _first_to_redo(fingerprinter: Fingerprinter, session: Session, state: dict[str, Any]) -> str | None:
    """Of a session whose recording has gone. New code redoes nothing, nor does losing its configuration."""
    span_unix_s, firsts = state["span_unix_s"], []
    for attempt in filter(None, (state, state.get("refused"))):
        stale = set()
        if session.configured_in == fingerprinter.run._folder_of(session.id):
            asked = fingerprinter._of(session.id, span_unix_s[0])._asked
            stale = {stage for stage in STAGES[1:-1] if asked[stage] != attempt["settings"].get(stage)}
        ruled = session.rulings != attempt["session"]["rulings"]
        if ruled or (
            state["entry"]["passes"]
            and _more_catalog(fingerprinter, session, span_unix_s, attempt["catalogs"] or [_NONE_NEAR])
        ):
            stale.add("identify")
        firsts.append(min(stale, key=STAGES.index, default=None))
    return firsts[0] if all(firsts) else None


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
    if session.redone_from:
        return STAGES[STAGES.index(session.redone_from) :]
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
    span_unix_s = found["ingest"].first_unix_s, found["ingest"].last_unix_s
    wanted = fingerprinter.chain(session, *span_unix_s)
    for k, stage in enumerate(STAGES):
        if stage not in found or found[stage].fingerprint != wanted[stage]:
            return STAGES[k:]
        if stage == "identify" and _more_catalog(
            fingerprinter, session, span_unix_s, (found[stage].catalogs or "").split()
        ):
            return STAGES[k:]
    return () if _report_is_whole(folder, wanted["report"]) else STAGES[-1:]
