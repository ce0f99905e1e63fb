"""fringetrack from Python: one call that reduces a recording, and one that opens a results folder."""

import difflib
import io
import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time

from fringetrack._diagnosis.naming import name_and_judge
from fringetrack.errors import ConfigError, StoreError, _UnknownSessionError
from fringetrack.formats._config.calibrated import as_calibrated, if_unmoved
from fringetrack.formats._config.configurations import after_changes, changes_before, settings_near
from fringetrack.formats._config.known_constants import known_constants
from fringetrack.formats._config.stored_calibration import read_calibration
from fringetrack.formats._files.names import stem_of
from fringetrack.formats.catalogs import read_catalog
from fringetrack.formats.recordings import read_recording
from fringetrack.orbits.solutions import solve_orbits
from fringetrack.pipeline.staleness import finished_folders
from fringetrack.recording import recording_setup
from fringetrack.reduction.channels import correct
from fringetrack.reduction.fragments import fit_fragments
from fringetrack.reduction.phase import extract_phases
from fringetrack.reduction.source import fit_source
from fringetrack.reduction.stitching import stitch
from fringetrack.report._pages.session import all_charts
from fringetrack.report.exports import track_csv
from fringetrack.report.plotting import Chart
from fringetrack.report.results import SessionResults
from fringetrack.report.summary import index_entry, summarise
from fringetrack.stages.job import STATE_FILE
from fringetrack.stages.results import open_session
from fringetrack.store.versions import read_record, read_record_if_any

Place = str | PathLike[str]
UNITS = {
    "_deg": units.deg,
    "_arcmin": units.arcmin,
    "_km": units.km,
    "_s": units.s,
    "_mhz": units.MHz,
    "_days": units.day,
}
TIMES = ("start", "peak", "end", "time_utc")
TEXTS = ("session", "verdict", "name", "kind")
WHOLE = ("pass", "norad_id", "solutions", "solution", "departs")
PASS_COLUMNS = (
    *(
        "session",
        "pass",
        "start",
        "peak",
        "end",
        "verdict",
        "norad_id",
        "name",
        "name_probability",
        "sigma_major_arcmin",
    ),
    *("late_s", "late_sigma_s", "across_km", "across_sigma_km", "departs", "carrier_mhz"),
    *("solutions", "top_probability", "height_km", "inclination_deg"),
)


def _path(argument: str, given: object) -> Path:
    if not isinstance(given, str | PathLike) or not str(given) or "\0" in str(given):
        raise ConfigError(f"`{argument}` must be a path, not {given!r:.80}")
    try:
        (path := Path(given).expanduser()).exists()
    except (OSError, RuntimeError) as error:
        raise ConfigError(f"`{argument}` cannot be used as a path ({error})") from None
    return path


def _table(columns: Mapping[str, list[Any]]) -> QTable:
    """A unit at the end of a name becomes the column's own. Unknown numbers are NaN, or masked if they are whole."""
    table = QTable()
    for name, values in columns.items():
        ending = next((one for one in UNITS if name.endswith(one)), "")
        if name in TIMES:
            stamps = np.array([stamp.rstrip("Z") for stamp in values], "U23")
            table[name.removesuffix("_utc")] = Time(stamps, format="isot", scale="utc")
        elif name in TEXTS:
            table[name] = np.array([value or "" for value in values], str)
        elif name in WHOLE:
            kind, missing = bool if name == "departs" else int, [value is None for value in values]
            table[name] = MaskedColumn(np.array([value or 0 for value in values], kind), mask=missing)
        else:
            table[name.removesuffix(ending)] = np.array(values, float) * UNITS.get(ending, 1)
    return table


def _pass_table(entries: Mapping[str, dict[str, Any]]) -> QTable:
    rows = [one | {"session": name, "pass": one["index"]} for name, entry in entries.items() for one in entry["passes"]]
    return _table({key: [row.get(key) for row in rows] for key in PASS_COLUMNS})


class Session:
    """One reduced recording. `summary` is its summary.json, and `details` all that the stages found."""

    def __init__(self, summary: dict[str, Any], source: SessionResults | Path) -> None:
        self.summary, self._source = summary, source

    def __repr__(self) -> str:
        return "<Session {session!r}: {status}, passes: {count}>".format(
            count=len(self.summary["passes"]), **self.summary
        )

    @cached_property
    def details(self) -> SessionResults:
        return open_session(self._source) if isinstance(self._source, Path) else self._source

    @cached_property
    def passes(self) -> QTable:
        return _pass_table({self.summary["session"]: index_entry(self.summary)})

    @cached_property
    def tracks(self) -> QTable:
        """The rows of track.csv."""
        try:
            stored = isinstance(self._source, Path) and (self._source / "track.csv").read_text(encoding="utf-8")
        except OSError as error:
            raise StoreError(f"{error.filename} cannot be read ({error.strerror}); run again to make it") from None
        rows = Table.read(io.BytesIO((stored or track_csv(self.details)).encode()), format="ascii.csv")
        return _table({name: rows[name].tolist() for name in rows.colnames if name != "format_version"})

    @cached_property
    def figures(self) -> list[Chart]:
        """The report's charts. Each shows itself in a notebook."""
        return all_charts(self.details)


