import re
from urllib.parse import unquote

import numpy as np
import pytest

from fringetrack.report.plotting import BLUE, Chart, plot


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
