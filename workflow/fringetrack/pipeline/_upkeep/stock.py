"""The archive's recordings against the stored results: what is here, has gone, has moved or is to be forgotten."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fringetrack.errors import StoreError
from fringetrack.formats._files.names import stem_of
from fringetrack.pipeline._upkeep.decisions import Decisions
from fringetrack.pipeline._upkeep.keeping import files_in, keep_old_names, link_file
from fringetrack.pipeline.checksums import _MISSING
from fringetrack.pipeline.staleness import finished_folders
from fringetrack.stages.fingerprints import Fingerprinter, _basis
from fringetrack.stages.job import PRIVATE_FOLDER, STATE_FILE, Session
from fringetrack.store.versions import read_record_if_any, write_record

KEPT, FORGOTTEN, SUPERSEDED = "sessions", "forgotten", f"{PRIVATE_FOLDER}/superseded"
MOVES_FILE = f"{PRIVATE_FOLDER}/moves.json"


@dataclass
class Stored:
    """A finished session, in one of the results folder's `root`s."""

    root: str
    session: Session
    state: dict[str, Any]


def _recorded(fingerprinter: Fingerprinter, folder: Path, session_id: str, state: dict[str, Any]) -> dict[str, Any]:
    """Releases up to 0.2.0 did not note a session's input in its state. Today's settings are taken as its own."""
    from fringetrack.store.hdf5 import read_provenance

    summary, sha256 = read_record_if_any(folder / "summary.json") or {}, ""
    with suppress(StoreError):
        sha256 = read_provenance(folder / "ingest.h5").input_sha256
    name, sampled = (summary.get("reading") or {}).get("file", session_id), (folder / "spectra.h5").exists()
    session = Session(session_id, name, None, sha256, "", 0, sampled=sampled)
    session = replace(session, configured_in=fingerprinter.run._folder_of(session_id))
    return state | _basis(fingerprinter, session, state["span_unix_s"][0]) | {"catalogs": []}


def _stored(fingerprinter: Fingerprinter, writing: bool) -> dict[str, Stored]:
    out, stored = fingerprinter.run.out, {}
    for root in (FORGOTTEN, KEPT):
        for session_id in finished_folders(out, root):
            path = Path(f"{out}/{root}/{session_id}/{STATE_FILE}")
            if state := read_record_if_any(path):
                if "session" not in state:
                    state = _recorded(fingerprinter, path.parent, session_id, state)
                    if writing:
                        write_record(path, state)
                stored[session_id] = Stored(root, Session(session_id, **state["session"]), state)
    return stored


class Stock:
    """`present` sessions are in the archive. `gone` have results and no recording. A dry run is not `writing`."""

    def __init__(self, fingerprinter: Fingerprinter, found: list[Session], writing: bool) -> None:
        self.out, self.writing, self.notes = fingerprinter.run.out, writing, list[str]()
        self.stored = _stored(fingerprinter, writing)
        self.moves: dict[str, str] = (read_record_if_any(self.out / MOVES_FILE) or {}).get("moves", {})
        self.decisions = Decisions(self.out, self.moves)
        described = {one.session.description_sha256 for one in self.stored.values() if not one.state["entry"]["error"]}
        # Deleting the samples, or what a link points to, leaves a name behind and no recording.
        here = {
            one.id: one
            for one in found
            if one.recording_sha256 != _MISSING
            or not (self._is_sound(one.id) or one.description_sha256 in described - {""})
        }
        # Nor do the files that are left of a recording in several.
        for one in self.stored.values():
            files = {one.session.recording, *one.session.parts}
            left = (
                {own.id: {own.recording, *own.parts} for part in files if (own := here.get(stem_of(part)))}
                if one.session.parts
                else {}
            )
            here = {key: own for key, own in here.items() if not left.get(key, files) < files} if left else here
        for whole in here.values():  # an earlier release, or an earlier night, took its files one by one
            for part in (name for name in map(stem_of, whole.parts) if name in self.stored):
                self._carry_elements(part, whole.id)
                self._move(part, SUPERSEDED, part)
                del self.stored[part]
        self._follow_moves(here)
        every = {name: one.session for name, one in self.stored.items()} | here
        forgotten = {name for name, one in every.items() if self.decisions.on(name, one.recording_sha256, "forget")}
        for name in self.stored:
            self._move(name, FORGOTTEN if name in forgotten else KEPT, name)
        ruled = [
            replace(one, rulings=self.decisions.rulings(name))
            for name, one in sorted(every.items())
            if name not in forgotten
        ]
        self.present = [one for one in ruled if one.id in here]
        # A recording that only ever failed leaves nothing to show once it has gone.
        self.gone = [one for one in ruled if one.id not in here and self._is_sound(one.id)]

    def _is_sound(self, session_id: str) -> bool:
        entry = self.stored[session_id].state["entry"] if session_id in self.stored else None
        return entry is not None and (not entry["error"] or bool(entry["passes"]))

    def _folder(self, session_id: str) -> Path:
        return self.out / self.stored[session_id].root / session_id

    def _move(self, session_id: str, root: str, new_id: str) -> None:
        """Linked first and unlinked afterwards, so that one place is whole at every moment."""
        if self.writing and (root, new_id) != (self.stored[session_id].root, session_id):
            old, new = self._folder(session_id), self.out / root / new_id
            new.mkdir(parents=True, exist_ok=True)
            for path in (files := files_in(old)):
                link_file(path, new / path.name)
            for path in reversed(files):
                path.unlink()
            with suppress(OSError):
                os.removedirs(old)
            self.stored[session_id].root = root

    def _follow_moves(self, here: dict[str, Session]) -> None:
        """A recording is known by its content. Its results follow it, and count once."""
        places = defaultdict[str, list[str]](list)
        for name, one in here.items():
            places[one.recording_sha256].append(name)
        displaced = [
            (name, min(places[sha256], key=lambda other: other in self.stored))
            for name, one in self.stored.items()
            if len(sha256 := one.session.recording_sha256) == 64 and places.get(sha256) and name not in places[sha256]
        ]
        for old, new in displaced:
            if old in here or new in self.stored:  # each place is reduced anew, and only the names need carrying over
                self._carry_elements(old, new)
            if old not in here:
                self.moves[new] = old
                if self.writing:
                    write_record(self.out / MOVES_FILE, {"moves": self.moves})
                self._move(old, *((SUPERSEDED, old) if new in self.stored else (KEPT, new)))
                self.stored.setdefault(new, self.stored.pop(old))
                self.notes.append(f"{old} has moved to {new}, and its results with it")

    def _carry_elements(self, old: str, new: str) -> None:
        from fringetrack.stages._kept_elements import keep_elements, kept_elements

        if self.writing:
            keep_old_names(self._folder(old))
            if elements := kept_elements(self._folder(old)):
                keep_elements(self.out / KEPT / new, elements, self.stored[old].state["span_unix_s"][0])
