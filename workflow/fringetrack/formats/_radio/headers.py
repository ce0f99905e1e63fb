"""Recorders that put a binary header before their samples. A file is known by that header, whatever its name."""

import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain, repeat
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._radio.captures import Capture, SampleFiles, size_of, truncated

HEAD_BYTES = 1024
KRAKEN_SYNC = struct.pack("<I", 0x2BF7B95A)
# Type, channels, frequency, rate, samples, time in ms, frame number, and the two flags of synchronisation.
KRAKEN_HEADER = struct.Struct("<4xI20xI8xQ8xQI4xQ4xI148xII")
KRAKEN_PADDING_BYTES, MOST_CHANNELS = 262_144, 64
SDRIQ_HEADER = struct.Struct("<IQQI4xI")
# Later than any moment in seconds, and earlier than any of this century in milliseconds.
LATEST_IN_SECONDS = 1e11
_WAV_TYPES = {(1, 8): "u1", (1, 16): "<i2", (1, 32): "<i4", (3, 32): "<f4", (3, 64): "<f8"}


def head_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError as error:
        raise InputError(f"its samples, {path.name}, cannot be read ({error.strerror})") from None


def _next_sync(file: BinaryIO, at: int) -> int | None:
    for size in chain([HEAD_BYTES], repeat(2**20)):
        file.seek(at)
        if (found := (chunk := file.read(size)).find(KRAKEN_SYNC)) >= 0:
            return at + found
        if len(chunk) < size:
            break
        at += size - len(KRAKEN_SYNC) + 1
    return None


def _kraken(path: Path, file: BinaryIO, size: int) -> SampleFiles:
    """Frames that each hold one whole channel after another, and are stamped at their end."""
    captures, notes, at, layout, start_unix_s = list[Capture](), set[str](), 0, None, None
    while (found := _next_sync(file, min(at, size))) is not None:
        file.seek(found)
        if len(head := file.read(HEAD_BYTES)) < HEAD_BYTES:
            notes.add(truncated(path))
            break
        kind, channels, centre_hz, rate_hz, count, stamp_ms, frame, *in_step = KRAKEN_HEADER.unpack_from(head)
        sound = 0 < channels <= MOST_CHANNELS and rate_hz > 0 and stamp_ms < 100 * LATEST_IN_SECONDS
        if found - at not in (0, KRAKEN_PADDING_BYTES) or (kind == 0 and not sound):
            notes.add(f"{path.name} is damaged in places. Its whole frames were used.")
        at = found + HEAD_BYTES + 8 * channels * count * sound
        if at > size:
            notes.add(truncated(path))
        elif kind == 0 and sound and all(in_step) and (layout := layout or (channels, rate_hz)) == (channels, rate_hz):
            unix_s = stamp_ms / 1000 - count / rate_hz
            start_unix_s = unix_s if start_unix_s is None else start_unix_s
            places = tuple((path, found + HEAD_BYTES + 8 * k * count) for k in range(channels))
            captures.append(Capture(places, count, unix_s - start_unix_s, float(centre_hz), frame))
        else:
            notes.add("Frames that are empty, of the noise source, or not yet synchronised were left out.")
    rate_hz = float(layout[1] if layout else 1)
    return SampleFiles(
        "KrakenSDR frames", 1, np.dtype("<f4"), rate_hz, start_unix_s, tuple(captures), tuple(sorted(notes))
    )


