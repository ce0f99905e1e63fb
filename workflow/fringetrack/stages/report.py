"""All the stages' files → report.html, summary.json, track.csv, a TDM for each pass, and report.h5."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from fringetrack.formats._export.tables import format_json
from fringetrack.formats.recordings import Ingested
from fringetrack.report._pages.session import failed_page, session_page
from fringetrack.report.exports import TDM_PATTERN, tdm_files, track_csv
from fringetrack.report.summary import failed_summary, index_entry, summarise
from fringetrack.stages.job import STAGES, STATE_FILE, Job
from fringetrack.stages.products import Products
from fringetrack.stages.results import open_session
from fringetrack.stages.runner import attempt, provenance_for
from fringetrack.store import hdf5
from fringetrack.store.atomic import remove_partials, write_text
from fringetrack.store.versions import write_record


def run(job: Job, log: Path | None) -> None:
    provenance = provenance_for(job, "report")
    history = [*(hdf5.read_provenance(job.path(stage)) for stage in STAGES[:-1]), provenance]

    def work() -> tuple[dict[str, Any], dict[str, str]]:
        results = open_session(job.folder)
        summary = summarise(job.session.id, results, job.run.settings.targets, job.run.settings.instrument_assumed)
        page = session_page(summary, results, history)
        return summary, {"report.html": page, "track.csv": track_csv(results), **tdm_files(results, summary)}

    made, error = attempt(job, "report", log, work) if provenance.error is None else (None, provenance.error)
    if made is None:
        ingested = None if history[0].error else hdf5.read(job.path("ingest"), Ingested)
        summary = failed_summary(job.session.id, error or "", ingested)
        made = summary, {"report.html": failed_page(summary, history), "track.csv": track_csv(None)}
    summary, files = made
    files["summary.json"] = format_json(summary)

    (job.folder / STATE_FILE).unlink(missing_ok=True)
    remove_partials(job.folder)
    for old in job.folder.glob(TDM_PATTERN):
        old.unlink()
    for name, text in files.items():
        write_text(job.folder / name, text)
    checksums = tuple(hashlib.sha256((job.folder / name).read_bytes()).hexdigest() for name in files)
    hdf5.write(job.path("report"), replace(provenance, error=error), Products(tuple(files), checksums))
    # Written last: it marks the session as finished, and spares later runs from opening anything else.
    state = {
        "fingerprint": provenance.fingerprint,
        "span_unix_s": [provenance.first_unix_s, provenance.last_unix_s],
        "sizes": {name: (job.folder / name).stat().st_size for name in (*files, *(f"{stage}.h5" for stage in STAGES))},
        "entry": index_entry(summary),
    }
    write_record(job.folder / STATE_FILE, state)
