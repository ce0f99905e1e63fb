"""Which files hold samples or spectra, which of them make one recording, and what is in that."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._radio.captures import (
    JITTER_S,
    Capture,
    SampleFiles,
    end_to_end,
    side_by_side,
    size_of,
    truncated,
)
from fringetrack.formats._radio.headers import has_known_header, head_of, read_headed
from fringetrack.formats._radio.sigmf_files import (
    ARCHIVE,
    COLLECTION,
    META,
    beside,
    component_of,
    read_sigmf,
    sigmf_members,
)
from fringetrack.formats._radio.strf_spectra import MARK, read_records
from fringetrack.settings import Facts

RAW_FORMATS = {
    ".cu8": "cu8",
    ".ci8": "ci8",
    ".cs8": "ci8",
    ".ci16": "ci16",
    ".cs16": "ci16",
    ".cf32": "cf32",
    ".cfile": "cf32",
}
HEADED = (".wav", ".rf64", ".iqf", ".sdriq")
# Names that say nothing, so that the first bytes must.
UNTELLING = (".bin", ".raw", ".iq")
# A recorder opens its next file within this time. A session ends after this long, so that a night's work stays bounded.
LONGEST_CHANGEOVER_S, LONGEST_SESSION_S = 5.0, 12 * 3600.0
MOST_SIBLINGS = 5000


class Span(NamedTuple):
    """When a file begins and ends. Only files with the same `layout` can be one recording."""

    layout: str
    first_unix_s: float
    last_unix_s: float
    channels: int


def member_files(path: Path, facts: Facts) -> list[Path]:
    """Every file that this one names, with itself, apart from a sidecar."""
    if facts.samples and facts.samples.files:
        return [beside(path, name) for name in facts.samples.files]
    return sigmf_members(path) if path.name.endswith((META, COLLECTION)) else [path]


def holds_samples(path: Path, facts: Facts) -> bool:
    if path.name.lower().endswith((META, COLLECTION, ARCHIVE, *HEADED, *RAW_FORMATS)) or (
        facts.samples and facts.samples.format
    ):
        return True
    with suppress(InputError):
        return path.suffix.lower() in UNTELLING and ((head := head_of(path)).startswith(MARK) or has_known_header(head))
    return False


def holds_spectra(path: Path) -> bool:
    return path.suffix.lower() in UNTELLING and head_of(path).startswith(MARK)


def _raw(path: Path, facts: Facts, interleaved: int) -> SampleFiles:
    kind = (facts.samples and facts.samples.format) or RAW_FORMATS.get(path.suffix.lower())
    if path.suffix.lower() in HEADED and not kind:
        raise InputError(f"it does not begin as a {path.suffix} file does; its header is damaged, so copy it again")
    if not (kind and facts.samples and facts.samples.rate_hz):
        raise InputError(
            "raw samples need a sidecar with `start`, `frequency_mhz` and `samples: {format: cu8, rate_hz: 2400000}`"
        )
    component = component_of(kind + "_le" * (kind[-1] != "8"))
    count, spare = divmod(size_of(path), 2 * component.itemsize * interleaved)
    notes = (f"{truncated(path)} A wrong count of channels looks the same.",) * bool(spare)
    return SampleFiles(
        f"raw samples, {kind}",
        interleaved,
        component,
        facts.samples.rate_hz,
        None,
        (Capture(((path, 0),), count, 0.0, 0.0),),
        notes,
    )


def _described(path: Path, facts: Facts, antennas: int) -> SampleFiles:
    if path.name.endswith((META, COLLECTION, ARCHIVE)):
        return read_sigmf(path, facts)
    members = member_files(path, facts)
    interleaved = (facts.samples and facts.samples.channels) or (antennas if len(members) == 1 else 1)
    return side_by_side([read_headed(one) or _raw(one, facts, interleaved) for one in members])


def span_of(path: Path, facts: Facts) -> Span | None:
    """None for a file that does not say when it was made, or cannot be read."""
    with suppress(InputError):
        if holds_spectra(path) and (records := read_records(path)[0]):
            first, last = records[0], records[-1]
            return Span(
                f"{first.centre_hz} {first.band_hz} {first.channels}",
                first.start_unix_s,
                last.start_unix_s + last.length_s,
                1,
            )
        if (one := _described(path, facts, 1)).start_unix_s is not None and one.captures and not facts.start:
            layout = f"{one.described} {one.rate_hz} {one.channels} {one.captures[0].centre_hz}"
            return Span(layout, one.start_unix_s, one.start_unix_s + one.end_s, one.channels)
    return None


def chains(spans: dict[str, Span], antennas: int) -> list[list[str]]:
    """A folder's files by recording: one for each antenna, and those that follow without a break."""
    groups = list[list[str]]()
    for name in sorted(spans, key=lambda name: (spans[name].layout, spans[name].first_unix_s, name)):
        own, before = spans[name], spans[groups[-1][0]] if groups else None
        together = before and before.layout == own.layout and own.first_unix_s - before.first_unix_s <= JITTER_S
        groups += [] if together and (len(groups[-1]) + 1) * own.channels <= antennas else [[]]
        groups[-1].append(name)
    joined = list[list[str]]()
    for group in groups:
        own, (first, last) = spans[group[0]], (spans[(joined or [group])[-1][k]] for k in (0, -1))
        # Stamps may be cut to the second, so a file can seem to begin before the last has ended.
        follows = (
            max(last.first_unix_s + JITTER_S, last.last_unix_s - 1)
            < own.first_unix_s
            < last.last_unix_s + LONGEST_CHANGEOVER_S
        )
        joined += (
            []
            if follows and own.layout == last.layout and own.first_unix_s - first.first_unix_s < LONGEST_SESSION_S
            else [[]]
        )
        joined[-1] += sorted(group)
    return joined


