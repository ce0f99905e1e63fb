"""index.html and passes.csv: the whole archive at a glance."""

from collections import defaultdict
from typing import Any

import numpy as np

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
from fringetrack.report._pages.rendering import render
from fringetrack.report.plotting import SERIES, Chart, plot
from fringetrack.store.versions import FORMAT_VERSION

Entry = dict[str, Any]
PAGE_ROWS = 200
_PASS_COLUMNS = (
    *("start", "end", "peak", "verdict", "solutions", "top_probability", "height_km", "inclination_deg", "rms_deg"),
    *("norad_id", "name", "name_probability", "late_s", "late_sigma_s", "across_km", "across_sigma_km", "departs"),
)
_TRENDS = {
    "instrumental_phase_deg": ("Instrumental phase", "phase (°)"),
    "gain_ratio": ("Gain ratio", "SIN / COS"),
    "quadrature_error_deg": ("Quadrature error", "error (°)"),
    "rms_deg": ("Phase RMS of each pass's best orbit", "RMS (°)"),
}


def passes_csv(entries: list[Entry]) -> str:
    def cell(value: object) -> object:
        return int(value) if isinstance(value, bool) else value

    rows = (
        [entry["session"], one["index"], *(cell(one[key]) for key in _PASS_COLUMNS), int(entry["gone"]), FORMAT_VERSION]
        for entry in entries
        for one in entry["passes"]
    )
    return format_csv(["session", "pass", *_PASS_COLUMNS, "recording_gone", "format_version"], rows)


def _trend(entries: list[Entry], key: str) -> Chart | None:
    """Sessions are evenly spaced, so that a long pause does not squeeze the rest into a line."""
    dated, points = [entry for entry in reversed(entries) if entry["start"]], defaultdict(list)
    for k, entry in enumerate(dated):
        owners = entry["baselines"].items() if key != "rms_deg" else (("passes", one) for one in entry["passes"])
        for name, values in owners:
            if values[key] is not None:
                points[name].append((k, values[key]))
    if not points:
        return None
    chart = Chart(_TRENDS[key][0])
    with plot(chart, "sessions, by their date (UTC)", _TRENDS[key][1], 2.4) as drawn:
        for k, (name, pairs) in enumerate(sorted(points.items())):
            order, values = np.array(pairs).T
            drawn.dots(order, values, SERIES[k % len(SERIES)], name, 5 if len(pairs) < 100 else 2.5)
        ticks = np.unique((np.array([0.1, 0.5, 0.9]) * len(dated)).astype(int))
        drawn.axes.set(xticks=ticks, xticklabels=[dated[k]["start"][:10] for k in ticks], xlim=(-0.7, len(dated) - 0.3))
    return chart


def front_page(recent: list[Entry], last_night: list[Entry], nights: dict[str, Entry], new: set[int]) -> str:
    """`recent` come newest first, and `nights` holds every night's counts. `new` were first seen on the last night."""
    rows = rows_of(recent)
    counts = {key: sum(one[key] for one in nights.values()) for key in ("sessions", "passes", "identified", "failed")}
    return render(
        "index.html",
        root="",
        view=night_view(night_of(last_night[0]), last_night) if last_night else None,
        new=new,
        suspicions=suspicions(recent[:RECENT_SESSIONS]),
        years=list(dict.fromkeys(night[:4] for night in nights if night != UNDATED)),
        rows=rows[:MOST_ROWS],
        complete=len(rows) <= MOST_ROWS and len(recent) == counts["sessions"],
        page_rows=PAGE_ROWS,
        counts=counts,
        trends=[chart for key in _TRENDS if (chart := _trend(recent, key))],
    )


def index_page(entries: list[Entry]) -> str:
    """`entries` come newest first. A failure that has no date goes on top, where it will be seen."""
    entries, nights = sorted(map(upgraded, entries), key=lambda entry: entry["start"] is not None), defaultdict(list)
    for entry in entries:
        nights[night_of(entry)].append(entry)
    last_night = next((own for night, own in nights.items() if night != UNDATED), [])
    return front_page(entries, last_night, {night: night_digest(own) for night, own in nights.items()}, set())
