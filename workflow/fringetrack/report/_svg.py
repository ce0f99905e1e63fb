"""Charts drawn straight to SVG, the same bytes each time. A session has a dozen, and a plotting library would take
longer over them than the whole reduction does."""

import base64
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.report.plotting import BLACK, MOST_POINTS, Chart
from fringetrack.sky.time import DAY_S, iso_utc

POINTS_PER_INCH = 72
LEFT, RIGHT, TOP, BOTTOM = 52, 19, 7, 45
CLOCK_STEPS_S = np.r_[1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200, 10800, 21600, 43200]
DAY_STEPS = np.r_[1, 2, 5, 10, 30, 90, 180, 365, 730, 1826, 3652, 18262]

Limits = tuple[float, float]
Ticks = list[tuple[float, str]]


def round_ticks(low: float, high: float, whole: bool = False) -> Ticks:
    steps = np.array([1, 2, 5, 10]) * 10.0 ** np.floor(np.log10((high - low) / 5))
    step = max(steps[np.searchsorted(steps, (high - low) / 5.01)], whole)
    values, places = (
        np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0,
        max(-int(np.floor(np.log10(step))), 0),
    )
    return [
        (value, (f"{value:.{places}f}" if places < 7 and abs(value) < 1e7 else f"{value:.3g}").replace("-", "−"))
        for value in values
    ]


def _png(shade: Ints) -> str:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header, rows = struct.pack(">IIBBBBB", *shade.shape[::-1], 8, 0, 0, 0, 0), np.pad(shade, ((0, 0), (1, 0))).tobytes()
    return base64.b64encode(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")
    ).decode()


