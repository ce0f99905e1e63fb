"""calibration.html: the fitted baselines, and the residuals before and after."""

from typing import Any

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.calibration.baseline import Calibration
from fringetrack.report._pages.rendering import render
from fringetrack.report.plotting import SERIES, Chart, plot


def _residual_chart(title: str, parts: list[tuple[str, Floats, Floats]]) -> Chart:
    rms_deg = np.degrees(np.sqrt(np.mean(np.concatenate([part[2] for part in parts]) ** 2)))
    chart = Chart(title, f"RMS {rms_deg:.2g}°.")
    with plot(chart, "minutes from each recording's start", "phase residual (°)") as drawn:
        for k, colour in enumerate(SERIES):
            if own := parts[k :: len(SERIES)]:
                time_s, residual_rad = (np.concatenate([part[j] for part in own]) for j in (1, 2))
                label = ", ".join(part[0] for part in own[:3]) + "…" * (len(own) > 3)
                drawn.dots(time_s / 60, np.degrees(residual_rad), colour, label, 2.2)
    return chart


def calibration_page(calibration: Calibration, record: dict[str, Any], instrument_block: str) -> str:
    charts = []
    for b, fit in enumerate(calibration.baselines):
        for when in ("before", "after"):
            parts = [
                (t.label, t.time_s, getattr(t, f"{when}_rad")) for t in calibration.tracks if t.baseline == fit.name
            ]
            charts += [_residual_chart(f"Calibrators on {fit.name}, {when}", parts)] if parts else []
        for when in ("before", "after"):
            parts = [(use.label, use.time_s[b], getattr(use, f"{when}_rad")[b]) for use in calibration.satellites]
            charts += [_residual_chart(f"Satellites on {fit.name}, {when}", parts)] if parts else []
    return render("calibration.html", record=record, charts=charts, instrument_block=instrument_block)
