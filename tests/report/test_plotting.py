import re
from urllib.parse import unquote

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from fringetrack import open_results
from fringetrack.report._pages import session as pages
from fringetrack.report.plotting import BLUE, Chart, plot
from fringetrack.store.hdf5 import read_provenance


def dotted(count):
    with plot(chart := Chart("dots"), "x", "y") as drawn:
        drawn.dots(np.arange(float(count)), np.sin(np.arange(count)), BLUE)
    return unquote(chart.uri)


@pytest.mark.parametrize("count", [50, 1000])
def test_every_dot_is_drawn(count):
    assert len(set(re.findall(r"M ([\d. ]+) L \1", dotted(count)))) == count


def test_a_chart_does_not_depend_on_the_one_before():
    first = dotted(50)
    with plot(Chart("other"), "", "level") as drawn:
        drawn.line(np.arange(9.0), 10.0 ** np.arange(9), BLUE)
        drawn.bands([(1, 2)], BLUE, "band")
        drawn.tag(1, 1, 7, BLUE)
        drawn.axes.set_yscale("symlog")
        drawn.clock(0, 0, 8)
    assert dotted(50) == first


def test_a_users_own_style_neither_changes_a_chart_nor_is_changed():
    first = dotted(50)
    with matplotlib.rc_context({"font.size": 30, "axes.grid": True}):
        assert dotted(50) == first
        assert matplotlib.rcParams["font.size"] == 30


def test_every_chart_is_a_figure_to_restyle_and_save(demo, tmp_path):
    results = open_results(demo / "results")
    charts = [*results["two-baselines"].figures, *results["sdr/three-turnstiles"].figures]
    assert len({id(chart.figure) for chart in charts}) == len(charts) > 12
    for chart in charts:
        assert isinstance(chart.figure, Figure)
        assert chart.figure.axes[0].get_title() == chart.title
        assert [text.get_text() for legend in chart.figure.legends for text in legend.get_texts()] == [
            label for label, *_ in chart.legend
        ]
    figure = next(chart.figure for chart in charts if chart.title == "Phase residuals")
    figure.axes[0].lines[0].set(color="#123456", marker="s")
    figure.savefig(tmp_path / "paper.svg")
    assert "#123456" in (tmp_path / "paper.svg").read_text()


def test_a_page_of_many_passes_keeps_within_its_size(demo, monkeypatch):
    session = open_results(demo / "results")["two-baselines"]
    history = [read_provenance(demo / "results/sessions/two-baselines/ingest.h5")]
    whole = pages.session_page(session.summary, session.details, history)
    monkeypatch.setattr(pages, "MOST_PAGE_BYTES", most := len(whole.encode()) - 5000)
    short = pages.session_page(session.summary, session.details, history)
    assert len(short.encode()) < most
    assert "Orbit solutions" in short
    assert "no room" in short
