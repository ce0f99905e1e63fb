"""Charts and their colours. Legends are HTML, which wraps on a phone and costs nothing to draw."""

from dataclasses import dataclass, field
from html import escape

import numpy as np

from fringetrack._compat import released_names
from fringetrack.arrays import Floats

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
BLACK, GREY, PALE = "#111111", "#777777", "#c8c8c8"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY)
MOST_POINTS = 1400


@dataclass
class Chart:
    """`legend` holds (label, colour, kind), where the kind is line, dashed, dot or band."""

    title: str
    caption: str = ""
    wide: bool = False
    legend: list[tuple[str, str, str]] = field(default_factory=list)
    uri: str = ""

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


def envelope(time_s: Floats, values: Floats) -> tuple[Floats, Floats]:
    """A long series cut to the lowest and highest value of each short run, so that no spike is lost."""
    if len(time_s) <= MOST_POINTS:
        return time_s, values
    starts = np.arange(0, len(time_s), 2 * len(time_s) // MOST_POINTS)
    return np.repeat(time_s[starts], 2), np.column_stack(
        [np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)]
    ).ravel()


__getattr__ = released_names(__name__)
