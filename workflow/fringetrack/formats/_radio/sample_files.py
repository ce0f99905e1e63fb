"""Where a recording's voltage samples lie and what they are: from SigMF 1.2, or from a sidecar for raw files."""

import json
from dataclasses import dataclass, replace
from datetime import UTC
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.settings import Facts
from fringetrack.sky.time import elapsed_s

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
RAW_FORMATS = {
    ".cu8": "cu8",
    ".ci8": "ci8",
    ".cs8": "ci8",
    ".ci16": "ci16",
    ".cs16": "ci16",
    ".cf32": "cf32",
    ".cfile": "cf32",
}
MOST_META_BYTES = 2**26


@dataclass(frozen=True)
class Capture:
    """An unbroken run of samples. `offsets` are its first byte in each file, and `start_s` counts from the first's."""

    offsets: tuple[int, ...]
    count: int
    start_s: float
    centre_hz: float


@dataclass(frozen=True)
class SampleFiles:
    """`paths` hold `interleaved` antennas each. `start_unix_s` is None where only the sidecar can say."""

    described: str
    paths: tuple[Path, ...]
    interleaved: int
    component: np.dtype
    rate_hz: float
    start_unix_s: float | None
    captures: tuple[Capture, ...]
    notes: tuple[str, ...]


def _json(path: Path) -> Any:
    try:
        return json.loads(read_bytes(path, MOST_META_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid JSON ({error}); copy it again") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error.cause}") from None


def _beside(path: Path, name: str) -> Path:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"it names the file {name!r}, which is outside its own folder; move that file beside it")
    return path.parent / name


def member_files(path: Path, facts: Facts) -> list[Path]:
    """Every file that is part of this recording, apart from a sidecar."""
    if facts.samples and facts.samples.files:
        return [_beside(path, name) for name in facts.samples.files]
    try:
        if path.name.endswith(COLLECTION):
            streams = _json(path)["collection"]["core:streams"]
            names = (one["name"] if isinstance(one, dict) else one[0] for one in streams)
            return [path, *(file for name in names for file in member_files(_beside(path, name + META), Facts()))]
        if path.name.endswith(META):
            return [path, _beside(path, _json(path)["global"].get("core:dataset") or path.with_suffix(DATA).name)]
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"it is not valid SigMF ({error} is wrong or missing)") from None
    return [path]


def holds_samples(name: str, facts: Facts) -> bool:
    return name.endswith((META, COLLECTION, *RAW_FORMATS)) or bool(facts.samples and facts.samples.format)


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError as error:
        raise InputError(f"its samples, {path.name}, cannot be read ({error.strerror})") from None


def _component(datatype: str) -> np.dtype:
    from sigmf.error import SigMFError
    from sigmf.sigmffile import dtype_info

    try:
        info = dtype_info(datatype)
    except (SigMFError, TypeError) as error:
        raise InputError(f"its datatype {datatype!r} is unknown ({error})") from None
    if not info["is_complex"]:
        raise InputError(f"its datatype {datatype} is real, and complex samples are needed; record I and Q")
    return np.dtype(info["component_dtype"])


def _truncated(path: Path) -> str:
    return f"{path.name} is truncated: it ends before its last sample does. The samples that are whole were used."


