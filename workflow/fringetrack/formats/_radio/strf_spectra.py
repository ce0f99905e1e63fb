"""strf's `.bin` files: power spectra, each after a text header of 256 bytes."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.formats._radio.captures import size_of

MARK, HEADER_BYTES = b"HEADER\nUTC_START", 256
MOST_CHANNELS = 2**22


@dataclass(frozen=True)
class Record:
    """One spectrum. At 8 bits, its powers are `level + step × value`."""

    path: Path
    offset: int
    start_unix_s: float
    length_s: float
    centre_hz: float
    band_hz: float
    channels: int
    step: float | None
    level: float

    def powers(self) -> Floats:
        values = np.fromfile(self.path, "<f4" if self.step is None else "i1", self.channels, offset=self.offset)
        return values if self.step is None else self.level + self.step * values


def _record(path: Path, offset: int, header: bytes) -> Record:
    given = dict(re.findall(r"(?m)^(\w+) +(\S+)", header.decode("latin-1")))
    numbers = [float(given[key]) for key in ("LENGTH", "FREQ", "BW", "NCHAN")]
    if not (header.startswith(MARK) and all(0 < one < np.inf for one in numbers) and 16 <= numbers[3] <= MOST_CHANNELS):
        raise ValueError
    step, level = (float(given["RMS"]) * 6 / 256, float(given["MEAN"])) if given.get("NBITS") == "8" else (None, 0.0)
    start_unix_s = datetime.fromisoformat(given["UTC_START"]).replace(tzinfo=UTC).timestamp()
    return Record(
        path, offset + HEADER_BYTES, start_unix_s, numbers[0], numbers[1], numbers[2], int(numbers[3]), step, level
    )


def read_records(path: Path) -> tuple[list[Record], list[str]]:
    """Those that are whole, and what is wrong with the rest."""
    records, at, size = list[Record](), 0, size_of(path)
    with path.open("rb") as file:
        while at < size:
            file.seek(at)
            try:
                one = _record(path, at, file.read(HEADER_BYTES))
            except (KeyError, ValueError):
                break
            if (end := one.offset + one.channels * (4 if one.step is None else 1)) > size:
                break
            records.append(one)
            at = end
    return records, [f"{path.name} is cut short or damaged after {len(records)} spectra. Those were used."] * (
        at < size
    )
