"""The whole recording as the sum that explains it."""

from itertools import cycle

import numpy as np

from fringetrack.arrays import Complexes, Floats
from fringetrack.report.plotting import BLACK, MOST_POINTS, ORANGE, PALE, PURPLE, SERIES, SKY, Chart, envelope, plot
from fringetrack.report.results import SessionResults


def _decibels(values: Complexes) -> Floats:
    return 10 * np.log10(np.where(values != 0, np.abs(values), np.nan))


def scene_chart(results: SessionResults) -> Chart | None:
    """Only where there is more to tell than a calibrator and one satellite."""
    source, others = results.source, results.phases.disturbances or ()
    passes = [one for one in results.passes if one.phase.spectrum is None]
    if source.phase_only or not (others or len(passes) > 1):
        return None
    time_s, left = source.samples.time_s, results.channels.satellite[:, 0].copy()
    chart = Chart("The scene", "What the first baseline heard, by its source.", wide=True)
    with plot(chart, "", "amplitude (dB, as recorded)") as drawn:
        for one in passes:
            heard = np.isfinite(one.phase.phase_rad[:, 0])
            left[np.searchsorted(time_s, one.phase.time_s[heard])] = 0
            drawn.dots(
                one.phase.time_s[heard],
                _decibels(one.phase.amplitude[heard, 0]),
                SERIES[one.index % 3],
                "each pass",
                2.5,
            )
        drawn.line(*envelope(time_s, _decibels(left)), PALE, "left over", linewidth=0.7, zorder=1)
        if results.channels.calibrator.any():
            drawn.line(
                *envelope(time_s, _decibels(results.channels.calibrator[:, 0] * source.samples.gain)),
                BLACK,
                "calibrator, times the gain",
                True,
            )
        for kind, colour in zip(dict.fromkeys(one.kind for one in others), cycle((PURPLE, ORANGE, SKY)), strict=False):
            spans = [
                (one.start_s, max(one.end_s, one.start_s + np.ptp(time_s) / 300)) for one in others if one.kind == kind
            ]
            drawn.bands(spans[:MOST_POINTS], colour, kind)
        if np.isfinite(usual_db := _decibels(left)).any():
            drawn.axes.set_ylim(np.nanmedian(usual_db) - 10, None)
        drawn.clock(source.setup.start_unix_s, time_s[0], time_s[-1])
    return chart
