"""The largest inputs that are accepted: well above a day at 100 Hz, and refused before they fill the memory."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path

from fringetrack.errors import InputError

MOST_BYTES = 2 * 2**30
MOST_SAMPLES = 30_000_000  # summed over baselines
LONGEST_RECORDING_DAYS = 31
LONGEST_LINE = 100_000
# Numbers as text shrink about fivefold, and spreadsheet XML twentyfold. Only filler does far better.
MOST_COMPRESSION = 100
ALWAYS_UNPACKED_BYTES = 64 * 2**20
SPLIT_IT = "split it into shorter recordings"


def check_size(size_bytes: int, most_bytes: int = MOST_BYTES) -> None:
    if size_bytes > most_bytes:
        raise InputError(
            f"it holds {size_bytes / 2**20:,.0f} MiB, and the limit is {most_bytes / 2**20:,.0f} MiB; {SPLIT_IT}"
        )


def check_samples(count: int) -> None:
    if count > MOST_SAMPLES:
        raise InputError(f"it holds over {MOST_SAMPLES:,} samples, which is the limit; {SPLIT_IT}")


def _unpack_limit(packed_bytes: int) -> int:
    return min(max(MOST_COMPRESSION * packed_bytes, ALWAYS_UNPACKED_BYTES), MOST_BYTES)


def _too_large(packed_bytes: int) -> InputError:
    limit_mib = _unpack_limit(packed_bytes) / 2**20
    return InputError(
        f"it unpacks to over {limit_mib:,.0f} MiB, the limit for a file of its size; unpack it, or {SPLIT_IT}"
    )


def _check_lines(path: Path) -> None:
    """Plain text is counted as a stream, so that a refusal costs no memory. The margin is for titles and comments."""
    with path.open("rb") as file:
        lines, chunk = 0, file.read(2**22)
        while chunk and b"\0" not in chunk:
            check_samples((lines := lines + chunk.count(b"\n")) - 1000)
            chunk = file.read(2**22)


def read_bytes(path: Path, most_bytes: int = MOST_BYTES) -> bytes:
    try:
        check_size(size_bytes := path.stat().st_size, most_bytes)
        if size_bytes > MOST_SAMPLES:
            _check_lines(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read ({error.strerror}); check its name and permissions") from None


def gunzipped(content: bytes) -> bytes:
    """The content itself, unless it is gzip."""
    if content[:2] != b"\x1f\x8b":
        return content
    try:
        size = 0
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while chunk := file.read(2**22):  # counted before it is kept, so that a refusal costs no memory
                if (size := size + len(chunk)) > _unpack_limit(len(content)):
                    raise _too_large(len(content))
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"the gzip stream is damaged ({error}); copy the file again") from None


def zip_names(content: bytes) -> list[str]:
    """The members of a zip, once their stated sizes are known to be acceptable; zipfile reads no further."""
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(f"the zip container is damaged ({error}); copy the file again") from None
    if sum(member.file_size for member in members) > _unpack_limit(len(content)):
        raise _too_large(len(content))
    return [member.filename for member in members]


def zip_members(content: bytes) -> list[tuple[str, bytes]]:
    """Its files with their names, less hidden ones and READMEs."""
    if "xl/workbook.xml" in (names := zip_names(content)):
        raise InputError("it is a spreadsheet; use the file as it was downloaded, or save it as CSV")
    wanted = [name for name in names if not re.search(r"(?i)(^|/)(\.|readme|__macosx)|/$", name)]
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as container:
            return [(name, container.read(name)) for name in wanted]
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"the zip container is damaged or locked ({error}); copy the file again") from None
