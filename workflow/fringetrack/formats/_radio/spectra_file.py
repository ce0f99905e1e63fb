"""spectra.h5: a recording's samples correlated once, as a stream, into cross spectra."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fringetrack._radio.correlator import Correlator, Integration, channel_count
from fringetrack.arrays import Floats
from fringetrack.errors import InputError
from fringetrack.formats._radio.captures import Capture, SampleFiles, stretches
from fringetrack.formats._radio.strf_spectra import Record, read_records
from fringetrack.sky.time import elapsed_s
from fringetrack.store.atomic import replacing
from fringetrack.store.versions import FORMAT_VERSION

# Samples are read this many bytes at a time, whatever the rate.
READ_BYTES = 2**22
ROWS_WRITTEN_AT_ONCE, FEWEST_INTEGRATIONS = 32, 10
# Gaussian noise that is scaled to the converter never reaches its limits this often.
CLIPPED_SHARE = 0.002


class _Reader:
    """A stretch's samples in order, across its captures and files."""

    def __init__(self, files: SampleFiles, stretch: list[Capture]) -> None:
        self.frame, self.left, self.done = files.frame_bytes, stretch[::-1], 0

    def fill(self, buffers: list[Floats], count: int) -> None:
        filled = 0
        while filled < count:
            capture = self.left[-1]
            taken = min(count - filled, capture.count - self.done)
            for buffer, (path, offset) in zip(buffers, capture.places, strict=True):
                with path.open("rb", buffering=0) as stream:
                    stream.seek(offset + self.done * self.frame)
                    if stream.readinto(buffer[filled : filled + taken].view(np.uint8).data) < taken * self.frame:
                        raise InputError("it was truncated while it was read; run again once it is complete")
            filled, self.done = filled + taken, (self.done + taken) % capture.count
            del self.left[len(self.left) - (not self.done) :]