class Canvas:
    """Marks are kept in the data's units until the limits are known. Limits and ticks that are left None are chosen."""

    def __init__(self, chart: Chart, x_label: str, y_label: str, height_in: float) -> None:
        self.chart, self.labels = chart, [x_label, y_label]
        self.size = round(POINTS_PER_INCH * (9.6 if chart.wide else 4.7)), round(POINTS_PER_INCH * height_in)
        self.limits: list[Limits | None] = [None, None]
        self.ticks: list[Ticks | None] = [None, None]
        self.y_scale: Callable[[Floats], Floats] = np.asarray
        self.framed, self._marks = True, list[Callable[[], str]]()
        self._seen: tuple[list[Floats], list[Floats]] = [], []

    def name(self, label: str | None, colour: str, kind: str) -> None:
        if label and label not in (entry[0] for entry in self.chart.legend):
            self.chart.legend.append((label, colour, kind))

    def _place(self, x: Floats, y: Floats, fraction: bool = False) -> tuple[Floats, Floats]:
        """In points. With `fraction`, y runs from 0 to 1 up the plot."""
        (left, right), (low, high) = self._box
        across = (np.asarray(x, float) - left) / (right - left)
        scaled = self.y_scale(np.array([low, high]))
        up = (
            np.asarray(y, float)
            if fraction
            else (self.y_scale(np.asarray(y, float)) - scaled[0]) / (scaled[1] - scaled[0])
        )
        return LEFT + across.clip(-9, 9) * (self.size[0] - LEFT - RIGHT), TOP + (1 - up.clip(-9, 9)) * (
            self.size[1] - TOP - BOTTOM
        )

    def _path(self, x: Floats, y: Floats, specks: bool = False, fraction: bool = False) -> str:
        x, y = self._place(x, y, fraction)
        known = np.isfinite(x + y)
        point = "%.1f %.1f" + "h0" * specks
        moves = np.where(specks | ~np.r_[False, known[:-1]], f"M{point}", f"L{point}")[known]
        return "".join(moves.tolist()) % tuple(np.column_stack([x, y])[known].ravel().tolist())

    def _include(self, x: Floats, y: Floats) -> None:
        known = np.isfinite(x + y)
        self._seen[0].append(x[known])
        self._seen[1].append(y[known])

    def line(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, dashed: bool = False, width: float = 1.2
    ) -> None:
        """Several lines at once if the arrays have two dimensions."""
        x, y = (
            np.column_stack([rows, np.full(len(rows), np.nan)]).ravel()
            for rows in np.broadcast_arrays(*np.atleast_2d(x, y))
        )
        self._include(x, y)
        style = f"stroke='{colour}' stroke-width='{width}'" + " stroke-dasharray='4 3'" * dashed
        self._marks.append(lambda: f"<path d='{self._path(x, y)}' {style}/>")
        self.name(label, colour, "dashed" if dashed else "line")

    def dots(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, size: float = 3.0, fraction: bool = False
    ) -> None:
        known = np.flatnonzero(np.isfinite(x + y))
        x, y = (values[known[:: len(known) // MOST_POINTS + 1]] for values in (x, y))
        if not fraction:
            self._include(x, y)
        style = f"stroke='{colour}' stroke-width='{size}' stroke-linecap='round'"
        self._marks.append(lambda: f"<path d='{self._path(x, y, True, fraction)}' {style}/>")
        self.name(label, colour, "dot")

    def area(
        self, x: Floats, y: Floats, colour: str, label: str | None = None, opacity: float = 0.25, fraction: bool = False
    ) -> None:
        self._marks.append(
            lambda: f"<path d='{self._path(x, y, False, fraction)}' fill='{colour}' opacity='{opacity}'/>"
        )
        self.name(label, colour, "band")

    def bands(
        self, spans: Sequence[tuple[float, float]], colour: str, label: str | None, height: Limits = (0, 1)
    ) -> None:
        """Stretches of the x axis; `height` is their bottom and size as fractions of the plot."""
        if spans:
            x = np.array([[start, start, end, end, np.nan] for start, end in spans]).ravel()
            y = np.tile([height[0], sum(height), sum(height), height[0], np.nan], len(spans))
            self.area(x, y, colour, label, 0.2 if height == (0, 1) else 0.9, fraction=True)

    def rule(self, y: float) -> None:
        self._marks.append(
            lambda: (
                f"<path d='{self._path(np.array(self._box[0]), np.full(2, y))}' stroke='{BLACK}' stroke-width='.6'/>"
            )
        )

    def tag(self, x: float, y: float, text: object, colour: str | None, fraction: bool = False) -> None:
        """In a box of this colour, or bare."""

        def mark() -> str:
            (a, b), half = self._place(np.array(x), np.array(y), fraction), 2 + 3 * len(str(text))
            box = (
                f"<rect x='{a - half:.1f}' y='{b - 6:.1f}' width='{2 * half}' height='12' fill='white' "
                f"stroke='{colour}' stroke-width='.6'/>"
            )
            return box * bool(colour) + self._text(float(a), float(b) + 3.3, str(text))

        self._marks.append(mark)

    def arrow(self, x: Floats, y: Floats, colour: str) -> None:
        """A head at the second point, pointing away from the first."""

        def mark() -> str:
            a, b = self._place(x, y)
            corners = a[1] + 1j * b[1] - np.exp(1j * np.angle(np.diff(a + 1j * b))) * np.array([0, 7 + 2.6j, 7 - 2.6j])
            return f"<path d='M{'L'.join(f'{c.real:.1f} {c.imag:.1f}' for c in corners)}' fill='{colour}'/>"

        self._marks += [mark] * bool(np.isfinite(x + y).all())

    def picture(self, shade: Ints, x: Floats, y: Floats) -> None:
        """Grey levels (rows from the top, columns) between two corners."""

        def mark() -> str:
            a, b = self._place(x, y)
            box = f"x='{a[0]:.1f}' y='{b[1]:.1f}' width='{a[1] - a[0]:.1f}' height='{b[0] - b[1]:.1f}'"
            return f"<image {box} preserveAspectRatio='none' href='data:image/png;base64,{_png(shade)}'/>"

        self._marks.append(mark)

    def clock(self, start_unix_s: float, first_s: float, last_s: float) -> None:
        """An x axis of seconds from a start, labelled in UTC at round times and with the date where it changes."""
        steps_s = np.r_[CLOCK_STEPS_S, DAY_STEPS * DAY_S]
        step_s = steps_s[
            min(np.searchsorted(steps_s, (last_s - first_s) / (9 if self.chart.wide else 4.5)), len(steps_s) - 1)
        ]
        ticks, before = [], ""
        for unix_s in np.arange(np.ceil((start_unix_s + first_s) / step_s) * step_s, start_unix_s + last_s, step_s):
            stamp = iso_utc(unix_s)
            clock = stamp[11 : 19 if step_s < 60 else 16] + f"\n{stamp[:10]}" * (before != stamp[:10])
            ticks.append((unix_s - start_unix_s, stamp[:10] if step_s >= DAY_S else clock))
            before = stamp[:10]
        self.limits[0], self.ticks[0], self.labels[0] = (first_s, last_s), ticks, "UTC"

    @staticmethod
    def _text(x: float, y: float, text: str, more: str = "text-anchor='middle'") -> str:
        lines = enumerate(text.split("\n"))
        return "".join(
            f"<text x='{x:.1f}' y='{y + 11 * k:.1f}' {more} fill='{BLACK}'>{escape(line)}</text>" for k, line in lines
        )

    def _fitted(self, axis: int) -> Limits:
        values = np.concatenate([np.zeros(0), *self._seen[axis]])
        low, high = self.limits[axis] or ((values.min(), values.max()) if len(values) else (0.0, 1.0))
        margin = (
            0.05 * (high - low) * (self.limits[axis] is None)
            if high - low > 1e-9 * abs(high)
            else 0.05 * abs(high) or 0.5
        )
        return low - margin, high + margin

    def _axes(self) -> str:
        (width, height), foot = self.size, self.size[1] - BOTTOM
        strokes, texts = (
            [f"M{LEFT} {TOP}V{foot}H{width - RIGHT}"],
            [self._text((LEFT + width - RIGHT) / 2, height - 5, self.labels[0])],
        )
        texts.append(self._text(-(TOP + foot) / 2, 11, self.labels[1], "text-anchor='middle' transform='rotate(-90)'"))
        for axis, (low, high) in enumerate(self._box):
            for value, text in round_ticks(low, high) if self.ticks[axis] is None else self.ticks[axis] or ():
                at = float(self._place(np.array(value), np.array(value))[axis])
                strokes.append(f"M{LEFT} {at:.1f}h-3.5" if axis else f"M{at:.1f} {foot}v3.5")
                texts.append(
                    self._text(LEFT - 6, at + 3.3, text, "text-anchor='end'")
                    if axis
                    else self._text(at, foot + 15, text)
                )
        return f"<path d='{''.join(strokes)}' stroke='{BLACK}' stroke-width='.8'/>{''.join(texts)}"

    def svg(self) -> str:
        self._box, (width, height) = (self._fitted(0), self._fitted(1)), self.size
        inner = f"<rect x='{LEFT}' y='{TOP}' width='{width - LEFT - RIGHT}' height='{height - TOP - BOTTOM}'/>"
        marks = "".join(mark() for mark in self._marks)
        return (
            f"<svg xmlns='http://www.w3.org/2000/svg' width='{width}pt' height='{height}pt' viewBox='0 0 "
            f"{width} {height}' "
            "font-family='sans-serif' font-size='9.5' fill='none' stroke-linejoin='round'>"
            f"<rect width='{width}' height='{height}' fill='white'/>"
            + (
                f"<clipPath id='c'>{inner}</clipPath><g clip-path='url(#c)'>{marks}</g>{self._axes()}"
                if self.framed
                else marks
            )
            + "</svg>"
        )


@contextmanager
def drawing(chart: Chart, x_label: str, y_label: str, height_in: float = 3.0) -> Iterator[Canvas]:
    """Draw inside the block; afterwards the chart holds the picture."""
    yield (canvas := Canvas(chart, x_label, y_label, height_in))
    text = canvas.svg()
    for character in '%#&<>"':
        text = text.replace(character, f"%{ord(character):02X}")
    chart.uri = f"data:image/svg+xml,{text}"
