"""The result in report.h5."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Products:
    """The report's files, and their checksums."""

    names: tuple[str, ...]
    sha256: tuple[str, ...]
