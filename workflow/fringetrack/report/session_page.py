"""report.html: one session on one self-contained page."""

import json
import shlex
from typing import Any

import numpy as np

from fringetrack.report import pass_charts, sky_charts
from fringetrack.report._whole_sky import shares_chart, waterfall_chart, whole_sky_chart
from fringetrack.report.exports import tdm_name
from fringetrack.report.pages import render
from fringetrack.report.plotting import Chart
from fringetrack.report.recording_charts import channels_chart, ellipse_chart
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.store.hdf5 import Provenance, package_versions

# Beyond this many, a page would grow past what a browser opens at once; the tables still hold every pass.
MOST_PASSES_DRAWN = 20


def _present(*charts: Chart | None) -> list[Chart]:
    return [chart for chart in charts if chart]


def _charts(results: SessionResults, one: PassResults) -> tuple[list[Chart], list[Chart]]:
    """The few that a newcomer needs, and the rest, which are folded away."""
    setup, time_s = results.phases.of(one.phase).setup, one.phase.time_s
    margin_s, own_channel = np.ptp(time_s) / 10, results.source.phase_only or one.phase.spectrum is not None
    on_sky = sky_charts.orbits_chart(setup, one) if (setup.beam_fwhm_rad or np.pi) < 1 else whole_sky_chart(one)
    shares, amplitude = shares_chart(results, one), pass_charts.amplitude_chart(setup, one)
    first = _present(on_sky, shares or amplitude, pass_charts.residual_chart(setup, one))
    return first, _present(
        amplitude if shares else None,
        None if own_channel else channels_chart(results, 0, (time_s[0] - margin_s, time_s[-1] + margin_s)),
        pass_charts.phase_chart(setup, one),
        sky_charts.fragments_chart(setup, one),
        pass_charts.convergence_chart(one),
    )


def _recording_charts(results: SessionResults) -> list[Chart]:
    if results.source.emissions and results.phases.setup.source is None:
        return []
    return [channels_chart(results, b) for b in range(len(results.phases.receivers))]


def _all_charts(results: SessionResults) -> list[Chart]:
    of_passes = (chart for one in results.passes for part in _charts(results, one) for chart in part)
    return _present(waterfall_chart(results), *of_passes, *_recording_charts(results))


def _shared(summary: dict[str, Any], history: list[Provenance]) -> dict[str, Any]:
    return {
        "summary": summary,
        "history": history,
        "packages": json.loads(package_versions()),
        "command": f"fringetrack verify RESULTS -- {shlex.quote(summary['session'])}",
        "root": "../" * (summary["session"].count("/") + 2),
    }


def failed_page(summary: dict[str, Any], history: list[Provenance]) -> str:
    return render("failed.html", **_shared(summary, history))


def session_page(summary: dict[str, Any], results: SessionResults, history: list[Provenance]) -> str:
    baselines = range(len(results.phases.receivers))
    ranked = sorted(results.passes, key=lambda one: (one.match is None, float(np.nanmin(one.phase.sigma_rad))))
    return render(
        "session.html",
        waterfall=_present(waterfall_chart(results)),
        recording_charts=_recording_charts(results),
        ellipse_charts=[chart for b in baselines if (chart := ellipse_chart(results, b))],
        pass_charts={one.index: _charts(results, one) for one in ranked[:MOST_PASSES_DRAWN]},
        tdm_name=tdm_name,
        **_shared(summary, history),
    )
