"""Where voltage samples lie, whichever recorder wrote them, and how files and captures join into unbroken stretches."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fringetrack.errors import InputError
from fringetrack.sky.time import elapsed_s

# A stamp this much later than the count of samples predicts is the host's jitter, and no gap.
JITTER_S = 0.02


@dataclass(frozen=True)
class Capture:
    """An unbroken run of samples. `places` are the file and first byte of each stream.

    `start_s` counts from its recording's start. `frame` is its number, where the recorder counts them.
    """

    places: tuple[tuple[Path, int], ...]
    count: int
    start_s: float
    centre_hz: float
    frame: int | None = None


@dataclass(frozen=True)
class SampleFiles:
    """Each stream holds `interleaved` antennas. `start_unix_s` is None where only the sidecar can say.

    `checksums` are the SHA-512 that stretches of files should have: file, first byte, length and digest.
    """

    described: str
    interleaved: int
    component: np.dtype
    rate_hz: float
    start_unix_s: float | None
    captures: tuple[Capture, ...]
    notes: tuple[str, ...] = ()
    site: tuple[float, float, float] | None = None
    checksums: tuple[tuple[Path, int, int, str], ...] = ()

    @property
    def channels(self) -> int:
        return self.interleaved * len(self.captures[0].places) if self.captures else 0

    @property
    def frame_bytes(self) -> int:
        return 2 * self.component.itemsize * self.interleaved

    @property
    def end_s(self) -> float:
        return (
            sum(one.count for one in last) / self.rate_hz + last[0].start_s
            if (last := (stretches(self) or [[]])[-1])
            else 0.0
        )


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as error:
        raise InputError(f"its samples, {path.name}, cannot be read ({error.strerror})") from None


def truncated(path: Path) -> str:
    return f"{path.name} is truncated: it ends before its last sample does. The samples that are whole were used."


def stretches(files: SampleFiles) -> list[list[Capture]]:
    """Captures that follow without a break. A stamp that has not moved on as far as the samples have is no break."""
    joined, run_s = list[list[Capture]](), 0.0
    for one in (one for one in files.captures if one.count):
        first, last = joined[-1][0] if joined else one, joined[-1][-1] if joined else one
        late_s = one.start_s - first.start_s - run_s
        follows = late_s < JITTER_S if one.frame is None or last.frame is None else one.frame == last.frame + 1
        if not (joined and follows and one.centre_hz == last.centre_hz):
            joined.append([replace(one, start_s=one.start_s - min(late_s, 0))])
            run_s = 0.0
        else:
            joined[-1].append(one)
            if one.frame is not None and late_s < 0:  # a host stamps a frame late, and never early
                joined[-1][0] = replace(first, start_s=first.start_s + late_s)
        run_s += one.count / files.rate_hz
    return joined


def side_by_side(parts: list[SampleFiles]) -> SampleFiles:
    """One recording for each antenna."""
    first = parts[0]
    if len(parts) == 1:
        return first

    def layout(part: SampleFiles) -> tuple:
        return (
            part.interleaved,
            part.component,
            part.rate_hz,
            [(round(c.start_s, 6), c.centre_hz) for c in part.captures],
        )

    for part in parts:
        if (
            not part.captures
            or layout(part) != layout(first)
            or abs((part.start_unix_s or 0) - (first.start_unix_s or 0)) > JITTER_S
        ):
            raise InputError(
                "its channels' files differ in type, rate, start or tuning, so they are not coherent; "
                "record all antennas with one clock and one start"
            )
    captures = tuple(
        replace(each[0], places=sum((one.places for one in each), ()), count=min(one.count for one in each))
        for each in zip(*(part.captures for part in parts), strict=True)
    )
    longest = max(part.captures[-1].count for part in parts)
    short = (
        part.notes or (truncated(part.captures[0].places[0][0]),) * (part.captures[-1].count < longest)
        for part in parts
    )
    return replace(
        first, captures=captures, notes=sum(short, ()), checksums=sum((part.checksums for part in parts), ())
    )


def end_to_end(parts: list[SampleFiles]) -> SampleFiles:
    """Recordings that follow each other, of which those that begin together are one channel each."""
    parts = (
        sorted(
            (part for part in parts if part.captures), key=lambda part: round((part.start_unix_s or 0) / JITTER_S / 10)
        )
        or parts
    )
    groups = [[parts[0]]]
    for part in parts[1:]:
        together = abs((part.start_unix_s or 0) - (groups[-1][0].start_unix_s or 0)) <= JITTER_S
        groups += [] if together else [[]]
        groups[-1].append(part)
    first, *later = whole = [side_by_side(group) for group in groups]
    if any(
        (one.channels, one.component, one.rate_hz) != (first.channels, first.component, first.rate_hz) for one in later
    ):
        raise InputError("its files differ in type, rate or channels; one of them may be missing")
    since_s = (float(elapsed_s(np.array(one.start_unix_s or 0.0), first.start_unix_s or 0.0)) for one in whole)
    captures = (
        replace(c, start_s=c.start_s + by_s) for one, by_s in zip(whole, since_s, strict=True) for c in one.captures
    )
    return replace(
        first,
        described=first.described + f", in {len(parts)} files" * (len(parts) > 1),
        captures=tuple(captures),
        notes=tuple(dict.fromkeys(note for one in whole for note in one.notes)),
        checksums=sum((one.checksums for one in whole), ()),
    )
