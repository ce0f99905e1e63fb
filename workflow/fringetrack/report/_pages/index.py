"""index.html and passes.csv: the whole archive at a glance."""

from collections import defaultdict
from typing import Any

from fringetrack.formats._export.tables import format_csv
from fringetrack.report._pages.archive import (
    MOST_ROWS,
    RECENT_SESSIONS,
    UNDATED,
    night_digest,
    night_of,
    night_view,
    rows_of,
    suspicions,
    upgraded,
)
from fringetrack.report._pages.health import alerts, health_charts
from fringetrack.report._pages.rendering import render
from fringetrack.store.versions import FORMAT_VERSION

Entry = dict[str, Any]
PAGE_ROWS = 200
_PASS_COLUMNS = (
    *("start", "end", "peak", "verdict", "solutions", "top_probability", "height_km", "inclination_deg", "rms_deg"),
    *("norad_id", "name", "name_probability", "late_s", "late_sigma_s", "across_km", "across_sigma_km", "departs"),
)


def passes_csv(entries: list[Entry]) -> str:
    def cell(value: object) -> object:
        return int(value) if isinstance(value, bool) else value

    rows = (
        [
            entry["session"],
            one["index"],
            *(cell(one[key]) for key in _PASS_COLUMNS),
            int(entry["gone"]),
            FORMAT_VERSION,
            int(bool(one.get("operator"))),
        ]
        for entry in entries
        for one in entry["passes"]
    )
    return format_csv(["session", "pass", *_PASS_COLUMNS, "recording_gone", "format_version", "by_operator"], rows)


def front_page(recent: list[Entry], last_night: list[Entry], nights: dict[str, Entry], new: set[int]) -> str:
    """`recent` come newest first, and `nights` holds every night's counts. `new` were first seen on the last night."""
    rows = rows_of(recent)
    counts = {key: sum(one[key] for one in nights.values()) for key in ("sessions", "passes", "identified", "failed")}
    return render(
        "index.html",
        root="",
        view=night_view(night_of(last_night[0]), last_night) if last_night else None,
        new=new,
        suspicions=[*suspicions(recent[:RECENT_SESSIONS]), *alerts(nights)],
        years=list(dict.fromkeys(night[:4] for night in nights if night != UNDATED)),
        rows=rows[:MOST_ROWS],
        complete=len(rows) <= MOST_ROWS and len(recent) == counts["sessions"],
        page_rows=PAGE_ROWS,
        counts=counts,
        trends=health_charts(nights),
    )


def index_page(entries: list[Entry]) -> str:
    """`entries` come newest first. A failure that has no date goes on top, where it will be seen."""
    entries, nights = sorted(map(upgraded, entries), key=lambda entry: entry["start"] is not None), defaultdict(list)
    for entry in entries:
        nights[night_of(entry)].append(entry)
    last_night = next((own for night, own in nights.items() if night != UNDATED), [])
    return front_page(entries, last_night, {night: night_digest(own) for night, own in nights.items()}, set())
