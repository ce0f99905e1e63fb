"""Charts, drawn by matplotlib without pyplot. On a page the legend is HTML, which wraps on a phone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon

from fringetrack.arrays import Floats
from fringetrack.report._charts.frames import data_uri, fix_ticks, house_style, new_axes
from fringetrack.sky.time import DAY_S, iso_utc

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
BLACK, GREY, PALE = "#111111", "#777777", "#c8c8c8"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
MOST_POINTS = 1400
_CLOCK_STEPS_S = np.array([1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 10800, 21600, 43200])
_DAY_STEPS = np.array([1, 2, 5, 10, 30, 90, 180, 365, 730, 1826, 3652, 18262])


@dataclass
class Chart:
    """`legend` holds (label, colour, kind), where the kind is line, dashed, dot or band. `uri` is its picture."""

    title: str
    caption: str = ""
    wide: bool = False
    legend: list[tuple[str, str, str]] = field(default_factory=list)
    uri: str = ""

    @cached_property
    def figure(self) -> Figure:
        """This chart's own, with its title and legend, to restyle and save."""
        drawn: Plot = vars(self)["_plot"]
        styles: dict[str, Any] = {"line": {}, "dashed": {"linestyle": "--"}, "dot": {"linestyle": "", "marker": "o"}}
        with house_style():
            for line in drawn._specks:
                x, y = np.asarray(line.get_xydata())[::3].T
                line.set(data=(x, y), markersize=line.get_linewidth(), markeredgewidth=0, **styles["dot"])
            keys = [
                Patch(color=colour, alpha=0.4) if kind == "band" else Line2D([], [], color=colour, **styles[kind])
                for _, colour, kind in self.legend
            ]
            figure, columns = drawn.axes.get_figure(root=True), 4 if self.wide else 2
            assert figure is not None
            drawn.axes.set_title(self.title)
            if keys:
                labels = [label for label, *_ in self.legend]
                figure.legend(keys, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
            figure.set(
                figheight=figure.get_figheight() + 0.3 + 0.2 * -(-len(keys) // columns), layout_engine="constrained"
            )
        return figure

    def _repr_html_(self) -> str:
        """In a notebook."""
        marks = {"line": "━", "dashed": "╍", "dot": "●", "band": "▇"}
        legend = " ".join(
            f'<span style="color:{colour}">{marks[kind]}</span> {escape(label)}' for label, colour, kind in self.legend
        )
        return (
            f"<figure><b>{escape(self.title)}</b><br><img "
            f'src="{self.uri}"><br>{legend}<br>{escape(self.caption)}</figure>'
        )


class Plot:
    """Marks that also enter the chart's legend. Anything else is done on `axes`."""

    def __init__(self, chart: Chart, axes: Axes) -> None:
        self.chart, self.axes, self._specks = chart, axes, list[Line2D]()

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
        self.axes.plot(x, y, color=colour, label=label, linestyle="--" if dashed else "-", **style)
        self.name(label, colour, "dashed" if dashed else "line")

    def dots(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, size: float = 3.0, **style: Any
    ) -> None:
        """Drawn as one path of round-ended specks, which is a quarter of the size of markers."""
        known = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
        # Out of order, because matplotlib rebuilds a long sorted line and simplifies its specks away.
        known = np.roll(known[:: len(known) // MOST_POINTS + 1], 1)
        gap = np.full(len(known), np.nan)
        x, y = (np.column_stack([values[known], values[known], gap]).ravel() for values in (x, y))
        (line,) = self.axes.plot(
            x, y, color=colour, label=label, linewidth=size, solid_capstyle="round", snap=False, **style
        )
        line.get_path().should_simplify = False
        self._specks.append(line)
        self.name(label, colour, "dot")

    def area(self, x: Floats, y: Floats, colour: str, label: str | None = None) -> None:
        """Inside an outline. It does not widen the limits."""
        self.axes.add_artist(Polygon(np.column_stack([x, y]), color=colour, alpha=0.25, linewidth=0, label=label))
        self.name(label, colour, "band")

    def tag(self, x: float, y: float, number: int | str, colour: str | None, **style: Any) -> None:
        """In a box of this colour, or bare."""
        box = {"fc": "white", "ec": colour, "lw": 0.6, "pad": 1} if colour else None
        self.axes.text(x, y, str(number), ha="center", va="center", clip_on=True, bbox=box, **style)

    def arrow(self, x: Floats, y: Floats, colour: str) -> None:
        """A head at the second point, pointing away from the first. The limits must have been set."""
        if np.isfinite(x + y).all():
            right, up = np.diff(self.axes.transData.transform(np.column_stack([x, y])), axis=0)[0]
            corners = np.exp(1j * np.arctan2(up, right)) * np.array([0, -1 + 0.37j, -1 - 0.37j, 0])
            head = np.column_stack([corners.real, corners.imag])
            self.axes.plot(x[1:], y[1:], color=colour, marker=head, markersize=14, markeredgewidth=0)

    def bands(
        self, spans: Sequence[tuple[float, float]], colour: str, label: str, height: tuple[float, float] = (0, 1)
    ) -> None:
        """Stretches of the x axis; `height` is their bottom and size as fractions of the plot."""
        if spans:
            ranges, alpha = [(start, end - start) for start, end in spans], 0.2 if height == (0, 1) else 0.9
            transform = self.axes.get_xaxis_transform()
            self.axes.broken_barh(ranges, height, transform=transform, color=colour, alpha=alpha, linewidth=0)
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
        fix_ticks(self.axes.xaxis, ticks_unix_s - start_unix_s, labels)
        self.axes.set_xlim(first_s, last_s)
        self.axes.set_xlabel("UTC")


@contextmanager
def plot(chart: Chart, x_label: str, y_label: str, height_in: float = 3.0) -> Iterator[Plot]:
    """Draw inside the block; afterwards the chart holds the picture and the figure."""
    with house_style():
        drawn = vars(chart)["_plot"] = Plot(chart, new_axes(9.6 if chart.wide else 4.7, height_in, x_label, y_label))
        yield drawn
        chart.uri = data_uri(drawn.axes)


def envelope(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A long series cut to the lowest and highest value of each short run, so that no spike is lost."""
    if len(time_s) <= MOST_POINTS:
        return time_s, values
    starts = np.arange(0, len(time_s), 2 * len(time_s) // MOST_POINTS)
    return np.repeat(time_s[starts], 2), np.column_stack(
        [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    ).ravel()