def _wav(path: Path, file: BinaryIO, size: int) -> SampleFiles:
    """WAV or RF64, with a pair of channels for each tuner. Its sizes stay zero if it was never closed."""
    chunks, data, at = dict[bytes, bytes](), None, 12
    for _ in range(100):
        file.seek(at)
        if len(head := file.read(8)) < 8:
            break
        name, length = struct.unpack("<4sI", head)
        if name == b"data":
            length = (
                struct.unpack_from("<8xQ", chunks[b"ds64"])[0] if length == 2**32 - 1 and b"ds64" in chunks else length
            )
            data = at + 8, length
            if not length:
                break
        else:
            chunks[name] = file.read(min(length, HEAD_BYTES))
        at += 8 + length + length % 2
        if at > size:
            break
    if data is None or b"fmt " not in chunks:
        raise InputError("its WAV header is cut short or damaged; copy it again")
    tag, channels, rate_hz, bits = struct.unpack_from("<HHI6xH", chunks[b"fmt "])
    tag = struct.unpack_from("<24xH", chunks[b"fmt "])[0] if tag == 0xFFFE else tag
    if (tag, bits) not in _WAV_TYPES or channels % 2 or not (channels and rate_hz):
        raise InputError(f"it is a WAV file of {channels} channels at {bits} bits; record I and Q, at 8, 16 or 32 bits")
    start_unix_s, centre_hz = None, 0
    if len(auxi := chunks.get(b"auxi", b"")) >= 36 and not auxi.startswith(b"<"):
        year, month, _, day, hour, minute, second, milliseconds, centre_hz = struct.unpack_from("<8H16xI", auxi)
        with suppress(ValueError):
            start_unix_s = (
                datetime(year, month, day, hour, minute, second, tzinfo=UTC).timestamp() + milliseconds / 1000
            )
    (first, length), component = data, np.dtype(_WAV_TYPES[tag, bits])
    # Past 4 GiB a plain WAV's size has wrapped round.
    whole = 0 < length <= size - first < length + 2**32
    unclosed = f"{path.name} was not closed cleanly, or is truncated. The samples that are whole were used."
    capture = Capture(
        ((path, first),), (length if whole else size - first) // (channels * component.itemsize), 0.0, float(centre_hz)
    )
    return SampleFiles(
        "WAV", channels // 2, component, float(rate_hz), start_unix_s, (capture,), (unclosed,) * (not whole)
    )


def _sdriq(path: Path, file: BinaryIO, size: int) -> SampleFiles:
    rate_hz, centre_hz, start, bits, _ = SDRIQ_HEADER.unpack(file.read(SDRIQ_HEADER.size))
    if bits not in (16, 24) or not rate_hz or start > 100 * LATEST_IN_SECONDS:
        raise InputError(f"its SDRangel header says {bits} bits at {rate_hz} samples a second, which cannot be")
    component = np.dtype("<i2" if bits == 16 else "<i4")
    count, spare = divmod(size - SDRIQ_HEADER.size, 2 * component.itemsize)
    capture, start_unix_s = (
        Capture(((path, SDRIQ_HEADER.size),), count, 0.0, float(centre_hz)),
        start / (1000 if start > LATEST_IN_SECONDS else 1),
    )
    return SampleFiles(
        f"SDRangel, {bits} bits",
        1,
        component,
        float(rate_hz),
        start_unix_s,
        (capture,),
        (truncated(path),) * bool(spare),
    )


def _reader(head: bytes) -> Callable[[Path, BinaryIO, int], SampleFiles] | None:
    if head[:4] == KRAKEN_SYNC:
        return _kraken
    if head[:4] in (b"RIFF", b"RF64") and head[8:12] == b"WAVE":
        return _wav
    is_sdriq = len(head) >= SDRIQ_HEADER.size and zlib.crc32(head[:28]) == SDRIQ_HEADER.unpack_from(head)[-1]
    return _sdriq if is_sdriq else None


def refuse_foreign(head: bytes) -> None:
    """Formats that are known and not read."""
    if (
        len(head) > 41
        and head[:4] == b"\xff" * 4
        and struct.unpack_from("<i", head, 20)[0] in (-1, 1)
        and head[29:32] == b"\0" * 3
    ):
        raise InputError(
            "it is a Linrad recording; cut off its header with `tail -c +42 FILE > FILE.ci16`, and describe that "
            "in a sidecar"
        )
    if b"rx_rate" in head[:300] and b"strt" in head[:300]:
        raise InputError(
            "it has the headers of GNU Radio's file-meta sink; play it from a File Meta Source into a plain File "
            "Sink or "
            "a SigMF sink. If its header is detached, ignore the .hdr and describe the samples in a sidecar"
        )


def has_known_header(head: bytes) -> bool:
    return _reader(head) is not None


def read_headed(path: Path) -> SampleFiles | None:
    """None for a file with no header that is known."""
    refuse_foreign(head := head_of(path))
    if (reader := _reader(head)) is None:
        return None
    try:
        with path.open("rb") as file:
            return reader(path, file, size_of(path))
    except struct.error:
        raise InputError("its header is cut short or damaged; copy it again") from None
