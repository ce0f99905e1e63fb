"""A figure's style and margins, and its SVG: the same bytes each time."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from html import escape
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from fringetrack.arrays import Floats

STYLE: dict[str, Any] = {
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
X_LABEL_IN, Y_LABEL_IN, TICK_PT = 0.44, 0.62, 3.5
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
    axes.xaxis.set_label_coords(0.5, -X_LABEL_IN / (height_in - BOTTOM_IN - TOP_IN))
    axes.yaxis.set_label_coords(-Y_LABEL_IN / (width_in - LEFT_IN - RIGHT_IN), 0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return axes


def _scales(axes: Axes, height_pt: float) -> str:
    """Both axes' ticks and labels as SVG. matplotlib's own tick objects would take half of a chart's time."""
    (left, bottom), (right, top) = axes.bbox.get_points() * [1, -1] + [0, height_pt]
    size, marks, texts = STYLE["font.size"], [], []
    for along_y, axis in enumerate((axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks, formatter = np.asarray(axis.get_majorticklocs(), float), axis.get_major_formatter()
        labels, slack = formatter.format_ticks(list(ticks)), 1e-9 * (high - low)
        places = axes.transData.transform(np.column_stack([ticks, ticks]))[:, along_y]
        for tick, place, label in zip(ticks, places, labels, strict=True):
            if low - slack <= tick <= high + slack and along_y:
                marks.append(f"M{left:.1f} {height_pt - place:.1f}h-{TICK_PT}")
                texts.append((left - 2 * TICK_PT, height_pt - place + size / 3, "end", label))
            elif low - slack <= tick <= high + slack:
                marks.append(f"M{place:.1f} {bottom:.1f}v{TICK_PT}")
                rows = enumerate(label.split("\n"))
                texts += [(place, bottom + 2 * TICK_PT + size * (0.8 + 1.15 * k), "middle", row) for k, row in rows]
        texts.append(
            (left, top - 2, "start", formatter.get_offset())
            if along_y
            else (right, height_pt - 4, "end", formatter.get_offset())
        )
    texts.append(((left + right) / 2, bottom + 72 * X_LABEL_IN + 0.8 * size, "middle", axes.get_xlabel()))
    words = "".join(
        f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{at}">{escape(text)}</text>' for x, y, at, text in texts if text
    )
    turned = f'transform="translate({left - 72 * Y_LABEL_IN - 2:.1f} {(top + bottom) / 2:.1f}) rotate(-90)"'
    return (
        f'<path d="{"".join(marks)}" stroke="black" stroke-width="0.8"/><g font-size="{size}" font-family="sans-serif">'
        f'{words}<text {turned} text-anchor="middle">{escape(axes.get_ylabel())}</text></g>'
    )


def data_uri(axes: Axes) -> str:
    """With paths cut to a tenth of a point, and the reader's own sans-serif."""
    figure, svg = axes.get_figure(root=True), io.StringIO()
    assert figure is not None
    dpi = figure.dpi
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_visible(False)
    FigureCanvasSVG(figure).print_svg(svg, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    text = svg.getvalue().replace(
        "</svg>", f"{_scales(axes, figure.get_figheight() * 72) if axes.axison else ''}</svg>"
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_visible(True)
    figure.dpi = dpi
    text = re.sub(r"(?<=\.\d)\d+(?= \n| [-\d.]+ \n)", "", text[text.index("<svg") :])
    text = re.sub(r"font-family: [^;\"]*", "font-family: sans-serif", " ".join(text.split()))
    text = text.replace("'", "&apos;").replace('"', "'")
    for character in "%#&<>":
        text = text.replace(character, f"%{ord(character):02X}")
    return f"data:image/svg+xml,{text}"


def fix_ticks(axis: Axis, ticks: Floats, labels: list[str]) -> None:
    """As `set_ticks`, which would make a tick object for each."""
    axis.set_major_locator(FixedLocator(list(ticks)))
    axis.set_major_formatter(FixedFormatter(labels))
