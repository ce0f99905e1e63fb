"""All the stages' files → report.html, summary.json, track.csv, a TDM for each pass, and report.h5."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from fringetrack.formats._export.tables import format_json
from fringetrack.formats.recordings import Ingested
from fringetrack.report._pages.session import failed_page, session_page
from fringetrack.report.exports import TDM_PATTERN, tdm_files, track_csv
from fringetrack.report.results import SessionResults
from fringetrack.report.summary import failed_summary, index_entry, summarise
from fringetrack.stages.fingerprints import Fingerprinter, _basis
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

    settings, failed = job.run.settings, [one.stage for one in history if one.error]

    def tables() -> tuple[SessionResults, dict[str, Any], dict[str, str]]:
        results = open_session(job.folder)
        summary = summarise(job.session.id, results, settings.targets, settings.instrument_assumed)
        return results, summary, {"track.csv": track_csv(results), **tdm_files(results, summary)}

    # What the earlier stages found is kept, however late the failure.
    made, error = (None, None) if "phase" in failed else attempt(job, "report", log, tables)
    error, page = provenance.error or error, None
    if made:
        results, summary, files = made
        summary |= {"status": "failed", "error": error} if error else {}
        page, trouble = attempt(job, "report", log, lambda: session_page(summary, results, history))
        summary |= {"status": "failed", "error": (error := error or trouble)} if trouble else {}
    else:
        ingested = None if failed[:1] == ["ingest"] else hdf5.read(job.path("ingest"), Ingested)
        longitude_deg = settings.instrument.site.longitude_deg
        summary = failed_summary(job.session.id, error or "", ingested, provenance.first_unix_s, longitude_deg)
        files = {"track.csv": track_csv(None)}
    files["report.html"] = page or failed_page(summary, history)
    files["summary.json"] = format_json(summary)

    (job.folder / STATE_FILE).unlink(missing_ok=True)
    remove_partials(job.folder)
    for old in (*job.folder.glob(TDM_PATTERN), *job.folder.glob("pass-*.dat")):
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
        **_basis(Fingerprinter(job.run), job.session, provenance.first_unix_s),
        "catalogs": (provenance.catalogs or "").split(),
    }
    write_record(job.folder / STATE_FILE, state)
