"""Deciding in plain Python what a run has to do, which is a hundred times quicker than building the whole DAG."""

import json
import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._config.configurations import CONFIG_NAMES, checked, config_in, refined
from fringetrack.formats._config.stored_calibration import read_calibration
from fringetrack.formats.yaml_files import load_settings
from fringetrack.pipeline._neighbours import with_neighbours
from fringetrack.pipeline._upkeep.decisions import DECISIONS_FILE
from fringetrack.pipeline._upkeep.keeping import put_all_back
from fringetrack.pipeline._upkeep.stock import Stock
from fringetrack.pipeline.archive import _walk, find_sessions
from fringetrack.pipeline.checksums import Checksums
from fringetrack.pipeline.staleness import _first_to_redo, current_state, stale_stages, stored_error
from fringetrack.settings import Settings
from fringetrack.stages.fingerprints import Fingerprinter, code_fingerprints, digest
from fringetrack.stages.job import PRIVATE_FOLDER, STATE_FILE, CatalogEntry, Run, Session
from fringetrack.store.versions import read_record, read_record_if_any, write_record

Goal = Literal["report", "calibration"]
LAST_STAGE: dict[Goal, str] = {"report": "report", "calibration": "phase"}
LARGEST_SHARD = 100
INDEX_FILES = ("index.html", "passes.csv", "objects.json", "objects.tle")


@dataclass(frozen=True)
class Plan:
    """`pending` are the sessions with work to do; `failed` are those up to date that failed, with their causes.

    `accepted` are failures that the operator has accepted, with their notes. A pending session may be `gone`.
    """

    run: Run
    goal: Goal
    sessions: list[Session]
    pending: list[Session]
    failed: dict[str, str]
    gone: list[str]
    index_is_current: bool
    notes: list[str]
    accepted: dict[str, str] = field(default_factory=dict)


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


def _folder_settings(archive: Path, settings: Settings) -> tuple[dict[str, Settings], dict[str, str]]:
    """For each folder below the archive that has a configuration, by its path with a closing slash.

    The second holds the errors of those that cannot be used.
    """
    names = (name.rpartition("/") for name in _walk(str(archive), "", frozenset()))
    folders, broken = dict[str, Settings](), dict[str, str]()
    for folder in sorted({f"{folder}/" for folder, _, name in names if folder and name in CONFIG_NAMES}):
        above = folders.get(max((own for own in folders if folder.startswith(own)), key=len, default=""), settings)
        try:
            folders[folder] = refined(above, config_in(archive / folder) or archive)
        except ConfigError as error:
            broken[folder] = str(error).replace(f"{archive}/", "")
    return folders, broken


def _with_last_catalog(settings: Settings, out: Path, no_catalog: bool) -> tuple[Settings, list[str]]:
    """A catalogue that is left out once is not thereby withdrawn."""
    if no_catalog:
        return settings.model_copy(update={"catalog": settings.catalog.model_copy(update={"path": None})}), []
    orders = {} if settings.catalog.path else read_record_if_any(out / PRIVATE_FOLDER / "work" / "orders.json") or {}
    if not (last := orders.get("run", {}).get("settings", {}).get("catalog", {}).get("path")):
        return settings, []
    if not Path(last).exists():
        return settings, [
            f"the last run's catalogue, {last}, is gone. Stored names are kept; give --catalog for new ones"
        ]
    return with_catalog(settings, Path(last)), [f"no catalogue was given, so the last run's is used: {last}"]


def check_folders(archive: Path, out: Path) -> None:
    archive, out = archive.resolve(), out.resolve()
    if out.is_relative_to(archive) or archive.is_relative_to(out / "sessions"):
        raise ConfigError(
            f"the results would be written into the archive {archive}; choose a folder outside it for --out"
        )
    if out.exists() and not out.is_dir():
        raise ConfigError(f"--out {out} is a file; choose a folder")


def describe_run(archive: Path, out: Path, settings: Settings, checksums: Checksums) -> tuple[Run, list[str]]:
    folders, broken = _folder_settings(archive, settings)
    entries, notes, served = list[CatalogEntry](), list[str](), list[tuple[str, str]]()
    for folder, own in {"": settings, **folders}.items():
        if not (path := own.catalog.path) or any(folder.startswith(above) and path == other for above, other in served):
            continue
        from fringetrack.pipeline.catalog_files import prepare_catalog

        served.append((folder, path))
        try:
            files, skipped = prepare_catalog(Path(path), out, checksums)
        except ConfigError as error:
            if not folder:
                raise
            files, skipped = (), [f"{folder}: {error}"]
        entries, notes = entries + [replace(one, folder=folder) for one in files], notes + skipped
    run = Run(
        archive=archive,
        out=out,
        settings=settings,
        catalog=tuple(entries) if served else None,
        calibration=read_calibration(Path(settings.calibration.path)) if settings.calibration.path else None,
        code=code_fingerprints(),
        folders=folders,
        broken_folders=broken,
    )
    return run, notes


