"""A pass's frequency against time, with the fit and what it leaves."""

import numpy as np

from fringetrack.report.plotting import BLACK, BLUE, GREEN, VERMILION, Chart, plot
from fringetrack.report.results import PassResults
from fringetrack.sky.setup import Setup


def doppler_charts(setup: Setup, one: PassResults) -> list[Chart]:
    if (spectrum := one.phase.spectrum) is None:
        return []
    time_s, left_hz, charts = one.phase.time_s, one._doppler_residual_hz, [Chart("Doppler curve")]
    with plot(charts[0], "", f"kHz from {spectrum.nominal_hz / 1e6:.4f} MHz") as drawn:
        drawn.dots(time_s, spectrum.shift_hz / 1e3, BLUE, "measured", 3 if len(time_s) > 50 else 5)
        if left_hz is not None:
            label = (one.match.elements.name or "the catalogue's orbit") if one.match else "best orbit"
            drawn.line(time_s, (spectrum.shift_hz - left_hz) / 1e3, GREEN if one.match else VERMILION, label)
        drawn.clock(setup.start_unix_s, time_s[0] - 1, time_s[-1] + 1)
    if left_hz is not None:
        caption = (
            f"RMS {np.sqrt(np.nanmean(left_hz**2)):.3g} Hz, with the "
            f"carrier's drift fitted. Small residuals do not make a track right."
        )
        charts.append(Chart("Frequency residuals", caption))
        with plot(charts[1], "", "measured − fitted (Hz)") as drawn:
            drawn.dots(time_s, left_hz, BLUE, size=3 if len(time_s) > 50 else 5)
            drawn.axes.axhline(0, color=BLACK, linewidth=0.6)
            drawn.clock(setup.start_unix_s, time_s[0] - 1, time_s[-1] + 1)
    return charts
