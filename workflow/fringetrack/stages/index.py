"""Every session's state → index.html, passes.csv, and the pages of the nights and satellites that have changed."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from fringetrack.report._charts.archive import unix_s
from fringetrack.report._pages import archive as pages
from fringetrack.report._pages.health import alerts
from fringetrack.report._pages.index import front_page, passes_csv
from fringetrack.stages._ledger import UNNAMED, Ledger
from fringetrack.stages.fingerprints import code_fingerprint
from fringetrack.stages.job import PRIVATE_FOLDER
from fringetrack.store.atomic import remove_partials, write_text
from fringetrack.store.versions import read_record_if_any, write_record


class _Pages:
    """A page that has not changed is left alone, and so are its dates."""

    def __init__(self, out: Path) -> None:
        self.out, self.parts = out, defaultdict[str, set[str]](set)
        for folder in ("nights", "satellites"):
            remove_partials(out / folder)
            for name in os.listdir(out / folder) if (out / folder).is_dir() else ():  # noqa: PTH208 (speed)
                stem = re.match(r"year-\w+|\d{4}-\d\d-\d\d|\w*", name)
                self.parts[f"{folder}/{stem and stem[0]}"].add(f"{folder}/{name}")

    def write(self, name: str, text: str) -> None:
        path = self.out / name
        if not (path.is_file() and path.read_bytes() == text.encode("utf-8", "backslashreplace")):
            write_text(path, text)

    def replace(self, stem: str, made: Iterable[tuple[str, str]]) -> None:
        left = self.parts[stem]
        for name, text in made:
            self.write(name, text)
            left = left - {name}
        for name in left:
            (self.out / name).unlink()


def _nights(ledger: Ledger, written: _Pages) -> dict[str, dict]:
    digests = {night: json.loads(text) for night, text in ledger.db.execute("SELECT * FROM nights")}
    touched = ledger.nights | {night for night in digests if not written.parts[f"nights/{night}"]}
    for night in touched:
        entries = ledger.entries("night = ?", night, -1)
        written.replace(f"nights/{night}", pages.night_pages(night, entries) if entries else ())
        ledger.db.execute("DELETE FROM nights WHERE night = ?", (night,))
        digests.pop(night, None)
        if entries:
            digests[night] = pages.night_digest(entries)
            ledger.db.execute("INSERT INTO nights VALUES (?, ?)", (night, json.dumps(digests[night])))
    digests = dict(sorted(digests.items(), reverse=True))
    for year in {
        night[:4] for night in (*touched, *digests) if night in touched or not written.parts[f"nights/year-{night[:4]}"]
    }:
        own = [(night, digest) for night, digest in digests.items() if night[:4] == year and night != pages.UNDATED]
        written.replace(f"nights/year-{year}", pages.year_pages(year, own) if own else ())
    return digests


def _satellites(ledger: Ledger, written: _Pages) -> None:
    folder = ledger.out / "orbits"
    orbits = {path.stem: str(path.stat().st_mtime_ns) for path in folder.glob("*.json")}
    listed = ledger.db.execute("SELECT norad_id, orbit FROM satellites").fetchall()
    touched = {n for n, orbit in listed if orbit != orbits.get(str(n), "") or not written.parts[f"satellites/{n}"]}
    for number in (touched := touched | ledger.objects - {UNNAMED}):
        rows, improved = ledger.passes_of(number), read_record_if_any(folder / f"{number}.json")
        written.replace(f"satellites/{number}", pages.satellite_pages(number, rows, improved) if rows else ())
        ledger.db.execute("DELETE FROM satellites WHERE norad_id = ?", (number,))
        if rows:
            first, last = rows[-1][1], rows[0][1]
            values = (
                number,
                last["name"],
                len(rows),
                first["peak"],
                last["peak"],
                bool(last["departs"]),
                orbits.get(str(number), ""),
            )
            ledger.db.execute("INSERT INTO satellites VALUES (?, ?, ?, ?, ?, ?, ?)", values)
    if touched or not written.parts["satellites/index"]:
        rows = ledger.db.execute("SELECT * FROM satellites ORDER BY norad_id").fetchall()
        written.replace("satellites/index", pages.satellite_list_pages(rows))
    if UNNAMED in ledger.objects or not (ledger.out / "unnamed.html").exists():
        (count,) = ledger.column("SELECT count(*) FROM passes WHERE norad_id = ?", UNNAMED)
        written.write("unnamed.html", pages.unnamed_page(ledger.passes_of(UNNAMED, pages.MOST_ROWS), count))


def run(out: Path, present: Iterable[str], gone: Iterable[str], accepted: dict[str, str] | None = None) -> None:
    """`gone` are sessions whose recordings have left the archive; their results stay, and are marked.

    `accepted` are the failures that the operator has accepted, with their notes.
    """
    ledger, written, gone = Ledger(out, code_fingerprint("stages/index")), _Pages(out), list(gone)
    remove_partials(out)
    present = list(present)
    ledger.update(present, gone, accepted or {})
    digests = _nights(ledger, written)
    _satellites(ledger, written)
    recent = ledger.entries("1", pages.MOST_ROWS)
    last = next((night for night in digests if night != pages.UNDATED), None)
    last_entries = ledger.entries("night = ?", last, -1)
    began = min((entry["start"] for entry in last_entries), default="")
    new = ledger.column("SELECT norad_id FROM satellites WHERE first >= ?", began)
    write_text(out / "passes.csv", passes_csv([]) + ledger.csv_rows())
    write_text(out / "index.html", front_page(recent, last_entries, digests, set(new)))
    record = {
        "suspicions": pages.suspicions(recent[: pages.RECENT_SESSIONS]),
        "alerts": alerts(digests),
        "newest": (last_entries[0]["session"], unix_s(last_entries[0]["start"])) if last_entries else (None, None),
    }
    write_record(out / PRIVATE_FOLDER / "pages.json", record)
    write_record(out / PRIVATE_FOLDER / "shown.json", {"present": present, "gone": gone, "accepted": accepted})
    ledger.commit()
