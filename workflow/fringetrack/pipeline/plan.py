"""Deciding in plain Python what a run has to do, which is a hundred times quicker than building the whole DAG."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._config.configurations import CONFIG_NAMES, checked, config_in, refined
from fringetrack.formats._config.stored_calibration import read_calibration
from fringetrack.formats.yaml_files import load_settings
from fringetrack.pipeline._neighbours import with_neighbours
from fringetrack.pipeline.archive import _walk, find_sessions
from fringetrack.pipeline.checksums import Checksums
from fringetrack.pipeline.staleness import current_state, finished_folders, stale_stages, stored_error
from fringetrack.settings import Settings
from fringetrack.stages.fingerprints import Fingerprinter, code_fingerprints, digest
from fringetrack.stages.job import PRIVATE_FOLDER, Run, Session
from fringetrack.store.versions import read_record, read_record_if_any, write_record

Goal = Literal["report", "calibration"]
LAST_STAGE: dict[Goal, str] = {"report": "report", "calibration": "phase"}
LARGEST_SHARD = 100
INDEX_FILES = ("index.html", "passes.csv")


@dataclass(frozen=True)
class Plan:
    """`pending` are the sessions with work to do; `failed` are those up to date that failed, with their causes."""

    run: Run
    goal: Goal
    sessions: list[Session]
    pending: list[Session]
    failed: dict[str, str]
    gone: list[str]
    index_is_current: bool
    notes: list[str]


def with_catalog(settings: Settings, catalog: Path | None) -> Settings:
    if catalog is None:
        return settings
    return settings.model_copy(update={"catalog": settings.catalog.model_copy(update={"path": str(catalog.resolve())})})


def archive_settings(archive: Path, config: Path | None, catalog: Path | None) -> Settings:
    """From the given configuration, else the archive's own, else the preprint's instrument."""
    if not archive.is_dir():
        raise ConfigError(f"the archive {archive} is not a folder")
    path = config or config_in(archive)
    try:
        return with_catalog(checked(load_settings(path)), catalog)
    except InputError as error:
        raise ConfigError(str(error.in_file(str(path)))) from None


def _folder_settings(archive: Path, settings: Settings) -> dict[str, Settings]:
    """For each folder below the archive that has a configuration, by its path with a closing slash."""
    names = (name.rpartition("/") for name in _walk(str(archive), "", frozenset()))
    folders: dict[str, Settings] = {}
    for folder in sorted({f"{folder}/" for folder, _, name in names if folder and name in CONFIG_NAMES}):
        above = folders.get(max((own for own in folders if folder.startswith(own)), key=len, default=""), settings)
        folders[folder] = refined(above, config_in(archive / folder) or archive)
    return folders


def check_folders(archive: Path, out: Path) -> None:
    archive, out = archive.resolve(), out.resolve()
    if out.is_relative_to(archive) or archive.is_relative_to(out / "sessions"):
        raise ConfigError(
            f"the results would be written into the archive {archive}; choose a folder outside it for --out"
        )
    if out.exists() and not out.is_dir():
        raise ConfigError(f"--out {out} is a file; choose a folder")


def describe_run(archive: Path, out: Path, settings: Settings, checksums: Checksums) -> tuple[Run, list[str]]:
    catalog, notes = None, list[str]()
    if settings.catalog.path:
        from fringetrack.pipeline.catalog_files import prepare_catalog

        catalog, notes = prepare_catalog(Path(settings.catalog.path), out, checksums)
    calibration = read_calibration(Path(settings.calibration.path)) if settings.calibration.path else None
    run = Run(
        archive=archive,
        out=out,
        settings=settings,
        catalog=catalog,
        calibration=calibration,
        code=code_fingerprints(),
        folders=_folder_settings(archive, settings),
    )
    return run, notes


def _with_own_calibration(settings: Settings, out: Path) -> tuple[Settings, list[str]]:
    """What `calibrate` learnt from satellites in this folder serves its later runs."""
    record = read_record_if_any(path := out / "calibration.json") or {}
    learnt = record.get("baselines", {})
    starts_m = {
        name: one.to_enu_m(settings.instrument.site.to_site()) for name, one in settings.instrument.baselines.items()
    }
    fitting = (name in starts_m and np.allclose(one["start_enu_m"], starts_m[name]) for name, one in learnt.items())
    if settings.calibration.path or not (record.get("from_satellites_alone") and any(fitting)):
        return settings, []
    calibration = settings.calibration.model_copy(update={"path": str(path)})
    return settings.model_copy(update={"calibration": calibration}), [
        f"the baselines, the clock and any cable phases are those of {path}"
    ]


def index_fingerprint(run: Run, present: list[str], gone: list[str]) -> str:
    return digest(run.code["index"], *present, "", *gone)


def make_plan(archive: Path, out: Path, settings: Settings, goal: Goal = "report", retry_failed: bool = False) -> Plan:
    archive, out = archive.resolve(), out.resolve()
    if goal == "calibration":  # it may name the very file that is about to be made
        settings = settings.model_copy(update={"calibration": settings.calibration.model_copy(update={"path": None})})
    settings, used = _with_own_calibration(settings, out) if goal == "report" else (settings, [])
    checksums = Checksums(out / PRIVATE_FOLDER / "checksums.json")
    run, notes = describe_run(archive, out, settings, checksums)
    sessions, strays = find_sessions(archive, settings, checksums)
    checksums.save()
    sessions = with_neighbours(run, sessions, checksums)
    fingerprinter, pending, failed = Fingerprinter(run), [], {}
    for k, session in enumerate(sessions):
        state = current_state(fingerprinter, session) if goal == "report" else None
        if state and state["entry"]["error"] and retry_failed:
            sessions[k] = replace(session, retry=True)
            pending.append(sessions[k])
        elif state and state["entry"]["error"]:
            failed[session.id] = state["entry"]["error"]
        elif not state and LAST_STAGE[goal] in stale_stages(fingerprinter, session):
            pending.append(session)
        elif not state and (error := stored_error(run.folder(session.id), LAST_STAGE[goal])):
            failed[session.id] = error
    present = [session.id for session in sessions]
    gone = sorted(set(finished_folders(out)) - set(present))
    indexed = read_record_if_any(out / PRIVATE_FOLDER / "index.json") or {}
    current = indexed.get("fingerprint") == index_fingerprint(run, present, gone) and not pending
    current = current and all((out / name).is_file() for name in INDEX_FILES)
    return Plan(run, goal, sessions, pending, failed, gone, current, [*used, *notes, *strays])


def split_into_shards(sessions: list[Session], workers: int) -> list[list[Session]]:
    """Equal runs of neighbouring sessions, which share catalogue files, in a number that keeps every worker busy."""
    count = min(math.ceil(len(sessions) / LARGEST_SHARD / workers) * workers, len(sessions))
    return [sessions[k * len(sessions) // count : (k + 1) * len(sessions) // count] for k in range(count)]


@dataclass(frozen=True)
class Orders:
    """What one Snakemake process is to do.

    Of the `sessions`, it reduces those in `own` itself, and has the `shards` (name → count, largest size) reduced.
    With `finish` it then makes the goal's own files. `token` names the run that gave the orders.
    """

    run: Run
    goal: Goal
    token: str
    sessions: list[Session]
    own: list[str]
    shards: dict[str, list[int]]
    finish: bool
    gone: list[str]
    name: str = "main"

    def write(self, path: Path) -> None:
        run = self.run.model_dump(exclude_unset=True) | {"archive": str(self.run.archive), "out": str(self.run.out)}
        write_record(path, vars(self) | {"run": run, "sessions": [vars(session) for session in self.sessions]})

    @classmethod
    def read(cls, path: Path) -> "Orders":
        record = read_record(path)
        record["run"], record["sessions"] = (
            Run.model_validate(record["run"]),
            [Session(**s) for s in record["sessions"]],
        )
        return cls(**record)
