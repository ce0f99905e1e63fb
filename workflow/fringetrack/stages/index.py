"""Every session's state → index.html and passes.csv."""

from collections.abc import Iterable
from pathlib import Path

from fringetrack.report.index_page import index_page, passes_csv
from fringetrack.stages.job import STATE_FILE
from fringetrack.store.atomic import remove_partials, write_text
from fringetrack.store.versions import read_record_if_any


def run(out: Path, present: Iterable[str], gone: Iterable[str]) -> None:
    """`gone` are sessions whose recordings have left the archive; their results stay, and are marked."""
    entries = [
        state["entry"] | {"session": session_id, "gone": is_gone}
        for session_ids, is_gone in ((present, False), (gone, True))
        for session_id in session_ids
        if (state := read_record_if_any(out / "sessions" / session_id / STATE_FILE))
    ]
    entries.sort(key=lambda entry: (entry["start"] or "", entry["session"]), reverse=True)
    remove_partials(out)
    write_text(out / "passes.csv", passes_csv(entries))
    write_text(out / "index.html", index_page(entries))
