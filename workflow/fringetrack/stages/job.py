"""What a stage is given: one session, and what the whole run shares."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, PrivateAttr

from fringetrack.formats._config.calibrated import if_unmoved
from fringetrack.formats._config.configurations import after_changes, changes_before
from fringetrack.formats._config.stored_calibration import StoredCalibration
from fringetrack.settings import Settings
from fringetrack.sky.time import DAY_S
from fringetrack.stages._chain import CHAIN

STAGES = tuple(stage.name for stage in CHAIN)
PRIVATE_FOLDER = ".fringetrack"
STATE_FILE = ".state.json"
_NEWS_FILE = f"{PRIVATE_FOLDER}/news.json"
# Stands for a catalogue that holds nothing near a session's date.
_NONE_NEAR = "none"


@dataclass(frozen=True)
class Session:
    """Files are named within the archive. `problem` is a reason, known beforehand, why it cannot be read.

    A `sampled` recording holds voltages, which are correlated first. `neighbours` are the recordings that
    end where this begins, or begin where it ends. Where the recording has gone, `redone_from` is the first
    stage to derive again from what is stored. `rulings` are the operator's on its passes, as JSON.
    `configured_in` is the folder whose configuration holds. `description_sha256` is that of a SigMF file alone.
    `parts` are the other files of samples or spectra that it is made of, and `sites_sha256` is that of strf's
    sites.txt.
    """

    id: str
    recording: str
    sidecar: str | None
    recording_sha256: str
    sidecar_sha256: str
    size_bytes: int
    problem: str | None = None
    retry: bool = False
    sampled: bool = False
    neighbours: tuple[str, ...] = ()
    neighbours_sha256: str = ""
    redone_from: str | None = None
    rulings: str = ""
    configured_in: str = ""
    description_sha256: str = ""
    parts: tuple[str, ...] = ()
    sites_sha256: str = ""


@dataclass(frozen=True)
class CatalogEntry:
    """A catalogue file that has been parsed into the results folder's cache. It serves the sessions in `folder`.

    `days` holds a digest of each day's element sets, so that a file can change without redoing other dates.
    """

    name: str
    sha256: str
    cache: str
    first_unix_s: float
    last_unix_s: float
    notes: tuple[str, ...]
    days: tuple[tuple[int, str], ...] = ()
    folder: str = ""


class Run(BaseModel):
    """`catalog` is None where none was given. `code` holds a fingerprint of each stage's code.

    `folders` have configurations of their own, and `broken_folders` have one that cannot be used.
    """

    archive: Path
    out: Path
    settings: Settings
    catalog: tuple[CatalogEntry, ...] | None
    calibration: StoredCalibration | None
    code: dict[str, str]
    folders: dict[str, Settings] = {}
    broken_folders: dict[str, str] = {}
    _marks: dict[tuple[int, int], tuple[str, ...]] = PrivateAttr(default_factory=dict)
    _variants: dict[tuple[str, int], "Run"] = PrivateAttr(default_factory=dict)

    def _folder_of(self, session_id: str) -> str:
        """The innermost of the `folders`, which have configurations of their own, that holds a session."""
        return max((folder for folder in self.folders if session_id.startswith(folder)), key=len, default="")

    def _of(self, session_id: str, unix_s: float | None) -> "Run":
        """With the settings of a session's folder and, once it is known, of its date."""
        folder = self._folder_of(session_id)
        settings = self.folders.get(folder, self.settings)
        if not (self.folders or settings.changes):
            return self
        key = folder, -1 if unix_s is None else changes_before(settings, unix_s)
        if key not in self._variants:
            settings = settings if unix_s is None else after_changes(settings, key[1])
            calibration = self.calibration if unix_s is None else if_unmoved(settings.instrument, self.calibration)
            catalog = self.catalog and (tuple(one for one in self.catalog if folder.startswith(one.folder)) or None)
            own = {"settings": settings, "folders": {}, "calibration": calibration, "catalog": catalog}
            self._variants[key] = Run(**dict(self) | own)
        return self._variants[key]

    def folder(self, session_id: str) -> Path:
        return self.out / "sessions" / session_id

    def catalog_for(self, first_unix_s: float | None, last_unix_s: float | None) -> tuple[CatalogEntry, ...] | None:
        """The files near enough in date to matter, so that other files come and go without redoing the session."""
        if self.catalog is None or first_unix_s is None or last_unix_s is None:
            return None
        reach_s = self.settings.catalog.max_age_days * DAY_S
        return tuple(
            e
            for e in self.catalog
            if e.first_unix_s - reach_s <= last_unix_s and first_unix_s <= e.last_unix_s + reach_s
        )

    def _catalog_marks(self, first_unix_s: float | None, last_unix_s: float | None) -> tuple[str, ...]:
        """One for each file: a digest of its element sets that are near these times."""
        if self.catalog is None or first_unix_s is None or last_unix_s is None:
            return ()
        first, last = days = int(first_unix_s // DAY_S), int(last_unix_s // DAY_S) + 1
        if days not in self._marks:
            reach, entries = self.settings.catalog.max_age_days, self.catalog_for(first * DAY_S, last * DAY_S) or ()
            near = (
                "".join(mark for day, mark in one.days if first - reach - 1 < day < last + reach) for one in entries
            )
            marks = {hashlib.sha256(text.encode()).hexdigest()[:12] for text in near if text}
            self._marks[days] = tuple(sorted(marks)) or (_NONE_NEAR,)
        return self._marks[days]


@dataclass(frozen=True)
class Job:
    run: Run
    session: Session
    folder: Path

    def path(self, stage: str) -> Path:
        return self.folder / f"{stage}.h5"
