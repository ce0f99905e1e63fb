"""index.html and passes.csv: the whole archive at a glance."""

from collections import defaultdict
from typing import Any

import numpy as np

from fringetrack.formats.tables_out import format_csv
from fringetrack.report.pages import render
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
        drawn.axes.set_xticks(ticks, [dated[k]["start"][:10] for k in ticks])
        drawn.axes.set_xlim(-0.7, len(dated) - 0.3)
    return chart


def index_page(entries: list[Entry]) -> str:
    """`entries` come newest first. There is a row for each pass, and for each session without one."""
    # A failure that has no date goes on top, where it will be seen.
    entries = sorted(entries, key=lambda entry: entry["start"] is not None)
    rows = [(entry, one) for entry in entries for one in entry["passes"] or [None]]
    passes = [one for _, one in rows if one]
    return render(
        "index.html",
        rows=rows,
        page_rows=PAGE_ROWS,
        counts={
            "sessions": len(entries),
            "passes": len(passes),
            "identified": sum(one["norad_id"] is not None for one in passes),
            "failed": sum(entry["error"] is not None for entry in entries),
        },
        trends=[chart for key in _TRENDS if (chart := _trend(entries, key))],
    )
