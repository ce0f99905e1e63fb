"""SigMF 1.2: a recording, a collection, or an archive of either."""

import json
import re
import tarfile
from contextlib import suppress
from datetime import UTC
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats._radio.captures import Capture, SampleFiles, end_to_end, side_by_side, size_of, truncated
from fringetrack.settings import Facts
from fringetrack.sky.time import elapsed_s

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
MOST_META_BYTES = 2**26
# These add nothing that changes what the samples mean, or are read here.
KNOWN_EXTENSIONS = ("antenna", "capture_details", "signal", "spatial", "traceability")


def _parsed(content: bytes, name: str) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}); copy it again") from None


def _json(path: Path) -> Any:
    try:
        content = read_bytes(path, MOST_META_BYTES)
    except InputError as error:
        raise InputError(f"{path.name}: {error.cause}") from None
    return _parsed(content, path.name)


def beside(path: Path, name: str) -> Path:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"it names the file {name!r}, which is outside its own folder; move that file beside it")
    return path.parent / name


def _streams(collection: Any) -> list[str]:
    return [
        (one["name"] if isinstance(one, dict) else one[0]) + META for one in collection["collection"]["core:streams"]
    ]


def sigmf_members(path: Path) -> list[Path]:
    try:
        if path.name.endswith(COLLECTION):
            return [path, *(file for name in _streams(_json(path)) for file in sigmf_members(beside(path, name)))]
        return [path, beside(path, _json(path)["global"].get("core:dataset") or path.with_suffix(DATA).name)]
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise InputError(f"it is not valid SigMF ({error} is wrong or missing)") from None


def component_of(datatype: str) -> np.dtype:
    from sigmf.error import SigMFError
    from sigmf.sigmffile import dtype_info

    try:
        info = dtype_info(datatype)
    except (SigMFError, TypeError) as error:
        raise InputError(f"its datatype {datatype!r} is unknown ({error})") from None
    if not info["is_complex"]:
        raise InputError(f"its datatype {datatype} is real, and complex samples are needed; record I and Q")
    return np.dtype(info["component_dtype"])


def _moment(stamp: str) -> tuple[float, float]:
    """Unix time, which cannot name a leap second, and the second to add to it within one."""
    leap = bool(re.search(r":\d\d:60", stamp))
    return parse_moment(stamp, UTC) - leap, float(leap)


def _recording(meta: Any, data: Path, first_byte: int, size: int, facts: Facts) -> SampleFiles:
    stated = meta["global"]
    for one in stated.get("core:extensions") or ():
        if isinstance(one, dict) and not one.get("optional", True) and one["name"] not in KNOWN_EXTENSIONS:
            raise InputError(
                f"it requires the SigMF extension {one['name']!r}, which is unknown; mark it optional if it may "
                "be ignored"
            )
    component, interleaved = component_of(stated.get("core:datatype")), int(stated.get("core:num_channels", 1))
    rate_hz = float(stated.get("core:sample_rate") or (facts.samples and facts.samples.rate_hz) or 0)
    if not (0 < rate_hz < np.inf and interleaved > 0):
        raise InputError("it states no sample rate; add core:sample_rate, or `samples: {rate_hz: ...}` in its sidecar")
    frame, end = 2 * component.itemsize * interleaved, size - int(stated.get("core:trailing_bytes", 0))
    listed = sorted(meta.get("captures") or [{}], key=lambda one: one.get("core:sample_start", 0))
    firsts = [int(one.get("core:sample_start", 0)) for one in listed]
    # Writers disagree on whether a capture's start counts from core:offset. It does if none lies before that.
    zero = int(stated.get("core:offset", 0)) * (firsts[0] >= int(stated.get("core:offset", 0)))
    captures, notes, headers, lost, start_unix_s, centre_hz = list[Capture](), set[str](), 0, 0, None, 0.0
    anchor = 0.0, listed[0].get("core:global_index", firsts[0])
    for one, first, stop in zip(listed, firsts, [*firsts[1:], None], strict=True):
        headers += int(one.get("core:header_bytes", 0))
        lost = int(one.get("core:global_index", first + lost)) - first
        start_s = anchor[0] + (first + lost - anchor[1]) / rate_hz
        if "core:datetime" in one:
            unix_s, leap_s = _moment(str(one["core:datetime"]))
            start_unix_s = unix_s - start_s if start_unix_s is None else start_unix_s
            start_s = float(elapsed_s(np.array(unix_s), start_unix_s)) + leap_s
            anchor = start_s, first + lost
        centre_hz, offset = float(one.get("core:frequency", centre_hz)), headers + (first - zero) * frame
        held = max(end - offset, 0) // frame
        if (stop is not None and held < stop - first) or (stop is None and (end - offset) % frame) or not held:
            notes.add(truncated(data))
        if "spatial:calibration" in one:
            notes.add("Its captures that are marked as calibration are no sky, and were left out.")
        elif offset >= 0:
            captures.append(
                Capture(
                    ((data, first_byte + offset),),
                    held if stop is None else min(held, stop - first),
                    start_s,
                    centre_hz,
                )
            )
    places = (part["core:geolocation"]["coordinates"] for part in (listed[0], stated) if "core:geolocation" in part)
    site = next(((float(place[1]), float(place[0]), float([*place, 0][2])) for place in places), None)
    checksums = ((data, first_byte, size, str(stated["core:sha512"])),) if "core:sha512" in stated else ()
    described = f"SigMF, {stated.get('core:datatype')}"
    return SampleFiles(
        described, interleaved, component, rate_hz, start_unix_s, tuple(captures), tuple(sorted(notes)), site, checksums
    )


def _archive(path: Path, facts: Facts) -> list[SampleFiles]:
    """A plain tar file, so its samples are read where they lie."""
    members, texts = {}, {}
    try:
        with (
            tarfile.open(path, "r:") as archive,
            suppress(tarfile.ReadError),
        ):  # a cut file gives what came before the cut
            for member in archive:
                members[name := PurePosixPath(member.name).name] = member
                if (
                    name.endswith((META, COLLECTION))
                    and member.size < MOST_META_BYTES
                    and (file := archive.extractfile(member))
                ):
                    texts[name] = _parsed(file.read(), name)
    except (tarfile.TarError, OSError, EOFError, OverflowError) as error:
        raise InputError(f"it is not a plain SigMF archive ({error}); unpack it, or copy it again") from None
    listed = next((_streams(text) for name, text in texts.items() if name.endswith(COLLECTION)), sorted(texts))
    if not listed:
        raise InputError("it holds no SigMF metadata, which comes last and is lost if the file is cut; copy it again")
    parts = []
    for name in listed:
        data = members[texts[name]["global"].get("core:dataset") or name.removesuffix(META) + DATA]
        parts.append(
            _recording(texts[name], path, data.offset_data, min(data.size, size_of(path) - data.offset_data), facts)
        )
    return parts


def read_sigmf(path: Path, facts: Facts) -> SampleFiles:
    try:
        if path.suffix == ARCHIVE:
            return end_to_end(_archive(path, facts))
        members = sigmf_members(path)
        pairs = ((meta, data) for meta, data in pairwise(members) if meta.name.endswith(META))
        return side_by_side([_recording(_json(meta), data, 0, size_of(data), facts) for meta, data in pairs])
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError) as error:
        raise InputError(f"it is not valid SigMF ({error!r})") from None