class Results(Mapping[str, Session]):
    """A results folder, as its sessions by their ids."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._ids = folder, sorted(finished_folders(folder))

    def __getitem__(self, session_id: str) -> Session:
        if session_id not in self._ids and session_id not in finished_folders(self.folder):
            nearest = difflib.get_close_matches(str(session_id), self._ids, n=1)
            hint = (
                f"did you mean {nearest[0]!r}?"
                if nearest
                else "an id is a recording's path in the archive, less its extension"
            )
            raise _UnknownSessionError(f"{self.folder} has no session {session_id!r}; {hint}")
        folder = self.folder / "sessions" / session_id
        return Session({"format_version": 1} | read_record(folder / "summary.json"), folder)

    def __iter__(self) -> Iterator[str]:
        return iter(self._ids)

    def __len__(self) -> int:
        return len(self._ids)

    @cached_property
    def passes(self) -> QTable:
        """Of every session."""
        return _pass_table({name: read_record(self.folder / "sessions" / name / STATE_FILE)["entry"] for name in self})

    @cached_property
    def objects(self) -> QTable:
        """The station's own catalogue, a row for each object, as in objects.json."""
        records = (read_record_if_any(self.folder / "objects.json") or {}).get("objects", [])
        records = [one for one in records if not one["continued_as"]]

        def column(key: str, kind: type) -> np.ndarray:
            return np.array([one[key] or kind() for one in records], kind)

        numbers = column("norad_id", int)
        return QTable(
            {
                "id": column("id", str),
                "norad_id": MaskedColumn(numbers, mask=numbers == 0),
                "name": column("name", str),
                "passes": column("count", int),
                **{key: column(key, str) for key in ("first", "last")},
                "height": column("height_km", float) * units.km,
                "inclination": column("inclination_deg", float) * units.deg,
                "next_day_sigma": column("next_day_sigma_km", float) * units.km,
                "manoeuvres": np.array([len(one["manoeuvres"]) for one in records], int),
                "tle": np.array(["\n".join(one["tle"] or ()) for one in records], str),
            }
        )


def open_results(folder: Place) -> Results:
    """What `fringetrack run --out FOLDER` left there."""
    if not (_path("folder", folder) / "sessions").is_dir():
        raise StoreError(f"{folder} holds no results; `fringetrack run ARCHIVE --out {folder}` makes them")
    return Results(_path("folder", folder))


def reduce(recording: Place, config: Place | None = None, catalog: Place | None = None) -> Session:
    """One recording, from its file to its tracks and names. Nothing is written.

    Without `config`, that of the archive in which it lies is used. Without `catalog`, the configuration's is.
    """
    path, catalog = _path("recording", recording), None if catalog is None else _path("catalog", catalog)
    if path.is_dir():
        raise ConfigError(f"{path} is a folder; give one recording, or use `fringetrack run` for an archive")
    settings = settings_near(path, None if config is None else _path("config", config))
    ingested = read_recording(path, settings)
    first_unix_s = ingested.recording.start_unix_s + ingested.recording.time_s[0]
    changed, settings = bool(settings.changes), after_changes(settings, changes_before(settings, first_unix_s))
    calibration = read_calibration(Path(settings.calibration.path)) if settings.calibration.path else None
    calibration = if_unmoved(settings.instrument, calibration) if changed else calibration
    setup = recording_setup(ingested.recording, as_calibrated(settings.instrument, calibration))
    source = fit_source(ingested.recording, setup, settings.targets.height_km, settings.detection)
    channels = correct(
        source, known_constants(setup, source.samples.time_s, settings.instrument, calibration), settings.detection
    )
    phases = extract_phases(source, channels)
    fragments, listed = fit_fragments(phases, settings.fragments.solver), catalog or settings.catalog.path
    objects = read_catalog(Path(listed))[0].nearest(first_unix_s) if listed else None
    orbits = solve_orbits(phases, settings.targets, settings.beam)
    identities = name_and_judge(source, phases, orbits, objects, settings)
    results = SessionResults(
        ingested, source, channels, phases, fragments, stitch(phases, fragments), orbits, identities
    )
    summary = summarise(stem_of(path.name), results, settings.targets, settings.instrument_assumed)
    return Session(json.loads(json.dumps(summary)), results)
