"""Charts for antennas that see the whole sky: tracks from horizon to horizon, and the waterfall."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.report.plotting import BLACK, BLUE, GREEN, PALE, SERIES, VERMILION, Chart, Plot, plot
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.sky.frames import az_el_rad

MOST_SOLUTIONS = 8


def projected(az_deg: Floats, el_deg: Floats) -> tuple[Floats, Floats]:
    """As seen looking up, with north at the top and so east on the left."""
    radius, az_rad = 1 - np.asarray(el_deg, float) / 90, np.radians(az_deg)
    return -radius * np.sin(az_rad), radius * np.cos(az_rad)


@contextmanager
def sky_map(chart: Chart) -> Iterator[Plot]:
    with plot(chart, "", "", 4.2) as drawn:
        drawn.axes.figure.subplots_adjust(0, 0, 1, 1)
        drawn.axes.set(xlim=(-1.12, 1.12), ylim=(-1.12, 1.12), aspect="equal")
        drawn.axes.set_axis_off()
        drawn.axes.apply_aspect()
        around = np.linspace(0, 360, 73)
        drawn.line(
            *projected(around, np.array([[0], [30], [60]]) + 0 * around),
            PALE,
            "elevation 0°, 30° and 60°",
            linewidth=0.7,
        )
        for az_deg, letter in zip((0, 90, 180, 270), "NESW", strict=True):
            x, y = projected(np.array(az_deg), np.array(-5.5))
            drawn.tag(float(x), float(y), letter, None)
        yield drawn


def draw_track(drawn: Plot, az_el_deg: Floats, colour: str, label: str, dashed: bool = False) -> None:
    x, y = projected(*az_el_deg)
    drawn.line(x, y, colour, label, dashed, linewidth=1.6)
    drawn.arrow(x[-2:], y[-2:], colour)


def whole_sky_chart(one: PassResults) -> Chart | None:
    if not (one.orbits or one.match):
        return None
    chart, every = Chart("On the sky", "As seen looking up."), np.linspace(0, len(one.phase.time_s) - 1, 60).astype(int)
    with sky_map(chart) as drawn:
        for k, direction in reversed(
            list(
                enumerate(
                    one.orbits.tracks.direction_enu[: MOST_SOLUTIONS if one.phase.turns else None] if one.orbits else ()
                )
            )
        ):
            draw_track(
                drawn,
                np.degrees(az_el_rad(direction[every])),
                (BLUE if one.phase.turns else PALE) if k else VERMILION,
                "other solutions" if k else "solution 0",
            )
        if one.match:
            draw_track(
                drawn,
                np.degrees(az_el_rad(one.match.tracks.direction_enu[0, every])),
                GREEN,
                "catalogue, corrected by this pass",
                True,
            )
    return chart


def waterfall_chart(results: SessionResults) -> Chart | None:
    if (waterfall := results.ingested.recording.waterfall) is None:
        return None
    caption = "Power, darker where it is stronger. The DC spike and birdies are taken out."
    chart, centre_hz = Chart("Waterfall", caption, wide=True), waterfall.span_hz.mean()
    with plot(chart, "", f"kHz from {centre_hz / 1e6:.3f} MHz", 3.6) as drawn:
        low_khz, high_khz = (waterfall.span_hz - centre_hz) / 1e3
        corners = waterfall.span_s[0], waterfall.span_s[1], low_khz, high_khz
        drawn.axes.imshow(
            waterfall.shade.T[::-1], "gray_r", vmin=0, vmax=255, extent=corners, aspect="auto", interpolation="none"
        )
        for one in results.passes:
            if one._received_hz is not None:
                time_s, khz = one.phase.time_s, (one._received_hz - centre_hz) / 1e3
                drawn.line(
                    time_s, khz, SERIES[(one.index + 1) % len(SERIES)], f"pass {one.index}, fitted", True, linewidth=1.3
                )
                drawn.tag(time_s[len(khz) // 10], khz[len(khz) // 10] + (high_khz - low_khz) / 16, one.index, BLACK)
        drawn.clock(results.phases.setup.start_unix_s, *waterfall.span_s)
        drawn.axes.set_ylim(low_khz, high_khz)
    return chart


def sharing_passes(results: SessionResults, one: PassResults) -> list[PassResults]:
    """It and those that overlap it; none where it is alone and steady, or has no amplitude."""
    own = one.phase
    together = [
        other
        for other in results.passes
        if other.phase.turns and other.phase.time_s[0] < own.time_s[-1] and own.time_s[0] < other.phase.time_s[-1]
    ]
    plain = len(together) == 1 and own.crossing is not None and own.crossing.emitter == "steady"
    return [] if results.source.phase_only or plain else together


def shares_chart(results: SessionResults, one: PassResults) -> Chart | None:
    if not (together := sharing_passes(results, one)):
        return None
    own = one.phase
    chart = Chart(
        "Each satellite's share of the signal" if len(together) > 1 else "The signal", "On the first baseline."
    )
    with plot(chart, "", "amplitude (dB, as recorded)") as drawn:
        time_s, total = results.source.samples.time_s, np.abs(results.channels.satellite[:, 0])
        near = (time_s >= own.time_s[0]) & (time_s <= own.time_s[-1]) & (total > 0)
        if len(together) > 1 and own.spectrum is None:
            drawn.line(time_s[near], 10 * np.log10(total[near]), PALE, "all together")
        for other in together:
            drawn.dots(
                other.phase.time_s,
                10 * np.log10(other.phase.amplitude[:, 0] + 1e-30),
                SERIES[other.index % len(SERIES)],
                f"pass {other.index}",
                2.5,
            )
        top_db = 10 * np.log10(max(np.nanmax(other.phase.amplitude[:, 0]) for other in together))
        drawn.axes.set_ylim(top_db - 32, top_db + 4)
        drawn.clock(results.phases.setup.start_unix_s, own.time_s[0], own.time_s[-1])
    return chart
