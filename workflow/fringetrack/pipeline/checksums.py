"""Files' checksums, remembered so that an unchanged archive is not read again every night."""

import errno
import hashlib
import os
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from fringetrack.formats._files.limits import MOST_BYTES
from fringetrack.formats._radio.sigmf_files import COLLECTION, META
from fringetrack.store.versions import read_record_if_any, write_record

# A file changed this recently could change again within the same tick of the file system's clock.
SETTLED_NS = 2 * 10**9
_MISSING = f"unreadable: {os.strerror(errno.ENOENT)}"
_SPOTS, _SPOT_BYTES = 64, 2**14


def _spots(file: BinaryIO, size_bytes: int) -> str:
    checksum = hashlib.sha256(str(size_bytes).encode())
    for k in range(_SPOTS):
        file.seek(max(size_bytes - _SPOT_BYTES, 0) * k // (_SPOTS - 1))
        checksum.update(file.read(_SPOT_BYTES))
    return checksum.hexdigest()


def _unpacked_bytes(file: BinaryIO, size_bytes: int) -> int:
    """Which is what decides a job's memory. Gzip states it at its end, and zip in its directory."""
    file.seek(0)
    if (mark := file.read(4))[:2] == b"\x1f\x8b" and size_bytes > 8:
        file.seek(-4, os.SEEK_END)
        # Only the last of several joined streams is counted there, and numbers as text shrink about fourfold.
        return min(max(int.from_bytes(file.read(4), "little"), 4 * size_bytes), MOST_BYTES)
    if mark == b"PK\x03\x04":
        with suppress(zipfile.BadZipFile, ValueError, NotImplementedError):
            return min(sum(member.file_size for member in zipfile.ZipFile(file).infolist()), MOST_BYTES)
    return size_bytes


class Checksums:
    """The change time is part of a file's signature: unlike the modification time, no copy or tool can set it back."""

    def __init__(self, record: Path) -> None:
        self.record = record
        self.known: dict[str, list] = (read_record_if_any(record) or {}).get("files", {})
        self.seen: dict[str, list] = {}

    def _of_samples(self, paths: list[Path]) -> tuple[str, int]:
        """For files that may hold terabytes. The size is 0, since memory does not grow with it."""
        parts = [self.of(str(path), path.suffix not in (META, COLLECTION))[0] for path in paths]
        return _MISSING if _MISSING in parts else hashlib.sha256(" ".join(parts).encode()).hexdigest(), 0

    def of(self, path: str, spot_check: bool = False) -> tuple[str, int]:
        """The SHA-256 and the unpacked size. A file that cannot be read gets the reason in the checksum's place.

        A `spot_check` covers only the size and pieces from all over the file.
        """
        try:
            stat = os.stat(path)  # noqa: PTH116 (pathlib is slow over a whole archive)
            signature = [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino]
            if stat.st_size > MOST_BYTES and not spot_check:
                return f"too large: {stat.st_size}", 0
            if (known := self.known.get(path)) and known[1:5] == signature and len(known) > 5:
                checksum, size_bytes = known[0], known[5]
            else:
                with Path(path).open("rb") as file:
                    checksum = (
                        _spots(file, stat.st_size) if spot_check else hashlib.file_digest(file, "sha256").hexdigest()
                    )
                    size_bytes = _unpacked_bytes(file, stat.st_size)
        except OSError as error:
            return f"unreadable: {error.strerror}", 0
        if time.time_ns() - stat.st_ctime_ns > SETTLED_NS:
            self.seen[path] = [checksum, *signature, size_bytes]
        return checksum, size_bytes

    def save(self) -> None:
        if self.seen != self.known:
            write_record(self.record, {"files": self.seen})
