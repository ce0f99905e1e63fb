"""Header lines in the middle of a table, where a logger started again."""

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.errors import InputError
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats._tables.table import Table
from fringetrack.settings import Facts, time_zone
from fringetrack.sky.time import elapsed_s

# These may be repeated or changed without changing what the samples mean.
HARMLESS = ("start", "notes")


def check_restated(table: Table) -> None:
    for line, key, value in table.restated:
        if key not in HARMLESS and value != table.header.get(key):
            raise InputError(
                f"`{key}` changes here, and a recording has only one; split the file at this line", line=line
            )


def restarted(time_s: Floats, table: Table, facts: Facts, counted: bool) -> Floats:
    """Seconds from the first start, where later rows count from later ones. Rows that are `counted` begin again."""
    starts = [(line, str(value)) for line, key, value in table.restated if key == "start"]
    first, zone, moved_s = table.header.get("start", facts.start), time_zone(facts.timezone), time_s.copy()
    for line, start in starts:
        try:
            first_s, later_s = (parse_moment(str(text), zone, facts.date_order) for text in (first, start))
        except InputError as error:
            raise InputError(f"start: {error.cause}", line=line) from None
        if (after := table.lines > line).any():
            moved_s[after] = time_s[after] - counted * time_s[after][0] + elapsed_s(np.array(later_s), first_s)
    # A count that falls back to its beginning, and climbs again, is a restart that the logger did not date.
    known = np.flatnonzero(np.isfinite(moved_s))
    fallen = moved_s[known] < np.maximum.accumulate(moved_s[known])
    for k in np.flatnonzero(np.diff(moved_s[known]) < 0) + 1 if len(known) > 1 else ():
        if fallen[k : k + 10].sum() == 10 and moved_s[known[k]] <= moved_s[known[:3]].max() and k > 10:
            raise InputError(
                "its time starts again here; put a line `# start:` with the moment of the restart before this one, "
                "or split the file",
                line=int(table.lines[known[k]]) or None,
            )
    return moved_s


def with_thousands(times: Floats) -> Floats:
    """A spreadsheet's 1,000 or 1.000 reads as one. Where times reach 999 and then carry on so, they are thousands."""
    reached = np.flatnonzero((times[1:] < times[:-1] / 2) & (times[:-1] < 1000) & (times[1:] >= 1))
    if not len(reached) or (k := reached[0] + 1) < 3:
        return times
    scaled = np.where((np.arange(len(times)) >= k) & (times < 1000), np.round(1000 * times, 6), times)
    steps, usual = np.diff(scaled[k - 1 :]), np.nanmedian(np.diff(times[:k]))
    return scaled if steps[0] > 0 and 0.5 * usual < np.nanmedian(steps) < 2 * usual else times