def with_siblings(path: Path, facts: Facts, antennas: int) -> list[Path]:
    """The files beside this one that are one recording with it."""
    if span_of(path, facts) is None or len(siblings := list(path.parent.glob(f"*{path.suffix}"))) > MOST_SIBLINGS:
        return [path]
    spans = {one.name: span for one in siblings if (span := span_of(one, facts))}
    return [path.with_name(name) for chain in chains(spans, antennas) if path.name in chain for name in chain] or [path]


def _with_true_sign(files: SampleFiles) -> SampleFiles:
    """Noise keeps to the middle of a converter's range. Read with the wrong sign, it keeps to both ends."""
    if files.component.kind not in "iu":
        return files
    (path, offset), limits = files.captures[0].places[0], np.iinfo(files.component)
    values = np.fromfile(path, files.component, min(2**16, 2 * files.captures[0].count), offset=offset)
    place = (values.astype(float) - limits.min) / (float(limits.max) - limits.min)
    if np.mean(np.abs(place - 0.5) < 0.25) > 0.02 or np.mean((place == 0) | (place == 1)) > 0.6:
        return files
    other = np.dtype(files.component.str.translate(str.maketrans("iu", "ui")))
    note = f"Its samples are {'un' * (other.kind == 'u')}signed, whatever their description says, and were read so."
    return replace(files, component=other, notes=(*files.notes, note))


def describe_samples(paths: Sequence[Path], facts: Facts, antennas: int, usual_hz: float) -> SampleFiles:
    """`usual_hz` is the tuning for a file that states none, or 0. A stated frequency corrects the first tuning."""
    files = end_to_end([_described(path, facts, antennas) for path in paths])
    if not (captures := [one for one in files.captures if one.count]):
        raise InputError(" ".join(["it holds no samples of the sky.", *files.notes]).rstrip("."))
    if files.channels != antennas:
        raise InputError(
            f"it has {files.channels} channel{'s' * (files.channels != 1)}, and the configuration has {antennas} "
            "antennas; "
            "list one for each channel, in order, under `instrument.antennas`"
        )
    tunings_hz = np.array([one.centre_hz or usual_hz for one in captures])
    tunings_hz += facts.frequency_mhz * 1e6 - tunings_hz[0] if facts.frequency_mhz else 0
    if not np.all((tunings_hz > 0) & (tunings_hz < 1e12)):
        raise InputError("it does not say what it was tuned to; give `frequency_mhz` in its sidecar")
    if files.start_unix_s is None and facts.start is None:
        raise InputError("it does not say when it began; give `start` in its sidecar, a .yaml file of the same name")
    tuned = (replace(one, centre_hz=own) for one, own in zip(captures, tunings_hz.tolist(), strict=True))
    return _with_true_sign(replace(files, captures=tuple(tuned)))
