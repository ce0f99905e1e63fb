"""A few of an archive's recordings → check.json and check.html, for `fringetrack check`."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack._diagnosis.check import Sample, diagnose, reduce
from fringetrack._diagnosis.mistakes import Mistake
from fringetrack.errors import InputError
from fringetrack.formats._export.tables import format_json, plain
from fringetrack.formats.catalogs import read_catalog
from fringetrack.formats.recordings import read_recording
from fringetrack.report._pages.check import check_page
from fringetrack.stages.job import Run, Session
from fringetrack.store.atomic import write_text
from fringetrack.store.versions import FORMAT_VERSION

# Recordings are added until they hold so many passes.
FEWEST_RECORDINGS, MOST_RECORDINGS, ENOUGH_PASSES, ENOUGH_UNCALIBRATED = 4, 12, 4, 12


def _spread(sessions: Sequence[Session]) -> list[Session]:
    """The last first, and then others from all over the archive."""
    places = (np.arange(min(len(sessions), 4 * MOST_RECORDINGS)) * (np.sqrt(5) - 1) / 2 % 1 * len(sessions)).astype(int)
    return [
        sessions[-1 - k] for k in dict.fromkeys([*places.tolist(), *range(min(len(sessions), 4 * MOST_RECORDINGS))])
    ]


def check_archive(run: Run, sessions: Sequence[Session]) -> dict[str, Any]:
    """Only recordings with the settings of the first are used, since a mistake belongs to one set-up."""
    catalog = read_catalog(Path(run.settings.catalog.path))[0] if run.settings.catalog.path else None
    samples, skipped, settings = list[Sample](), {}, None
    for session in _spread(sessions):
        # With no calibrator, the satellites must say everything.
        enough = ENOUGH_PASSES if any(one.source.setup.source for one in samples) else ENOUGH_UNCALIBRATED
        if len(samples) >= (
            FEWEST_RECORDINGS if sum(len(one.identities) for one in samples) >= enough else MOST_RECORDINGS
        ):
            break
        try:
            recording = read_recording(run.archive / session.recording, run._of(session.id, None).settings).recording
            own = run._of(session.id, recording.start_unix_s + recording.time_s[0]).settings
            if own.instrument == (settings := settings or own).instrument:
                samples.append(
                    reduce(session.id, recording, catalog and catalog.nearest(recording.start_unix_s), own, Mistake())
                )
        except InputError as error:
            skipped[session.id] = str(error.in_file(session.recording))
    if not samples or settings is None:
        raise InputError(f"no recording could be reduced: {next(iter(skipped.values()), 'the archive holds none')}")
    diagnosis = diagnose(samples, settings)
    evidence = {
        "calibrators": sum(any(r.track for r in one.phases.receivers) for one in diagnosis.after),
        "passes": sum(len(one.identities) for one in diagnosis.after),
        "named_before": sum(len(one.matches) for one in diagnosis.before),
        "named_after": sum(len(one.matches) for one in diagnosis.after),
    }
    record = plain(
        {
            "format_version": FORMAT_VERSION,
            "findings": [asdict(one) for one in diagnosis.findings],
            "sessions": [one.label for one in samples],
            "skipped": skipped,
            "catalog": catalog is not None,
            **evidence,
        }
    )
    write_text(run.out / "check.html", check_page(diagnosis, record))
    write_text(run.out / "check.json", format_json(record))
    return record
