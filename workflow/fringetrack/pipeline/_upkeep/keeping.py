"""The rule for stored results: one gives way only to a better-founded one.

Snakemake deletes a job's outputs before it runs. So a finished session's files are linked aside first, and are put
back if the new attempt fails at an earlier stage than the stored one did, or never ends.
"""

import shutil
from contextlib import suppress
from pathlib import Path

from fringetrack.errors import StoreError
from fringetrack.pipeline.staleness import stored_error
from fringetrack.stages.fingerprints import digest
from fringetrack.stages.job import PRIVATE_FOLDER, STAGES, STATE_FILE, Job
from fringetrack.store.atomic import PARTIAL_SUFFIX
from fringetrack.store.versions import read_record, read_record_if_any, write_record

ID_FILE = ".session.json"


def _aside(out: Path, session_id: str) -> Path:
    return out / PRIVATE_FOLDER / "previous" / digest(session_id)[:32]


def files_in(folder: Path) -> list[Path]:
    """A session's own files, its state last. Its subfolders are other sessions."""
    files = (path for path in folder.iterdir() if path.is_file()) if folder.is_dir() else ()
    return sorted(files, key=lambda path: path.name == STATE_FILE)


def link_file(source: Path, target: Path) -> None:
    """Files are only ever replaced whole, so two names can share one."""
    if target.exists() and target.samefile(source):
        return
    partial = target.with_name(f".{target.name}{PARTIAL_SUFFIX}")
    partial.unlink(missing_ok=True)
    try:
        partial.hardlink_to(source)
    except OSError:
        shutil.copy2(source, partial)
    partial.replace(target)


def _discard(aside: Path) -> None:
    (aside / ID_FILE).unlink(missing_ok=True)
    shutil.rmtree(aside, ignore_errors=True)


def keep_old_names(folder: Path) -> None:
    """Releases up to 0.2.0 kept only the element sets that matched, inside identify.h5."""
    from fringetrack.orbits._naming.identity import Identities
    from fringetrack.orbits.catalog import Catalog
    from fringetrack.stages._kept_elements import ELEMENTS_FILE, keep_elements
    from fringetrack.store.hdf5 import read, read_provenance

    with suppress(StoreError):
        if not (folder / ELEMENTS_FILE).exists():
            matched = [
                one.match.elements for one in read(folder / "identify.h5", Identities).passes if one and one.match
            ]
            keep_elements(folder, Catalog.of(matched), read_provenance(folder / "identify.h5").first_unix_s or 0.0)


def set_aside(job: Job) -> None:
    aside = _aside(job.run.out, job.session.id)
    if (aside / ID_FILE).exists():  # a cluster is trying a killed job again
        return
    _discard(aside)
    if (job.folder / STATE_FILE).exists():
        keep_old_names(job.folder)
        aside.mkdir(parents=True)
        for path in files_in(job.folder):
            link_file(path, aside / path.name)
        write_record(aside / ID_FILE, {"id": job.session.id})


def put_back(out: Path, session_id: str) -> None:
    aside, folder = _aside(out, session_id), out / "sessions" / session_id
    if (aside / ID_FILE).exists():
        folder.mkdir(parents=True, exist_ok=True)
        for path in files_in(folder):
            if not (aside / path.name).exists():
                path.unlink()
        for path in files_in(aside):
            if path.name != ID_FILE:
                link_file(path, folder / path.name)
        _discard(aside)


def put_all_back(out: Path) -> None:
    """After a run that was killed."""
    for path in (out / PRIVATE_FOLDER / "previous").glob(f"*/{ID_FILE}"):
        put_back(out, read_record(path)["id"])


def _sound_stages(folder: Path, last_stage: str) -> int:
    """How many, up to this one, hold a result."""
    stages = STAGES[: STAGES.index(last_stage) + 1]
    for count in range(len(stages), 0, -1):
        with suppress(StoreError):
            if not stored_error(folder, stages[count - 1]):
                return count
    return 0


def settle(job: Job, last_stage: str) -> str | None:
    """Keep the better of the new attempt and the stored result. Returns why the new one failed, if it did."""
    aside, error = _aside(job.run.out, job.session.id), stored_error(job.folder, last_stage)
    if not (error and _sound_stages(aside, last_stage) > _sound_stages(job.folder, last_stage)):
        _discard(aside)
        return error
    attempt = read_record_if_any(job.folder / STATE_FILE)
    put_back(job.run.out, job.session.id)
    error = f"{error}. Its earlier results are kept"
    if last_stage == STAGES[-1] and attempt and (state := read_record_if_any(job.folder / STATE_FILE)):
        del attempt["entry"], attempt["sizes"]
        write_record(job.folder / STATE_FILE, state | {"refused": attempt | {"error": error}})
    return error
