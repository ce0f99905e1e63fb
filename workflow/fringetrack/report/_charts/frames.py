"""A figure's style and margins, and its SVG: the same bytes each time."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fringetrack",
    "font.size": 9.5,
    "lines.linewidth": 1.2,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
}
LEFT_IN, RIGHT_IN, BOTTOM_IN, TOP_IN = 0.8, 0.38, 0.62, 0.18
# matplotlib's settings are global, and rules run in threads.
_DRAWING = threading.RLock()


@cache
def _settings() -> dict[Any, Any]:
    return {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"} | STYLE


@contextmanager
def house_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says."""
    with _DRAWING:
        own = {key: value for key, value in _settings().items() if dict.get(matplotlib.rcParams, key) != value}
        before = {key: matplotlib.rcParams[key] for key in own}
        matplotlib.rcParams.update(own)
        try:
            yield
        finally:
            matplotlib.rcParams.update(before)


def new_axes(width_in: float, height_in: float, x_label: str, y_label: str) -> Axes:
    """With fixed margins, since a layout engine would draw everything twice."""
    figure = Figure(figsize=(width_in, height_in))
    figure.subplots_adjust(LEFT_IN / width_in, BOTTOM_IN / height_in, 1 - RIGHT_IN / width_in, 1 - TOP_IN / height_in)
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    # Fixed places spare matplotlib from measuring every tick's label.
    axes.xaxis.set_label_coords(0.5, -0.44 / (height_in - BOTTOM_IN - TOP_IN))
    axes.yaxis.set_label_coords(-0.62 / (width_in - LEFT_IN - RIGHT_IN), 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes


def data_uri(axes: Axes) -> str:
    """With paths cut to a tenth of a point, and the reader's own sans-serif."""
    figure, svg = axes.get_figure(root=True), io.StringIO()
    assert figure is not None
    dpi = figure.dpi
    FigureCanvasSVG(figure).print_svg(svg, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    figure.dpi = dpi
    text = svg.getvalue()
    text = re.sub(r"(?<=\.\d)\d+(?= \n| [-\d.]+ \n)", "", text[text.index("<svg") :])
    text = re.sub(r"font-family: [^;\"]*", "font-family: sans-serif", " ".join(text.split()))
    text = text.replace("'", "&apos;").replace('"', "'")
    for character in "%#&<>":
        text = text.replace(character, f"%{ord(character):02X}")
    return f"data:image/svg+xml,{text}"
