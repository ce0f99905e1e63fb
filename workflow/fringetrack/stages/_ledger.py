"""A disposable table of every session's index entry, so that new sessions touch only their own pages."""

import json
import os
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fringetrack.report._pages.archive import night_of, upgraded
from fringetrack.report._pages.index import passes_csv
from fringetrack.stages.job import PRIVATE_FOLDER, STATE_FILE
from fringetrack.store.versions import FORMAT_VERSION, read_record_if_any

Record = dict[str, Any]
UNNAMED = -1
SCHEMA = f"""
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE IF NOT EXISTS sessions (id TEXT PRIMARY KEY, stamp TEXT, night TEXT, start TEXT, csv TEXT) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS entries (id TEXT PRIMARY KEY, entry TEXT);
CREATE TABLE IF NOT EXISTS passes (id TEXT, number INT, norad_id INT, name TEXT, peak TEXT, departs INT);
CREATE TABLE IF NOT EXISTS nights (night TEXT PRIMARY KEY, digest TEXT);
CREATE TABLE IF NOT EXISTS satellites (
    norad_id INT PRIMARY KEY, name TEXT, count INT, first TEXT, last TEXT, departs INT, orbit TEXT
);
CREATE TABLE IF NOT EXISTS made (code TEXT);
CREATE INDEX IF NOT EXISTS by_night ON sessions (night, start);
CREATE INDEX IF NOT EXISTS by_session ON passes (id);
CREATE INDEX IF NOT EXISTS by_object ON passes (norad_id, peak);
"""


def _key(session_id: str) -> str:
    """A file name need not be UTF-8, and SQLite's text must."""
    return json.dumps(session_id)[1:-1]


class Ledger:
    """Nothing is kept until `commit`, so a run that dies leaves the pages marked as still to be made."""

    def __init__(self, out: Path, code: str) -> None:
        self.out, path = out, out / PRIVATE_FOLDER / "pages.sqlite"
        path.parent.mkdir(parents=True, exist_ok=True)
        for attempt in range(2):
            # The run holds the folder's lock, and some shared file systems have none of their own.
            self.db = sqlite3.connect(f"{path.resolve().as_uri()}?nolock=1", uri=True)
            try:
                self.db.executescript(SCHEMA)
                if attempt or self.column("SELECT code FROM made") == [code]:
                    break
            except sqlite3.DatabaseError:
                pass
            self.db.close()
            path.unlink()
        self.db.execute("DELETE FROM made")
        self.db.execute("INSERT INTO made VALUES (?)", (code,))
        self.nights, self.objects = set[str](), set[int]()

    def column(self, query: str, *values: object) -> list[Any]:
        return [row[0] for row in self.db.execute(query, values)]

    def _forget(self, key: str) -> None:
        self.nights.update(self.column("SELECT night FROM sessions WHERE id = ?", key))
        self.objects.update(self.column("SELECT norad_id FROM passes WHERE id = ?", key))
        for table in ("sessions", "entries", "passes"):
            self.db.execute(f"DELETE FROM {table} WHERE id = ?", (key,))

    def _add(self, key: str, stamp: str, entry: Record) -> None:
        rows = json.dumps(passes_csv([entry]).partition("\n")[2])
        self.db.execute(
            "INSERT INTO sessions VALUES (?, ?, ?, ?, ?)", (key, stamp, night_of(entry), entry["start"] or "", rows)
        )
        self.db.execute("INSERT INTO entries VALUES (?, ?)", (key, json.dumps(entry)))
        for k, one in enumerate(entry["passes"]):
            number = UNNAMED if one["norad_id"] is None else one["norad_id"]
            self.db.execute(
                "INSERT INTO passes VALUES (?, ?, ?, ?, ?, ?)",
                (key, k, number, one["name"], one["peak"], bool(one["departs"])),
            )
            self.objects.add(number)
        self.nights.add(night_of(entry))

    def update(self, present: Iterable[str], gone: Iterable[str], accepted: dict[str, str]) -> None:
        """Afterwards `nights` and `objects` are those whose pages have to be made again."""
        known, root = dict(self.db.execute("SELECT id, stamp FROM sessions")), f"{self.out}/sessions"
        for session_ids, is_gone in ((present, False), (gone, True)):
            for session_id in session_ids:
                try:
                    stat = os.stat(f"{root}/{session_id}/{STATE_FILE}")  # noqa: PTH116 (pathlib is slow over a whole archive)
                except OSError:
                    continue
                key, stamp = (
                    _key(session_id),
                    f"{stat.st_mtime_ns} {stat.st_size} {stat.st_ino} {is_gone} {accepted.get(session_id)!a}",
                )
                if known.pop(key, None) != stamp:
                    self._forget(key)
                    if state := read_record_if_any(Path(root, session_id, STATE_FILE)):
                        entry = upgraded(state["entry"]) | {"session": session_id, "gone": is_gone}
                        entry["accepted"] = accepted.get(session_id)
                        entry |= {"error": state["refused"]["error"]} if "refused" in state and not is_gone else {}
                        self._add(key, stamp, entry)
        for key in known:
            self._forget(key)

    def entries(self, condition: str, *values: object) -> list[Record]:
        """Newest first."""
        query = f"SELECT id FROM sessions WHERE {condition} ORDER BY night DESC, start DESC, id DESC LIMIT ?"
        return [
            json.loads(self.column("SELECT entry FROM entries WHERE id = ?", key)[0])
            for key in self.column(query, *values)
        ]

    def passes_of(self, norad_id: int, most: int = -1) -> list[tuple[Record, Record]]:
        query = (
            "SELECT entry, number FROM passes JOIN entries USING (id) WHERE norad_id = ? ORDER BY peak DESC, "
            "id, number LIMIT ?"
        )
        return [(entry := json.loads(text), entry["passes"][k]) for text, k in self.db.execute(query, (norad_id, most))]

    def csv_rows(self) -> str:
        rows = sorted(self.db.execute("SELECT start, id, csv FROM sessions"), reverse=True)
        return "".join(json.loads(f"[{','.join(row[2] for row in rows)}]"))

    def commit(self) -> None:
        self.db.commit()
        self.db.close()
