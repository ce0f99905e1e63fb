"""When a recording that cannot be read began, so that its failure belongs to a night."""

import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from fringetrack.errors import InputError
from fringetrack.formats._files.stamps import date_in_name, parse_moment
from fringetrack.settings import Facts, time_zone
from fringetrack.sky.time import DAY_S

HEAD_BYTES = 2**16
_STATED = re.compile(r"""(?i)\b(?:start|datetime)\b["']?\s*[:=,;]\s*["']?(\d[^"'\r\n#,;]*)""")
_STAMPED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(?:Z|[+-]\d\d:?\d\d)?")


def _head(path: Path) -> str:
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
        head = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD_BYTES) if head[:2] == b"\x1f\x8b" else head
    except (OSError, zlib.error):
        return ""
    return head.replace(b"\0", b"").decode("latin-1")


def probable_start_unix_s(paths: Sequence[Path], name: str, facts: Facts) -> float | None:
    """From the first of these files that states a start or holds a stamp, or else from a date in the name."""
    heads = [_head(path) for path in paths]
    stated = (
        match.group(match.lastindex or 0)
        for rule in (_STATED, _STAMPED)
        for head in heads
        if (match := rule.search(head))
    )
    for text in filter(None, (*stated, facts.start)):
        with suppress(InputError):
            return parse_moment(text.strip(), time_zone(facts.timezone), facts.date_order)
    # A date alone is taken as the evening of that day.
    day = date_in_name(name)
    return None if day is None else (day + 1) * DAY_S - 1
