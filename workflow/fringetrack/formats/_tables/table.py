"""Columns of numbers as any reader delivers them, and the account of how they were read."""

from dataclasses import dataclass, field

from fringetrack._radio.spectrum import Emission, Waterfall
from fringetrack.arrays import Floats, Ints
from fringetrack.formats._tables.columns import Column
from fringetrack.settings import Instrument, SiteSettings

MOST_LINES_NAMED = 5
# Larger numbers are a logger's marks for no value, such as 9.9e37.
LARGEST_VALUE = 1e30


@dataclass(frozen=True)
class Skipped:
    """Rows left out for one reason, with the first few of their line numbers."""

    reason: str
    count: int
    lines: tuple[int, ...]


@dataclass(frozen=True)
class Reading:
    """What was understood of a file. `columns` and `facts` are lines for people to read. `silent` antennas are dead."""

    file: str
    format: str
    encoding: str | None
    columns: tuple[str, ...]
    time: str
    timezone: str
    facts: tuple[str, ...]
    skipped: tuple[Skipped, ...]
    warnings: tuple[str, ...]
    silent: tuple[str, ...] | None = None


@dataclass
class Table:
    """`values` has an array for each column that is used: shape (rows,), or (rows, 4) for written stamps.

    `notes` become warnings. The times of `emissions` and `waterfall` are those of the first column, in seconds.
    `restated` are header lines among the rows, with their line numbers. `day_of_1970` is in a spreadsheet's count.
    """

    format: str
    columns: list[Column]
    values: dict[int, Floats]
    lines: Ints
    encoding: str | None = None
    header: dict[str, object] = field(default_factory=dict)
    skipped: dict[str, Skipped] = field(default_factory=dict)
    instrument: Instrument | None = None
    notes: list[str] = field(default_factory=list)
    emissions: list[Emission] = field(default_factory=list)
    waterfall: Waterfall | None = None
    restated: list[tuple[int, str, object]] = field(default_factory=list)
    day_of_1970: float = 25569.0
    silent: tuple[str, ...] = ()
    site: SiteSettings | None = None


def note_skipped(skipped: dict[str, Skipped], reason: str, lines: list[int]) -> None:
    if lines:
        before = skipped.get(reason, Skipped(reason, 0, ()))
        skipped[reason] = Skipped(
            reason, before.count + len(lines), (*before.lines, *lines[:MOST_LINES_NAMED])[:MOST_LINES_NAMED]
        )
