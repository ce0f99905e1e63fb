"""The pages around the sessions: nights, satellites and unnamed passes. None grows with the archive."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fringetrack.orbits._verdicts import standing
from fringetrack.report._charts.archive import Record, night_sky, satellite_charts, timeline, unnamed_chart
from fringetrack.report._pages.health import night_health
from fringetrack.report._pages.rendering import render

# At about 600 bytes a row, a page stays well under 2 MB.
MOST_ROWS = 1200
RECENT_SESSIONS = 60
UNDATED = "undated"
# So many sessions, and such a share of those with a pass or a suspect, must agree before the set-up is blamed.
FEWEST_AGREEING, AGREEING_SHARE = 2, 0.25
CAUSES = {
    "sign": "SIN and COS are swapped, or the baseline points the other way",
    "clock": "the clock is wrong",
    "source": "the calibrator is not the named one",
    "site": "the site is wrong",
    "frequency": "the frequency or the baseline's length is wrong",
    "baseline": "the baseline is turned",
    "step": "the step between samples is wrong",
}


def night_of(entry: Record) -> str:
    return entry["night"] or (entry["start"] or "")[:10] or UNDATED


def rows_of(entries: Sequence[Record]) -> list[tuple[Record, Record | None]]:
    """One for each pass, and for each session without one."""
    return [(entry, one) for entry in entries for one in entry["passes"] or [None]]


def suspicions(entries: Sequence[Record]) -> list[str]:
    """What many of these sessions agree is wrong with the set-up."""
    suspects = [entry["suspect"] for entry in entries if entry.get("suspect")]
    telling = sum(bool(entry["passes"] or entry.get("suspect")) for entry in entries)
    if len(suspects) < max(FEWEST_AGREEING, AGREEING_SHARE * telling):
        return []
    cause, count = Counter(one["cause"] for one in suspects).most_common(1)[0]
    words = f"; {count} suggest that {CAUSES[cause]}" if count >= max(FEWEST_AGREEING, len(suspects) / 2) else ""
    if words and cause == "clock":
        corrections_s = np.array([one["correction"] for one in suspects if one["cause"] == cause])
        correction_s = float(np.median(corrections_s))
        count = int(np.sum(np.abs(corrections_s - correction_s) <= 1 + 0.2 * abs(correction_s)))
        if count < FEWEST_AGREEING:
            return []
        words = (
            f"; {count} suggest that the clock is {abs(correction_s):.0f} s {'fast' if correction_s < 0 else 'slow'}"
        )
    return [f"{len(suspects)} recent sessions contradict the set-up{words}. Run `fringetrack check`."]


def night_digest(entries: Sequence[Record]) -> Record:
    passes = [one for entry in entries for one in entry["passes"]]
    return {
        "sessions": len(entries),
        "passes": len(passes),
        "identified": sum(one["norad_id"] is not None for one in passes),
        "departs": sum(bool(one["departs"]) for one in passes),
        "failed": sum(entry["error"] is not None for entry in entries),
        "suspect": sum(bool(entry.get("suspect")) for entry in entries),
        "health": night_health(entries),
    }


def night_view(night: str, entries: list[Record]) -> Record:
    """What both the index and the night's own page say of it."""
    pairs = [(entry, one) for entry in entries for one in entry["passes"]]
    charts = [night_sky([one for _, one in pairs]), timeline(entries)]
    return {
        "night": night,
        "counts": night_digest(entries),
        "seen": sorted({(one["name"], one["norad_id"]) for _, one in pairs if one["norad_id"] is not None}),
        "departing": [pair for pair in pairs if pair[1]["departs"]],
        "failed": [entry for entry in entries if entry["error"] and entry.get("accepted") is None],
        "charts": [chart for chart in charts if chart],
    }


def _in_parts(stem: str, template: str, rows: Sequence[Any], **values: Any) -> Iterator[tuple[str, str]]:
    """(path, page), as `stem.html`, `stem-2.html` and so on."""
    names = [f"{stem}{f'-{k + 1}' * (k > 0)}.html" for k in range(max(-(-len(rows) // MOST_ROWS), 1))]
    for k, name in enumerate(names):
        links, own = [one.rpartition("/")[2] for one in names], rows[k * MOST_ROWS : (k + 1) * MOST_ROWS]
        yield name, render(template, rows=own, parts_named=links, part=k, root="../" * stem.count("/"), **values)


def night_pages(night: str, entries: list[Record]) -> Iterator[tuple[str, str]]:
    return _in_parts(
        f"nights/{night}",
        "night.html",
        rows_of(entries),
        view=night_view(night, entries),
        suspicions=suspicions(entries),
    )


def year_pages(year: str, nights: list[tuple[str, Record]]) -> Iterator[tuple[str, str]]:
    return _in_parts(f"nights/year-{year}", "year.html", nights, year=year)


def satellite_pages(
    norad_id: int, rows: list[tuple[Record, Record]], improved: Record | None
) -> Iterator[tuple[str, str]]:
    """`rows` come newest first."""
    passes = [one for _, one in rows]
    return _in_parts(
        f"satellites/{norad_id}",
        "satellite.html",
        rows,
        latest=passes[0],
        count=len(rows),
        departures=sum(bool(one["departs"]) for one in passes),
        charts=satellite_charts(passes),
        improved=improved,
    )


def satellite_list_pages(rows: list[tuple]) -> Iterator[tuple[str, str]]:
    return _in_parts("satellites/index", "satellites.html", rows)


def unnamed_page(rows: list[tuple[Record, Record]], count: int) -> str:
    """The newest `rows` of so many, by height and then inclination."""

    def place(row: tuple[Record, Record]) -> tuple[float, float]:
        height_km = row[1]["height_km"]
        # Heights within about 5% are one shell.
        return (np.inf, 0.0) if height_km is None else (round(20 * np.log(height_km)), row[1]["inclination_deg"])

    chart = unnamed_chart([one for _, one in rows])
    return render(
        "unnamed.html",
        rows=sorted(rows, key=place),
        count=count,
        charts=[chart] * bool(chart),
        root="",
    )


def upgraded(entry: Record) -> Record:
    """An index entry of any release, as today's."""
    passes = [{"standing": standing(one["norad_id"] is not None, one["verdict"])} | one for one in entry["passes"]]
    return entry | {"passes": passes}
