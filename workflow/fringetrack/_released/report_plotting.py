"""Released names of `fringetrack.report.plotting`."""

import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from fringetrack.arrays import Floats
from fringetrack.report.plotting import MOST_POINTS, Chart
from fringetrack.sky.time import DAY_S, iso_utc

_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "fringetrack",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "text.parse_math": False,
}


_CLOCK_STEPS_S = np.array([1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 10800, 21600, 43200])


_DAY_STEPS = np.array([1, 2, 5, 10, 30, 90, 180, 365, 730, 1826, 3652, 18262])


# matplotlib's settings are global, and rules run in threads.
_DRAWING = threading.Lock()


class Plot:
    def __init__(self, chart: Chart, axes: Axes) -> None:
        self.chart, self.axes = chart, axes

    def name(self, label: str | None, colour: str, kind: str) -> None:
        if label and label not in (entry[0] for entry in self.chart.legend):
            self.chart.legend.append((label, colour, kind))

    def line(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, dashed: bool = False, **style: Any
    ) -> None:
        """Several lines at once if the arrays have two dimensions."""
        x, y = (
            np.column_stack([rows, np.full(len(rows), np.nan)]).ravel()
            for rows in np.broadcast_arrays(*np.atleast_2d(x, y))
        )
        self.axes.plot(x, y, color=colour, linestyle="--" if dashed else "-", **{"linewidth": 1.2, **style})
        self.name(label, colour, "dashed" if dashed else "line")

    def dots(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, size: float = 3.0, **style: Any
    ) -> None:
        """Drawn as one path of round-ended specks, which is a tenth of the size of markers."""
        known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        known = known[:: len(known) // MOST_POINTS + 1]
        # Out of order, because matplotlib rebuilds a long sorted line and simplifies its specks away.
        known = np.roll(known, 1)
        gap = np.full(len(known), np.nan)
        x, y = (np.column_stack([values[known], values[known], gap]).ravel() for values in (x, y))
        (line,) = self.axes.plot(x, y, color=colour, linewidth=size, solid_capstyle="round", snap=False, **style)
        line.get_path().should_simplify = False
        self.name(label, colour, "dot")

    def tag(self, x: float, y: float, number: int, colour: str, **style: Any) -> None:
        box = {"fc": "white", "ec": colour, "lw": 0.6, "pad": 1}
        self.axes.text(x, y, str(number), ha="center", va="center", clip_on=True, bbox=box, **style)

    def bands(
        self, spans: list[tuple[float, float]], colour: str, label: str, height: tuple[float, float] = (0, 1)
    ) -> None:
        """Stretches of the x axis; `height` is their bottom and size as fractions of the plot."""
        if spans:
            ranges = [(start, end - start) for start, end in spans]
            alpha = 0.2 if height == (0, 1) else 0.9
            self.axes.broken_barh(
                ranges, height, transform=self.axes.get_xaxis_transform(), color=colour, alpha=alpha, linewidth=0
            )
            self.name(label, colour, "band")

    def clock(self, start_unix_s: float, first_s: float, last_s: float) -> None:
        """An x axis of seconds from a start, labelled in UTC at round times and with the date where it changes."""
        steps_s = np.r_[_CLOCK_STEPS_S, _DAY_STEPS * DAY_S]
        step_s = steps_s[
            min(np.searchsorted(steps_s, (last_s - first_s) / (9 if self.chart.wide else 4.5)), len(steps_s) - 1)
        ]
        ticks_unix_s = np.arange(np.ceil((start_unix_s + first_s) / step_s) * step_s, start_unix_s + last_s, step_s)
        stamps, labels = [iso_utc(tick) for tick in ticks_unix_s], []
        for before, stamp in zip(["", *stamps], stamps, strict=False):
            clock = stamp[11 : 19 if step_s < 60 else 16]
            labels.append(stamp[:10] if step_s >= DAY_S else clock + f"\n{stamp[:10]}" * (before[:10] != stamp[:10]))
        self.axes.set_xticks(ticks_unix_s - start_unix_s, labels)
        self.axes.set_xlim(first_s, last_s)
        self.axes.set_xlabel("UTC")


@cache
def _frame(width_in: float, height_in: float) -> tuple[Figure, Axes]:
    """Kept for the next chart of this size, since making axes and ticks costs as much as drawing them."""
    figure = Figure(figsize=(width_in, height_in))
    axes = figure.add_axes((0.72 / width_in, 0.62 / height_in, 1 - 0.98 / width_in, 1 - 0.72 / height_in))
    # Fixed places spare matplotlib from measuring every tick label.
    axes.xaxis.set_label_coords(0.5, -0.44 / (height_in - 0.72))
    axes.yaxis.set_label_coords(-0.55 / (width_in - 0.98), 0.5)
    axes.set_title("", y=1)
    return figure, axes


def _wipe(axes: Axes, x_label: str, y_label: str) -> None:
    """Undo whatever a chart may do, so that the next does not depend on it."""
    for artist in (*axes.lines, *axes.patches, *axes.collections, *axes.texts):
        artist.remove()
    axes.set_yscale("linear")
    axes.relim()
    axes.set_xlim(0, 1, auto=True)
    axes.set_ylim(0, 1, auto=True)
    for axis, label in ((axes.xaxis, x_label), (axes.yaxis, y_label)):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(ScalarFormatter())
        axis.set_label_text(label)


@cache
def _all_settings() -> dict[Any, Any]:
    return {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"} | _STYLE


def _data_uri(svg: str) -> str:
    """With coordinates cut to two decimals."""
    text = re.sub(r"(?<=\.\d\d)\d+(?= )", "", " ".join(svg[svg.index("<svg") :].split()))
    text = re.sub(r"font-family: [^;\"]*", "font-family: sans-serif", text).replace('"', "'")
    for character in "%#&<>":
        text = text.replace(character, f"%{ord(character):02X}")
    return f"data:image/svg+xml,{text}"


@contextmanager
def plot(chart: Chart, x_label: str, y_label: str, height_in: float = 3.0) -> Iterator[Plot]:
    """Draw inside the block; afterwards the chart holds the picture."""
    with _DRAWING, matplotlib.rc_context({"backend": "svg", **_all_settings()}):
        figure, axes = _frame(9.6 if chart.wide else 4.7, height_in)
        _wipe(axes, x_label, y_label)
        yield Plot(chart, axes)
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None, "Format": None, "Type": None})
    chart.uri = _data_uri(svg.getvalue())