def _listed_sessions(run: Run, checksums: Checksums) -> tuple[list[Session], list[str]]:
    """Those under a configuration that cannot be used fail, and no others."""
    sessions, notes = find_sessions(run.archive, run.settings, checksums, run.folders)
    for k, one in enumerate(sessions if run.folders or run.broken_folders else ()):
        errors = [
            f"its configuration is wrong: {error}"
            for folder, error in run.broken_folders.items()
            if one.id.startswith(folder)
        ]
        sessions[k] = replace(one, configured_in=run._folder_of(one.id), problem=next(iter(errors), one.problem))
    return sessions, notes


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


def index_fingerprint(run: Run, present: list[str], gone: list[str], accepted: dict[str, str] | None = None) -> str:
    decisions = run.out / DECISIONS_FILE
    said = decisions.read_bytes().hex() if decisions.exists() else ""
    return digest(run.code["index"], run.code.get("_link", ""), *present, "", *gone, json.dumps(accepted or {}), said)


def make_plan(
    archive: Path,
    out: Path,
    settings: Settings,
    goal: Goal = "report",
    retry_failed: bool = False,
    dry_run: bool = False,
    no_catalog: bool = False,
) -> Plan:
    """Unless it is a `dry_run`, stored results follow the recordings that have moved, and the operator's decisions."""
    archive, out = archive.resolve(), out.resolve()
    if goal == "calibration":  # it may name the very file that is about to be made
        settings = settings.model_copy(update={"calibration": settings.calibration.model_copy(update={"path": None})})
    settings, used = _with_own_calibration(settings, out) if goal == "report" else (settings, [])
    settings, listed = _with_last_catalog(settings, out, no_catalog)
    put_all_back(out)
    checksums = Checksums(out / PRIVATE_FOLDER / "checksums.json")
    run, notes = describe_run(archive, out, settings, checksums)
    run = run.model_copy(update={"catalog": None}) if no_catalog else run
    found, strays = _listed_sessions(run, checksums)
    checksums.save()
    fingerprinter = Fingerprinter(run)
    stock = Stock(fingerprinter, found, not dry_run)
    every = with_neighbours(run, [*stock.present, *stock.gone], checksums)
    sessions, pending, failed, mended = every[: len(stock.present)], [], {}, False
    for k, session in enumerate(sessions):
        stored = stock.stored[session.id].state if session.id in stock.stored else None
        state = current_state(fingerprinter, session, stored) if stored and goal == "report" else None
        error = state and state.get("refused", state["entry"])["error"]
        if state and state != stored and not dry_run:  # what failed has been put right
            write_record(run.folder(session.id) / STATE_FILE, state)
            mended = True
        if error and retry_failed:
            sessions[k] = replace(session, retry=True)
            pending.append(sessions[k])
        elif not state and (goal == "report" or LAST_STAGE[goal] in stale_stages(fingerprinter, session)):
            pending.append(session)
        elif error := error or (not state and stored_error(run.folder(session.id), LAST_STAGE[goal])):
            failed[session.id] = error
    for session in every[len(sessions) :] if goal == "report" else ():
        if stage := _first_to_redo(fingerprinter, session, stock.stored[session.id].state):
            pending.append(replace(session, redone_from=stage))
    present, gone = [session.id for session in sessions], [session.id for session in stock.gone]
    accepted = {
        session.id: one.note or ""
        for session in sessions
        for one in stock.decisions.on(session.id, session.recording_sha256, "accept")
    }
    indexed = read_record_if_any(record := out / PRIVATE_FOLDER / "index.json") or {}
    if mended:
        record.unlink(missing_ok=True)
    current = indexed.get("fingerprint") == index_fingerprint(run, present, gone, accepted) and not (pending or mended)
    current = current and all((out / name).is_file() for name in INDEX_FILES)
    return Plan(
        run, goal, sessions, pending, failed, gone, current, [*used, *listed, *notes, *strays, *stock.notes], accepted
    )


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
    accepted: dict[str, str] = field(default_factory=dict)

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


def _whole_dag(plan: Plan) -> list[Session]:
    """What Snakemake is shown when it is to see everything. A failure beside kept results is not tried again."""
    pending = {session.id: session for session in plan.pending}
    refused = {
        name for name in plan.failed if "refused" in (read_record_if_any(plan.run.folder(name) / STATE_FILE) or {})
    }
    return list(({one.id: one for one in plan.sessions if one.id not in refused} | pending).values())
