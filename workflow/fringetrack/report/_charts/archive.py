"""Charts over many sessions: a night's sky and timeline, a satellite's record, and the unnamed passes."""

from datetime import datetime
from typing import Any

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.report._charts.whole_sky import draw_track, sky_map
from fringetrack.report.plotting import BLACK, BLUE, GREEN, GREY, ORANGE, PALE, VERMILION, Chart, Plot, plot
from fringetrack.sky.time import DAY_S

Record = dict[str, Any]
MOST_TRACKS, MOST_MARKS = 300, 1000
COLOURS = {"identified": GREEN, "unique": BLUE, "ambiguous": ORANGE, "doubtful": VERMILION}


def unix_s(stamp: str) -> float:
    return datetime.fromisoformat(stamp.replace(":60.", ":59.")).timestamp()


def night_sky(passes: list[Record]) -> Chart | None:
    if not (tracked := [one for one in passes if one.get("track")]):
        return None
    chart = Chart("The night's tracks", "As seen looking up. Of an ambiguous pass, the likeliest is drawn.")
    with sky_map(chart) as drawn:
        for one in tracked[:: len(tracked) // MOST_TRACKS + 1]:
            draw_track(
                drawn,
                one["track"],
                COLOURS.get(one["standing"], GREY),
                one["standing"],
                one["standing"] in ("ambiguous", "doubtful"),
            )
    return chart


def timeline(entries: list[Record]) -> Chart | None:
    if not (dated := [one for one in entries if one["start"]]):
        return None
    chart, dated = Chart("Timeline"), dated[:: len(dated) // MOST_MARKS + 1]
    spans = [(unix_s(one["start"]), unix_s(one.get("end") or one["start"])) for one in dated]
    first_s, last_s = min(start for start, _ in spans), max(end for _, end in spans) + 60
    with plot(chart, "", "", 2.2) as drawn:
        rows = {
            "recorded": (PALE, [span for span, one in zip(spans, dated, strict=True) if not one["error"]]),
            "failed": (VERMILION, [span for span, one in zip(spans, dated, strict=True) if one["error"]]),
        }
        for one in (one for entry in dated for one in entry["passes"]):
            rows.setdefault(one["standing"], (COLOURS.get(one["standing"], GREY), []))[1].append(
                (unix_s(one["start"]), unix_s(one["end"]))
            )
        rows = {name: row for name, row in rows.items() if row[1]}
        for k, (name, (colour, own)) in enumerate(rows.items()):
            wide = [(start, max(end, start + (last_s - first_s) / 150)) for start, end in own[: 2 * MOST_MARKS]]
            drawn.bands(wide, colour, name, ((k + 0.2) / len(rows), 0.6 / len(rows)))
        drawn.clock(0.0, first_s - 60, last_s + (last_s - first_s) / 150)
        drawn.axes.set_yticks([])
    return chart


def _column(passes: list[Record], key: str) -> Floats:
    return np.array([one.get(key) for one in passes], float)


def _dated(drawn: Plot, at_s: Floats) -> None:
    margin_s = max(np.ptp(at_s) / 20, DAY_S / 2)
    drawn.clock(0.0, at_s.min() - margin_s, at_s.max() + margin_s)


def satellite_charts(passes: list[Record]) -> list[Chart]:
    passes = passes[:MOST_MARKS][::-1]
    at_s, departs, charts = np.array([unix_s(one["peak"]) for one in passes]), _column(passes, "departs") > 0, []
    for title, label, keys in (
        ("Seconds late", "late (s)", ("late_s", "late_sigma_s", "expected_late_s")),
        ("Kilometres across its track", "across (km)", ("across_km", "across_sigma_km", "expected_across_km")),
    ):
        value, sigma, expected = (_column(passes, key) for key in keys)
        if not np.isfinite(value).any():  # named by the operator alone
            continue
        charts.append(
            Chart(title, "Against the elements nearest each pass, with 1σ bars. A manoeuvre leaves the band.")
        )
        with plot(charts[-1], "", label) as drawn:
            reach_s, band = max(np.ptp(at_s) / 40, DAY_S / 4), 3 * np.nan_to_num(expected)
            x, y = np.r_[at_s[0] - reach_s, at_s, at_s[-1] + reach_s], np.r_[band[0], band, band[-1]]
            drawn.area(np.r_[x, x[::-1]], np.r_[y, -y[::-1]], GREY, "what the elements' age explains (3σ)")
            drawn.axes.axhline(0, color=BLACK, linewidth=0.6)
            drawn.line(
                np.column_stack([at_s, at_s]), np.column_stack([value - sigma, value + sigma]), GREY, linewidth=0.8
            )
            drawn.dots(at_s[~departs], value[~departs], BLUE, "pass", 5)
            if departs.any():
                drawn.dots(at_s[departs], value[departs], VERMILION, "departs", 7)
            size = 1.15 * np.nanmax([*(np.abs(value) + sigma), np.median(band)]) or 1.0
            drawn.axes.set_ylim(-size, size)
            _dated(drawn, at_s)
    for title, label, value in (
        ("Strength at the peak", "dB, as recorded", _column(passes, "strength_db")),
        ("Carrier", "MHz", _column(passes, "carrier_mhz")),
    ):
        if np.isfinite(value).any():
            charts.append(Chart(title))
            with plot(charts[-1], "", label, 2.4) as drawn:
                drawn.dots(at_s, value, BLUE, size=5)
                _dated(drawn, at_s)
    return charts


def unnamed_chart(passes: list[Record]) -> Chart | None:
    if not (solved := [one for one in passes if one["height_km"] is not None]):
        return None
    chart = Chart("Height against inclination", "Of each pass's likeliest orbit. One satellite's passes fall together.")
    with plot(chart, "inclination (°)", "height (km)", 3.4) as drawn:
        for verdict in sorted({one["verdict"] for one in solved}):
            own = [one for one in solved if one["verdict"] == verdict]
            drawn.dots(
                _column(own, "inclination_deg"), _column(own, "height_km"), COLOURS.get(verdict, GREY), verdict, 5
            )
    return chart
