"""report.html: one session on one self-contained page."""

import json
import shlex
from typing import Any

import numpy as np

from fringetrack.report import pass_charts, sky_charts
from fringetrack.report.exports import tdm_name
from fringetrack.report.pages import render
from fringetrack.report.plotting import Chart
from fringetrack.report.recording_charts import channels_chart, ellipse_chart
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.store.hdf5 import Provenance, package_versions

# Beyond this many, a page would grow past what a browser opens at once; the tables still hold every pass.
MOST_PASSES_DRAWN = 20


def _charts(results: SessionResults, one: PassResults) -> list[Chart]:
    setup, time_s = results.phases.setup, one.phase.time_s
    margin_s = np.ptp(time_s) / 10
    charts = [
        sky_charts.orbits_chart(setup, one),
        sky_charts.fragments_chart(setup, one),
        None
        if results.source.phase_only
        else channels_chart(results, 0, (time_s[0] - margin_s, time_s[-1] + margin_s)),
        pass_charts.amplitude_chart(setup, one),
        pass_charts.phase_chart(setup, one),
        pass_charts.residual_chart(setup, one),
        pass_charts.convergence_chart(one),
    ]
    return [chart for chart in charts if chart]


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
        recording_charts=[channels_chart(results, b) for b in baselines],
        ellipse_charts=[chart for b in baselines if (chart := ellipse_chart(results, b))],
        pass_charts={one.index: _charts(results, one) for one in ranked[:MOST_PASSES_DRAWN]},
        tdm_name=tdm_name,
        **_shared(summary, history),
    )
