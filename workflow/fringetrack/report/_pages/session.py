"""report.html: one session on one self-contained page."""

import json
import shlex
from functools import partial
from typing import Any

import numpy as np

from fringetrack.report._charts import passes as pass_charts
from fringetrack.report._charts import sky as sky_charts
from fringetrack.report._charts.doppler import doppler_charts
from fringetrack.report._charts.recording import channels_chart, ellipse_chart
from fringetrack.report._charts.scene import scene_chart
from fringetrack.report._charts.whole_sky import shares_chart, sharing_passes, waterfall_chart, whole_sky_chart
from fringetrack.report._pages.rendering import render
from fringetrack.report.exports import tdm_name
from fringetrack.report.plotting import Chart
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.store.hdf5 import Provenance, package_versions

MOST_PASSES_DRAWN, MOST_PASSES_DETAILED = 20, 40
# What a browser on a phone, or an email, takes at once.
MOST_PAGE_BYTES = 1_950_000
LEGEND_BYTES = 1200


def _present(*charts: Chart | None) -> list[Chart]:
    return [chart for chart in charts if chart]


def _main_charts(results: SessionResults, one: PassResults) -> list[Chart]:
    """The few that a newcomer needs."""
    setup = results.phases.of(one.phase).setup
    if not one.phase.turns:
        return _present(*doppler_charts(setup, one), whole_sky_chart(one))
    on_sky = sky_charts.orbits_chart(setup, one) if (setup.beam_fwhm_rad or np.pi) < 1 else whole_sky_chart(one)
    signal = shares_chart(results, one) or pass_charts.amplitude_chart(setup, one)
    return _present(on_sky, signal, pass_charts.residual_chart(setup, one))


def _other_charts(results: SessionResults, one: PassResults) -> list[Chart]:
    """These are folded away."""
    setup, time_s = results.phases.of(one.phase).setup, one.phase.time_s
    if not one.phase.turns:
        return []
    margin_s, own_channel = np.ptp(time_s) / 10, results.source.phase_only or one.phase.spectrum is not None
    return _present(
        pass_charts.amplitude_chart(setup, one) if sharing_passes(results, one) else None,
        None if own_channel else channels_chart(results, 0, (time_s[0] - margin_s, time_s[-1] + margin_s)),
        pass_charts.phase_chart(setup, one),
        sky_charts.fragments_chart(setup, one),
        pass_charts.convergence_chart(one),
        *doppler_charts(setup, one),
    )


def _ellipse_charts(results: SessionResults) -> list[Chart]:
    return _present(*(ellipse_chart(results, b) for b in range(len(results.phases.receivers))))


def _recording_charts(results: SessionResults) -> list[Chart]:
    if not results.phases.receivers or (results.source.emissions and results.phases.setup.source is None):
        return []
    return _present(scene_chart(results), *(channels_chart(results, b) for b in range(len(results.phases.receivers))))


def all_charts(results: SessionResults) -> list[Chart]:
    of_passes = (
        chart for one in results.passes for draw in (_main_charts, _other_charts) for chart in draw(results, one)
    )
    return _present(waterfall_chart(results), *of_passes, *_recording_charts(results), *_ellipse_charts(results))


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
    """The clearest passes are drawn, as far as there is room: first their main charts, and then the others."""
    ranked = sorted(results.passes, key=lambda one: (one.match is None, np.nanmin(one.phase.sigma_rad, initial=np.inf)))
    page = partial(
        render,
        "session.html",
        waterfall=_present(waterfall_chart(results)),
        recording_charts=_recording_charts(results),
        ellipse_charts=_ellipse_charts(results),
        tdm_name=tdm_name,
        **_shared(summary, history),
    )
    drawn = {one.index: (list[Chart](), list[Chart]()) for one in ranked[:MOST_PASSES_DRAWN]}
    tabled = {one.index for one in ranked[:MOST_PASSES_DETAILED]}
    room = MOST_PAGE_BYTES - len(page(pass_charts=drawn, tabled=tabled).encode("utf-8", "backslashreplace"))
    for part, draw in enumerate((_main_charts, _other_charts)):
        for one in ranked[:MOST_PASSES_DRAWN]:
            charts = draw(results, one) if room > 0 else []
            room -= sum(len(chart.uri.encode()) + LEGEND_BYTES for chart in charts)
            drawn[one.index][part].extend(charts if room > 0 else ())
    return page(pass_charts=drawn, tabled=tabled)
