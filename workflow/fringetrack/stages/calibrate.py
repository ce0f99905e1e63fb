"""Every session's phase.h5 → calibration.json, calibration.h5, calibration.html and instrument.yaml."""

import json
from dataclasses import replace

from fringetrack.calibration.baseline import calibrate
from fringetrack.formats._export.calibration_file import calibration_record, instrument_block
from fringetrack.formats._export.tables import format_json
from fringetrack.reduction.phase import Phases
from fringetrack.report._pages.calibration import calibration_page
from fringetrack.stages.catalog_cache import session_catalog
from fringetrack.stages.fingerprints import code_fingerprint, digest
from fringetrack.stages.job import Job, Run
from fringetrack.store import hdf5
from fringetrack.store.atomic import write_text


def run(shared: Run, jobs: list[Job]) -> None:
    provenances = {job.session.id: hdf5.read_provenance(job.path("phase")) for job in jobs}
    failed = {label: one.error for label, one in provenances.items() if one.error}
    sessions = {job.session.id: hdf5.read(job.path("phase"), Phases) for job in jobs if job.session.id not in failed}
    # A calibration is of one set-up: the latest.
    own = {label: shared._of(label, provenances[label].first_unix_s).settings for label in sessions}
    latest = own[max(own, key=lambda label: provenances[label].first_unix_s or 0)] if own else shared.settings
    earlier = [label for label in sessions if own[label].instrument != latest.instrument]
    sessions = {label: phases for label, phases in sessions.items() if label not in earlier}
    # With --no-catalog, not even the element sets that the sessions have kept are used.
    listed = (job for job in jobs if shared.catalog is not None and job.session.id in sessions)
    with_passes = (job for job in listed if sessions[job.session.id].passes)
    catalogs = {job.session.id: catalog for job in with_passes if (catalog := session_catalog(job)[0])}
    calibration = calibrate(sessions, catalogs, latest)
    if earlier:
        note = f"{len(earlier)} recordings, such as {earlier[0]}, were left out: they were made with another set-up."
        calibration = replace(calibration, warnings=(note, *calibration.warnings))

    settings = json.dumps(
        shared.settings.model_dump(mode="json", exclude={"catalog": {"path"}, "calibration": {"path"}})
    )
    inputs = digest(*(one.input_sha256 for one in provenances.values()), *(e.sha256 for e in shared.catalog or ()))
    fingerprint = digest(
        code_fingerprint("stages/calibrate"), settings, inputs, *(p.fingerprint for p in provenances.values())
    )
    hdf5.write(
        shared.out / "calibration.h5", hdf5.Provenance("calibrate", "", inputs, fingerprint, settings), calibration
    )
    record = calibration_record(calibration, failed)
    block = instrument_block(record, latest.instrument)
    write_text(shared.out / "instrument.yaml", block)
    write_text(shared.out / "calibration.html", calibration_page(calibration, record, block))
    write_text(shared.out / "calibration.json", format_json(record))