def _sigmf(path: Path, facts: Facts) -> SampleFiles:
    data = member_files(path, Facts())[1]
    meta = _json(path)
    stated = meta["global"]
    component, interleaved = (
        _component(stated.get("core:datatype")),
        int(stated.get("core:num_channels", 1)),
    )
    rate_hz = float(stated.get("core:sample_rate") or (facts.samples and facts.samples.rate_hz) or 0)
    if not (rate_hz > 0 and interleaved > 0):
        raise InputError("it states no sample rate; add core:sample_rate, or `samples: {rate_hz: ...}` in its sidecar")
    frame, end = (
        2 * component.itemsize * interleaved,
        _size(data) - int(stated.get("core:trailing_bytes", 0)),
    )
    listed = sorted(meta.get("captures") or [{}], key=lambda one: one.get("core:sample_start", 0))
    firsts = [int(one.get("core:sample_start", 0)) for one in listed]
    # Writers disagree on whether a capture's start counts from core:offset. It does if none lies before that.
    zero = int(stated.get("core:offset", 0)) * (firsts[0] >= int(stated.get("core:offset", 0)))
    captures, headers, start_unix_s, notes = list[Capture](), 0, None, []
    anchor, centre_hz = (0.0, listed[0].get("core:global_index", firsts[0])), 1e6 * (facts.frequency_mhz or 0)
    lost = 0
    for one, first, stop in zip(listed, firsts, [*firsts[1:], None], strict=True):
        headers, lost = (
            headers + int(one.get("core:header_bytes", 0)),
            int(one.get("core:global_index", first + lost)) - first,
        )
        start_s = anchor[0] + (first + lost - anchor[1]) / rate_hz
        if "core:datetime" in one:
            unix_s = parse_moment(str(one["core:datetime"]), UTC)
            start_unix_s = unix_s - start_s if start_unix_s is None else start_unix_s
            start_s = float(elapsed_s(np.array(unix_s), start_unix_s))
            anchor = start_s, first + lost
        if not facts.frequency_mhz:
            centre_hz = float(one.get("core:frequency", centre_hz))
        offset = headers + (first - zero) * frame
        held = max(end - offset, 0) // frame
        if (stop is not None and held < stop - first) or (stop is None and (end - offset) % frame) or not held:
            notes = [_truncated(data)]
        captures.append(Capture((offset,), held if stop is None else min(held, stop - first), start_s, centre_hz))
    described = f"SigMF, {stated.get('core:datatype')}"
    return SampleFiles(described, (data,), interleaved, component, rate_hz, start_unix_s, tuple(captures), tuple(notes))


def _together(parts: list[SampleFiles]) -> SampleFiles:
    """One file for each antenna."""
    first = parts[0]

    def layout(part: SampleFiles) -> tuple:
        return (
            part.interleaved,
            part.component,
            part.rate_hz,
            [(round(c.start_s, 6), c.centre_hz) for c in part.captures],
        )

    for part in parts:
        if layout(part) != layout(first) or part.start_unix_s != first.start_unix_s:
            raise InputError(
                f"{part.paths[0].name} and {first.paths[0].name} differ in type, rate, start or tuning, so "
                "they are not "
                "coherent; record all antennas with one clock and one start"
            )
    captures = tuple(
        replace(each[0], offsets=sum((one.offsets for one in each), ()), count=min(one.count for one in each))
        for each in zip(*(part.captures for part in parts), strict=True)
    )
    longest = max(part.captures[-1].count for part in parts)
    notes = [
        note
        for part in parts
        for note in part.notes or [_truncated(part.paths[0])] * (part.captures[-1].count < longest)
    ]
    return replace(first, paths=tuple(part.paths[0] for part in parts), captures=captures, notes=tuple(notes))


def _raw(path: Path, facts: Facts, interleaved: int) -> SampleFiles:
    kind = (facts.samples and facts.samples.format) or RAW_FORMATS.get(path.suffix)
    if not (kind and facts.samples and facts.samples.rate_hz):
        raise InputError(
            "raw samples need a sidecar with `start`, `frequency_mhz` and `samples: {format: cu8, rate_hz: 2400000}`"
        )
    component = _component(kind + "_le" * (kind[-1] != "8"))
    count, spare = divmod(_size(path), 2 * component.itemsize * interleaved)
    capture = Capture((0,), count, 0.0, 1e6 * (facts.frequency_mhz or 0))
    notes = (f"{_truncated(path)} A wrong count of channels looks the same.",) * bool(spare)
    return SampleFiles(
        f"raw samples, {kind}", (path,), interleaved, component, facts.samples.rate_hz, None, (capture,), notes
    )


def describe_samples(path: Path, facts: Facts, antennas: int, usual_hz: float) -> SampleFiles:
    """`usual_hz` is the tuning for a file that states none, or 0."""
    members = member_files(path, facts)
    try:
        if path.name.endswith((META, COLLECTION)):
            files = _together([_sigmf(member, facts) for member in members if member.name.endswith(META)])
        else:
            interleaved = (facts.samples and facts.samples.channels) or (antennas if len(members) == 1 else 1)
            files = _together([_raw(member, facts, interleaved) for member in members])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"it is not valid SigMF ({error!r})") from None
    if (channels := files.interleaved * len(files.paths)) != antennas:
        raise InputError(
            f"it has {channels} channel{'s' * (channels != 1)}, and the configuration has {antennas} antennas; "
            "list one for each channel, in order, under `instrument.antennas`"
        )
    captures = tuple(replace(one, centre_hz=one.centre_hz or usual_hz) for one in files.captures if one.count)
    if not all(one.centre_hz > 0 for one in captures):
        raise InputError("it does not say what it was tuned to; give `frequency_mhz` in its sidecar")
    return replace(files, captures=captures)
