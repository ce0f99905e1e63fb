"""Charts of the recording itself: the two channels, and the ellipse that they draw."""

import numpy as np

from fringetrack.arrays import Complexes
from fringetrack.numerics.series import running_mean
from fringetrack.recording import Flag, after_gap
from fringetrack.reduction._receiver.outputs import correct_channels, distort_channels
from fringetrack.report._charts.frames import fix_ticks
from fringetrack.report.plotting import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Chart,
    Plot,
    envelope,
    plot,
)
from fringetrack.report.results import SessionResults

MOST_PASSES_NUMBERED = 30


def _constants(results: SessionResults, b: int) -> tuple[float, float]:
    receiver = results.channels.receivers[b]
    gain, quadrature = receiver.gain_ratio, receiver.quadrature_error_rad
    return gain.value if gain else 1.0, quadrature.value if quadrature else 0.0


def _compress(drawn: Plot, level: float, largest: float) -> None:
    """A scale that is linear up to the calibrator and logarithmic beyond, where a satellite would flatten it."""
    if not largest > 4 * level > 0:
        return
    drawn.axes.set_yscale("asinh", linear_width=level)
    drawn.axes.minorticks_off()
    decades = 10.0 ** np.arange(np.ceil(np.log10(level / 2)), np.log10(largest) + 0.01)
    decades = decades[:: len(decades) // 4 + 1] if len(decades) else np.array([float(f"{largest / 2:.1g}")])
    ticks = np.r_[-decades, 0, decades]
    fix_ticks(drawn.axes.yaxis, ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    drawn.axes.set_ylim(-1.6 * largest, 1.6 * largest)
    drawn.chart.caption += " The scale is logarithmic above the background's level."


def channels_chart(results: SessionResults, b: int, span_s: tuple[float, float] | None = None) -> Chart:
    """The whole recording, or a stretch of it."""
    recording, samples, source = results.ingested.recording, results.source.samples, results.source
    first_s, last_s = span_s or recording.time_s[[0, -1]]
    raw, own = (
        slice(*np.searchsorted(time_s, [first_s, last_s + 1e-6])) for time_s in (recording.time_s, samples.time_s)
    )
    time_s, name = recording.time_s[raw], recording.baseline_names[b]
    signal = np.where(
        (recording.flags[raw, b] == 0) & ~after_gap(time_s), recording.visibility[raw, b], complex(np.nan, np.nan)
    )
    chart = Chart(f"{'Phase' if source.phase_only else 'Channels'} as recorded, {name}", wide=span_s is None)
    with plot(chart, "", "phase (°)" if source.phase_only else "signal (as recorded)") as drawn:
        if source.phase_only:
            drawn.dots(time_s, np.degrees(np.angle(signal)), BLUE, "phase", 2.5)
        else:
            calibrator = distort_channels(
                results.channels.calibrator[own, b] * samples.gain[own], *_constants(results, b)
            )
            background = results.channels.zero[own, b] + calibrator
            for part, colour, label in ((np.imag, BLUE, "SIN"), (np.real, VERMILION, "COS"))[
                bool(source.single_output) :
            ]:
                drawn.line(*envelope(time_s, part(signal)), colour, label, linewidth=0.9)
            for part in (np.imag, np.real)[bool(source.single_output) :]:
                drawn.line(
                    *envelope(samples.time_s[own], part(background)),
                    BLACK,
                    "calibrator and zero level",
                    True,
                    linewidth=0.7,
                )
            _compress(drawn, float(np.abs(background).max(initial=0)), float(np.nanmax(np.abs(signal), initial=0)))
        lobes = [
            lobe for found in source.passes for lobe in found.lobes if lobe.end_s > first_s and lobe.start_s < last_s
        ]
        drawn.bands(
            [(lobe.start_s, lobe.end_s) for lobe in lobes if lobe.order == 0],
            ORANGE,
            "main lobe" if results.phases.has_beam else "pass",
        )
        drawn.bands([(lobe.start_s, lobe.end_s) for lobe in lobes if lobe.order], SKY, "side lobe")
        switched = [(a.start_s, a.end_s) for a in source.attenuation if a.end_s > first_s and a.start_s < last_s]
        drawn.bands(switched, GREEN, "attenuation", (0, 0.03))
        if len(impulses_s := samples.time_s[own][(samples.flags[own, b] & Flag.IMPULSE) > 0]):
            drawn.dots(
                impulses_s,
                np.full(len(impulses_s), 0.97),
                PURPLE,
                "impulse",
                6,
                transform=drawn.axes.get_xaxis_transform(),
            )
        if span_s is None and 1 < len(results.phases.passes) <= MOST_PASSES_NUMBERED:
            for k, found in enumerate(results.phases.passes):
                drawn.tag(found.peak_s, 0.05 + 0.08 * (k % 2), k, GREY, transform=drawn.axes.get_xaxis_transform())
        drawn.clock(source.setup.start_unix_s, first_s, last_s)
    return chart


def _on_the_unit_circle(results: SessionResults, b: int) -> tuple[Complexes, Complexes]:
    """The calibrator's and the satellites' samples without the zero levels, each over its own smoothed amplitude."""
    samples, channels = results.source.samples, results.channels
    signal, strength = samples.visibility[:, b] - channels.zero[:, b], np.abs(channels.calibrator[:, b]) * samples.gain
    bright = (
        results.source.quiet
        & samples.good[:, b]
        & (strength > strength.max() / 2)
        & (channels.receivers[b].track is not None)
    )
    satellites = [np.zeros(0, complex)]
    for found in (one for one in results.phases.passes if one.spectrum is None):
        index = np.searchsorted(samples.time_s, found.time_s[found.core & (found.piece[:, b] >= 0)])
        unattenuated = signal[index] / samples.gain[index]
        level = np.log(np.abs(correct_channels(unattenuated, *_constants(results, b))) + 1e-300)
        satellites.append((unattenuated / np.exp(running_mean(level, 2)))[2:-2])
    return signal[bright] / strength[bright], np.concatenate(satellites)


def ellipse_chart(results: SessionResults, b: int) -> Chart | None:
    points = np.concatenate([part[:: len(part) // 250 + 1] for part in _on_the_unit_circle(results, b)])
    if results.source.phase_only or results.source.single_output or not len(points):
        return None
    circle, corrected = np.exp(1j * np.linspace(0, 2 * np.pi, 91)), correct_channels(points, *_constants(results, b))
    caption = "The calibrator and the satellites, scaled to unit amplitude. Corrected channels draw a circle."
    chart = Chart(f"SIN against COS, {results.phases.setup.baseline_names[b]}", caption)
    with plot(chart, "COS (unit amplitude)", "SIN (unit amplitude)", 3.4) as drawn:
        drawn.dots(points.real, points.imag, VERMILION, "before correction", 2.2)
        drawn.dots(corrected.real, corrected.imag, BLUE, "after", 2.2)
        ellipse = distort_channels(circle, *_constants(results, b))
        drawn.line(ellipse.real, ellipse.imag, GREY, "fitted ellipse", True)
        drawn.line(circle.real, circle.imag, BLACK, "circle", linewidth=0.8)
        drawn.axes.set(xlim=(-1.9, 1.9), ylim=(-1.4, 1.4))
    return chart
