"""check.html: the findings, and the fit before and after the likeliest is put right."""

from typing import Any

import numpy as np

from fringetrack._diagnosis.calibrator import CalibratorFringe
from fringetrack._diagnosis.check import Diagnosis, Sample
from fringetrack._diagnosis.mistakes import Mistake
from fringetrack.report._pages.rendering import render
from fringetrack.report.plotting import BLACK, BLUE, VERMILION, Chart, plot

MOST_DRAWN = 4


def _calibrator_chart(sample: Sample, mistake: Mistake) -> Chart | None:
    if not (fringe := CalibratorFringe(sample.source)).usable:
        return None
    curves, chart = (
        fringe.fitted(fringe.phases_rad([Mistake(), mistake]))[0],
        Chart(f"The calibrator in {sample.label}"),
    )
    with plot(chart, "minutes from the start", "COS on the first baseline") as drawn:
        drawn.dots(fringe.time_s / 60, fringe.data[:, 0].real, BLACK, "measured", 4)
        drawn.line(fringe.time_s / 60, curves[0, :, 0].real, VERMILION, "best fit as configured", True)
        if mistake.cause != "none":
            drawn.line(fringe.time_s / 60, curves[1, :, 0].real, BLUE, "once put right")
    return chart


def _satellite_charts(sample: Sample, mistake: Mistake) -> list[Chart]:
    """Each named pass against the catalogue's track, at the stamps as configured and as mended."""
    charts = []
    for one, identity in zip(sample.phases.passes, sample.identities, strict=True):
        if identity and one.turns and (match := identity.match):
            predicted_rad = match.predicted_enu @ sample.phases.of(one).setup.wave_vectors_rad.T
            stated_s = one.time_s / mistake.step_factor - mistake.clock_s * (abs(mistake.clock_s) < 1800)
            stated_rad = (
                np.interp(stated_s, one.time_s, predicted_rad[:, 0], left=np.nan, right=np.nan)
                / mistake.scale
                * (-1) ** mistake.conjugate
            )
            charts.append(
                Chart(
                    f"{match.elements.name or match.elements.norad_id} in {sample.label}", "Measured minus predicted."
                )
            )
            with plot(charts[-1], "seconds from the peak", "phase on the first baseline (turns)") as drawn:
                curves = [(predicted_rad[:, 0], BLUE, "as configured" if mistake.cause == "none" else "once put right")]
                curves += [(stated_rad, VERMILION, "as configured")] * bool(
                    np.nanmax(np.abs(stated_rad - predicted_rad[:, 0]), initial=0) > 0
                )
                for model_rad, colour, label in curves:
                    if np.isfinite(turns := (one.phase_rad[:, 0] - model_rad) / (2 * np.pi)).any():
                        drawn.dots(one.time_s - one.peak_s, turns - np.round(np.nanmedian(turns)), colour, label)
    return charts


def check_page(diagnosis: Diagnosis, record: dict[str, Any]) -> str:
    mistake = diagnosis.likeliest
    charts = [chart for one in diagnosis.before[:MOST_DRAWN] if (chart := _calibrator_chart(one, mistake))]
    charts += [chart for one in diagnosis.after for chart in _satellite_charts(one, mistake)][:MOST_DRAWN]
    rows = [
        (
            before.label,
            *(
                ", ".join(m.elements.name or str(m.elements.norad_id) for m in one.matches) or "–"
                for one in (before, after)
            ),
        )
        for before, after in zip(diagnosis.before, diagnosis.after, strict=False)
    ]
    return render("check.html", record=record, charts=charts, rows=rows)