def _integrations(
    files: SampleFiles, stretch: list[Capture], correlator: Correlator, transforms: int
) -> Iterator[Integration]:
    """Without end; the caller knows how many there are."""
    channels, reader = correlator.channels, _Reader(files, stretch)
    at_once = max(READ_BYTES // (files.frame_bytes * channels) // correlator.batch, 1) * correlator.batch
    shape, counts = (
        (min(at_once, transforms) * channels, files.interleaved, 2),
        np.diff(np.r_[0:transforms:at_once, transforms]),
    )
    buffers = [np.empty(shape, files.component) for _ in stretch[0].places]
    while True:
        parts = []
        for count in counts * channels:
            reader.fill(buffers, count)
            parts.append(correlator.integrate([b[:count, k] for b in buffers for k in range(files.interleaved)]))
        fields = ([getattr(part, name) for part in parts] for name in ("cross", "power", "clipped"))
        yield parts[0] if len(parts) == 1 else Integration(*(np.average(each, 0, counts) for each in fields))


def _store_rows(file: h5py.File, rows: Iterable[Floats], shape: tuple[int, ...]) -> None:
    """Half precision, scaled row by row, is far finer than the noise. A row that is not finite gets a scale of 0."""
    cross, scales, waiting = file.create_dataset("cross", shape, "f2", track_times=False), np.zeros(shape[0]), []
    for k, row in enumerate(rows):
        scales[k] = np.nan_to_num(np.abs(row).max() / 1e4, posinf=0)
        waiting.append((row / scales[k] if scales[k] else np.zeros(row.shape)).astype(np.float16))
        if len(waiting) == ROWS_WRITTEN_AT_ONCE or k + 1 == len(scales):
            cross[k + 1 - len(waiting) : k + 1], waiting = np.array(waiting), []
    file.create_dataset("scale", data=scales, track_times=False)


def _checksum_notes(files: SampleFiles) -> Iterator[str]:
    for path, first, length, stated in files.checksums:
        checksum = hashlib.sha512()
        with path.open("rb") as stream:
            stream.seek(first)
            for done in range(0, length, READ_BYTES):
                checksum.update(stream.read(min(READ_BYTES, length - done)))
        if checksum.hexdigest() != stated.lower():
            yield (
                f"{path.name} does not have the SHA-512 that its metadata "
                f"state, so it has changed since it was recorded."
            )


def _correlate(file: h5py.File, files: SampleFiles, integration_s: float, most_s: float) -> dict[str, Any]:
    """One antenna has no cross spectra, so its own power takes their place, as a real number."""
    antennas, joined = files.channels, stretches(files)
    channels = channel_count(files.rate_hz, files.captures[0].centre_hz, integration_s)
    transforms = max(round(integration_s * files.rate_hz / channels), 1)
    step_s, correlator = transforms * channels / files.rate_hz, Correlator(antennas, channels, files.component)
    counts = [
        min(sum(one.count for one in own) // (transforms * channels), int(max(most_s - own[0].start_s, 0) / step_s))
        for own in joined
    ]
    if sum(counts) < FEWEST_INTEGRATIONS:
        cut = " and is truncated" * any("truncated" in note for note in files.notes)
        raise InputError(f"it holds only {sum(counts) * step_s:.0f} s of samples{cut}; record for minutes")
    mean, clipped, levels = np.zeros((antennas, channels)), np.zeros(antennas), []

    def rows() -> Iterator[Floats]:
        for stretch, count in zip(joined, counts, strict=True):
            for one in islice(_integrations(files, stretch, correlator, transforms), count):
                levels.append(np.median(one.power[:, :: max(channels // 256, 1)], 1))
                if sound := np.isfinite(one.power).all():
                    mean[:], clipped[:] = mean + one.power, clipped + one.clipped
                yield np.stack([one.cross.real, one.cross.imag], -1) * sound if antennas > 1 else one.power[..., None]

    _store_rows(file, rows(), (sum(counts), max(antennas - 1, 1), channels, min(antennas, 2)))
    notes = [
        f"Channel {k} is clipped: {share:.1%} of its values rest on the converter's limits. Lower the gain."
        for k, share in enumerate(clipped / len(levels))
        if share > CLIPPED_SHARE
    ]
    file.attrs.update(described=files.described, rate_hz=files.rate_hz, step_s=step_s)
    file.attrs["notes"] = "\n".join([*files.notes, *notes, *(_checksum_notes(files) if most_s > files.end_s else ())])
    file.attrs.update({key: value for key in ("start_unix_s", "site") if (value := getattr(files, key)) is not None})
    return {
        "time_s": np.concatenate(
            [own[0].start_s + (np.arange(n) + 0.5) * step_s for own, n in zip(joined, counts, strict=True)]
        ),
        "centre_hz": np.repeat([own[0].centre_hz for own in joined], counts),
        "mean_power": mean / len(levels),
        "level": np.array(levels),
    }


def _copy_spectra(file: h5py.File, paths: Sequence[Path], most_s: float) -> dict[str, Any]:
    """strf's. Each file is gone through twice, so that memory does not grow with their number."""
    first, rows, notes = None, list[tuple[float, float]](), list[str]()

    def records(noting: bool) -> Iterator[Record]:
        for path in paths:
            own, damage = read_records(path)
            notes.extend(damage * noting)
            yield from (
                one for one in own if (one.channels, one.band_hz) == ((first or one).channels, (first or one).band_hz)
            )

    for one in records(True):
        if one.start_unix_s - (first := first or one).start_unix_s > most_s:
            break
        rows.append(
            (float(elapsed_s(np.array(one.start_unix_s), first.start_unix_s)) + one.length_s / 2, one.centre_hz)
        )
    if first is None or len(rows) < FEWEST_INTEGRATIONS:
        raise InputError(
            " ".join([f"it holds only {len(rows)} whole spectra; record for minutes.", *notes]).rstrip(".")
        )
    _store_rows(
        file,
        (one.powers()[None, :, None] for one in islice(records(False), len(rows))),
        (len(rows), 1, first.channels, 1),
    )
    described = "strf spectra" + f", in {len(paths)} files" * (len(paths) > 1)
    file.attrs.update(
        described=described, rate_hz=first.band_hz, step_s=first.length_s, start_unix_s=first.start_unix_s
    )
    file.attrs["notes"] = "\n".join(notes)
    return dict(zip(("time_s", "centre_hz"), np.array(rows).T, strict=True))


def write_spectra(
    path: Path, files: SampleFiles | Sequence[Path], integration_s: float, fingerprint: str, most_s: float = 1e9
) -> None:
    """From samples, or from the paths of files that hold spectra already."""
    with replacing(path) as stream, h5py.File(stream.name, "w", libver=("v110", "v110"), locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint)
        arrays = (
            _correlate(file, files, integration_s, most_s)
            if isinstance(files, SampleFiles)
            else _copy_spectra(file, files, most_s)
        )
        for name, array in arrays.items():
            file.create_dataset(name, data=array, track_times=False)


def write_refusal(path: Path, error: InputError, fingerprint: str) -> None:
    with replacing(path) as stream, h5py.File(stream.name, "w", libver=("v110", "v110"), locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint, error=error.cause)
