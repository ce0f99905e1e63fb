"""Deriving a session again from its recording, and comparing the bytes."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from fringetrack.errors import ConfigError
from fringetrack.pipeline._neighbours import with_neighbours
from fringetrack.pipeline._upkeep.stock import Stock
from fringetrack.pipeline.checksums import Checksums
from fringetrack.pipeline.plan import Orders, _listed_sessions, describe_run
from fringetrack.pipeline.workspace import ORDERS_FILE, link, work_folder
from fringetrack.settings import Settings
from fringetrack.stages._kept_elements import ELEMENTS_FILE
from fringetrack.stages._objects import MEMBERS_FILE
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import STAGES, Job, Run
from fringetrack.stages.runner import run_stage
from fringetrack.store.hdf5 import package_versions, read_provenance


def last_call(out: Path) -> tuple[Path, Settings]:
    """The archive and the settings of the last run that did work in this folder."""
    if not (orders := work_folder(out) / ORDERS_FILE).exists():
        raise ConfigError(
            f"{out} does not say how it was made; give --archive, and --config and --catalog if they were used"
        )
    run = Orders.read(orders).run
    beside = Path(os.path.normpath(out.resolve() / os.path.relpath(run.archive, run.out)))
    if not run.archive.is_dir() and beside.is_dir():  # the two were moved together
        return beside, _moved(run.settings, run.archive, beside)
    return run.archive, run.settings


def _moved(settings: Settings, old: Path, new: Path) -> Settings:
    """With the catalogue and the calibration looked for beside the archive's new place, if they have left their old."""
    changes = {}
    for name, block in (("catalog", settings.catalog), ("calibration", settings.calibration)):
        if block.path and not Path(block.path).exists():
            changes[name] = block.model_copy(
                update={"path": os.path.normpath(new.resolve() / os.path.relpath(block.path, old))}
            )
    return settings.model_copy(update=changes)


def _differences(stored: Path, again: Path) -> list[str]:
    names = sorted(file.name for file in again.iterdir() if not file.name.startswith("."))
    found = [
        f"{name} {'differs' if (stored / name).exists() else 'is missing'}"
        for name in names
        if not ((stored / name).exists() and (stored / name).read_bytes() == (again / name).read_bytes())
    ]
    for stage in (stage for stage in STAGES if found and (stored / f"{stage}.h5").exists()):
        old, new = (read_provenance(folder / f"{stage}.h5") for folder in (stored, again))
        if old.input_sha256 != new.input_sha256:
            return [*found, "the recording has changed"]
        if old.packages != package_versions():
            return [*found, f"it was made with other packages: {old.packages}"]
        if (old.fingerprint, old.catalogs) != (new.fingerprint, new.catalogs):
            return [*found, f"the sidecar, settings, catalogue or code behind the {stage} stage have changed"]
    return found


def verify(
    archive: Path, out: Path, settings: Settings, session_ids: tuple[str, ...]
) -> Iterator[tuple[str, list[str]]]:
    """What differs in each session; all the archive's if none is named. Nothing is written to `out`."""
    with tempfile.TemporaryDirectory() as scratch:
        checksums = Checksums(Path(scratch) / "checksums.json")
        run = describe_run(archive.resolve(), Path(scratch), settings, checksums)[0]
        link(Path(scratch) / "sessions", (out / "sessions").resolve())  # a session that has gone may be a neighbour
        stock = Stock(Fingerprinter(Run(**dict(run) | {"out": out})), _listed_sessions(run, checksums)[0], False)
        listed = with_neighbours(run, [*stock.present, *stock.gone], checksums)
        sessions = {session.id: session for session in listed[: len(stock.present)]}
        if unknown := [session_id for session_id in session_ids if session_id not in sessions]:
            raise ConfigError(f"the archive {archive} has no session {unknown[0]!r}")
        for session_id in session_ids or sessions:
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                stored = out / "sessions" / session_id
                # These come from catalogues that may have gone, and from other sessions.
                for name in (ELEMENTS_FILE, MEMBERS_FILE):
                    if (stored / name).exists():
                        shutil.copy(stored / name, folder)
                # `calibrate` stops after the phase.
                for stage in (
                    STAGES
                    if (stored / "fragments.h5").exists() or not (stored / "phase.h5").exists()
                    else STAGES[: STAGES.index("phase") + 1]
                ):
                    run_stage(Job(run, sessions[session_id], Path(folder)), stage)
                yield session_id, _differences(stored, Path(folder))
