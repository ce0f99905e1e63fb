"""Which recordings carry on where another ends, as when a logger starts a new file every hour."""

import json
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

from fringetrack.errors import InputError, StoreError
from fringetrack.pipeline.checksums import Checksums
from fringetrack.stages.fingerprints import digest
from fringetrack.stages.job import Run, Session
from fringetrack.store.versions import read_record_if_any, write_record

if TYPE_CHECKING:
    from fringetrack.recording import Recording

# A logger takes no longer than this to start again.
LONGEST_CUT_S = 60.0
# Of a long text file, this much of each end says when it began and ended.
END_BYTES = 2**15


def _probe(run: Run, session: Session) -> list | None:
    """When it begins and ends, and all that another must share with it. None if it cannot be read."""
    from fringetrack.formats.recordings import Ingested, RawFile, parse_recording
    from fringetrack.store.hdf5 import read

    settings, name = run._of(session.id, None).settings, session.recording
    try:
        if not (run.archive / name).exists():
            return _span(read(run.folder(session.id) / "ingest.h5", Ingested).recording)
        file = RawFile.read(run.archive / name, name)
        sidecar = RawFile.read(run.archive / session.sidecar, session.sidecar) if session.sidecar else None
        head, middle, tail = file.content[:END_BYTES], file.content[END_BYTES:-END_BYTES], file.content[-END_BYTES:]
        # A header in the middle would move the later times.
        if middle and head.isascii() and b"\0" not in head and b"#" not in middle and b"start" not in middle.lower():
            ends = RawFile(name, head.rpartition(b"\n")[0] + b"\n" + tail.partition(b"\n")[2])
            ingested = parse_recording(ends, sidecar, settings)
            timed = ingested.reading.time in ("seconds from the start", "dates and times", "Unix time")
            ingested = ingested if timed else parse_recording(file, sidecar, settings)
        else:
            ingested = parse_recording(file, sidecar, settings)
    except (InputError, StoreError, MemoryError):
        return None
    return _span(ingested.recording) if ingested.recording.baseline_names else None


def _span(one: "Recording") -> list:
    shared = one.facts.model_dump(mode="json", include={"source", "pointing", "frequency_mhz", "emitter_frequency_mhz"})
    alike = digest(
        json.dumps([shared, one.baseline_names, one.phase_only, one.single_output]), repr(one.file_instrument)
    )
    return [*(one.start_unix_s + one.time_s[[0, -1]]).tolist(), alike[:16]]


def with_neighbours(run: Run, sessions: list[Session], checksums: Checksums) -> list[Session]:
    """Each recording is opened for this once, when it is new."""
    path, spans = checksums.record.with_name("spans.json"), {}
    known = (read_record_if_any(path) or {}).get("spans", {})
    facts = {
        folder: digest(one.session.model_dump_json(), *one.instrument.baselines)
        for folder, one in {"": run.settings, **run.folders}.items()
    }
    keys = {}
    for session in sessions if len(sessions) > 1 else ():
        if not (session.sampled or session.problem):
            keys[session.id] = key = digest(
                session.id, session.recording_sha256, session.sidecar_sha256, facts[run._folder_of(session.id)]
            )[:24]
            spans[key] = known[key] if key in known else _probe(run, session)
    if spans != known:
        write_record(path, {"spans": spans})
    dated = sorted(
        (span[2], *span[:2], k) for k, one in enumerate(sessions) if (span := spans.get(keys.get(one.id, "")))
    )
    sessions = [replace(one, neighbours=(), neighbours_sha256="") if one.neighbours else one for one in sessions]
    for (alike, _, end_s, early), (other, start_s, _, late) in pairwise(dated):
        same_settings = run._of(sessions[early].id, end_s) is run._of(sessions[late].id, start_s)
        if alike == other and 0 <= start_s - end_s <= LONGEST_CUT_S and same_settings:
            for here, there in ((early, late), (late, early)):
                one, neighbour = sessions[here], sessions[there]
                checksum = digest(one.neighbours_sha256, neighbour.recording_sha256, neighbour.sidecar_sha256)
                sessions[here] = replace(
                    one, neighbours=(*one.neighbours, neighbour.recording), neighbours_sha256=checksum
                )
    return sessions
