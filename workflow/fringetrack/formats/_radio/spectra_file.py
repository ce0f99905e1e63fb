"""spectra.h5: a recording's samples correlated once, as a stream, into cross spectra."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from fringetrack._radio.correlator import Correlator, Integration, channel_count
from fringetrack.arrays import Floats
from fringetrack.errors import InputError
from fringetrack.formats._radio.sample_files import Capture, SampleFiles
from fringetrack.store.atomic import replacing
from fringetrack.store.versions import FORMAT_VERSION

# Samples are read this many bytes at a time, whatever the rate.
READ_BYTES = 2**22
ROWS_WRITTEN_AT_ONCE = 32
# Gaussian noise that is scaled to the converter never reaches its limits this often.
CLIPPED_SHARE = 0.002


def _integrations(
    files: SampleFiles, capture: Capture, correlator: Correlator, transforms: int
) -> Iterator[Integration]:
    frame, channels = 2 * files.component.itemsize * files.interleaved, correlator.channels
    at_once = max(READ_BYTES // (frame * channels) // correlator.batch, 1) * correlator.batch
    buffers = [
        np.empty((min(at_once, transforms) * channels, files.interleaved, 2), files.component) for _ in files.paths
    ]
    with ExitStack() as stack:
        streams = [stack.enter_context(path.open("rb")) for path in files.paths]
        for stream, offset in zip(streams, capture.offsets, strict=True):
            stream.seek(offset)
        counts = np.diff(np.r_[0:transforms:at_once, transforms])
        for _ in range(capture.count // (transforms * channels)):
            parts = []
            for count in counts * channels:
                if any(
                    s.readinto(b[:count].view(np.uint8).data) < count * frame
                    for s, b in zip(streams, buffers, strict=True)
                ):
                    raise InputError("it was truncated while it was read; run again once it is complete")
                parts.append(correlator.integrate([b[:count, k] for b in buffers for k in range(files.interleaved)]))
            yield (
                parts[0]
                if len(parts) == 1
                else Integration(
                    *(
                        np.average([getattr(part, name) for part in parts], 0, counts)
                        for name in ("cross", "power", "clipped")
                    )
                )
            )


def _fill(file: h5py.File, files: SampleFiles, integration_s: float, most_s: float) -> None:
    antennas = files.interleaved * len(files.paths)
    channels = channel_count(files.rate_hz, files.captures[0].centre_hz if files.captures else 1, integration_s)
    transforms = max(round(integration_s * files.rate_hz / channels), 1)
    step_s, correlator = transforms * channels / files.rate_hz, Correlator(antennas, channels, files.component)
    counts = [
        min(one.count // (transforms * channels), int(max(most_s - one.start_s, 0) / step_s)) for one in files.captures
    ]
    if sum(counts) < 10:
        cut = " and is truncated" * bool(files.notes)
        raise InputError(f"it holds only {sum(counts) * step_s:.0f} s of samples{cut}; record for minutes")
    # Half precision, scaled row by row, is far finer than the noise.
    cross = file.create_dataset("cross", (sum(counts), antennas - 1, channels, 2), "f2", track_times=False)
    scales, waiting, written = np.zeros(sum(counts)), list[Floats](), 0
    mean, clipped = np.zeros((antennas, channels)), np.zeros(antennas)
    for capture, count in zip(files.captures, counts, strict=True):
        for _, one in zip(range(count), _integrations(files, capture, correlator, transforms), strict=False):
            if np.isfinite(one.power).all() and np.isfinite(one.cross).all():
                mean, clipped = mean + one.power, clipped + one.clipped
                scales[written + len(waiting)] = np.abs(one.cross.view(one.cross.real.dtype)).max() / 1e4
            scale = scales[written + len(waiting)]
            waiting.append((one.cross / scale if scale else np.zeros_like(one.cross)).astype(np.complex64))
            if len(waiting) == ROWS_WRITTEN_AT_ONCE or written + len(waiting) == len(scales):
                cross[written : written + len(waiting)] = (
                    np.array(waiting)[..., None].view(np.float32).astype(np.float16)
                )
                written, waiting = written + len(waiting), []
    pairs = list(zip(files.captures, counts, strict=True))
    arrays = {
        "scale": scales,
        "time_s": np.concatenate([one.start_s + (np.arange(count) + 0.5) * step_s for one, count in pairs]),
        "centre_hz": np.concatenate([np.full(count, one.centre_hz) for one, count in pairs]),
        "mean_power": mean / written,
    }
    for name, array in arrays.items():
        file.create_dataset(name, data=array, track_times=False)
    notes = [
        f"Channel {k} is clipped: {share:.1%} of its values rest on the converter's limits. Lower the gain."
        for k, share in enumerate(clipped / written)
        if share > CLIPPED_SHARE
    ]
    described = {
        "described": files.described,
        "rate_hz": files.rate_hz,
        "step_s": step_s,
        "notes": "\n".join([*files.notes, *notes]),
    }
    file.attrs.update(described | ({} if files.start_unix_s is None else {"start_unix_s": files.start_unix_s}))


def write_spectra(path: Path, files: SampleFiles, integration_s: float, fingerprint: str, most_s: float = 1e9) -> None:
    with replacing(path) as stream, h5py.File(stream.name, "w", libver=("v110", "v110"), locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint)
        _fill(file, files, integration_s, most_s)


def write_refusal(path: Path, error: InputError, fingerprint: str) -> None:
    with replacing(path) as stream, h5py.File(stream.name, "w", libver=("v110", "v110"), locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, fingerprint=fingerprint, error=error.cause)
