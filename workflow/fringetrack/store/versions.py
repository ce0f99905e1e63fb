"""The version that every stored file carries. Raise it only with a migration from the one before."""

import json
from numbers import Integral
from pathlib import Path
from typing import Any

from fringetrack.errors import NewerFormatError, StoreError
from fringetrack.store.atomic import write_text

FORMAT_VERSION = 1


def check_format_version(path: Path, found: object) -> None:
    if not isinstance(found, Integral):
        raise StoreError(f"{path} has no format version, so fringetrack did not write it")
    if int(found) > FORMAT_VERSION:
        raise NewerFormatError(
            f"{path} has format version {found}, and this release reads up to {FORMAT_VERSION}; upgrade fringetrack"
        )


def write_record(path: Path, record: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **record}, allow_nan=True))


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise StoreError(f"{path} cannot be read ({error.strerror})") from None
    except ValueError as error:
        raise StoreError(f"{path} is damaged ({error})") from None
    check_format_version(path, record.pop("format_version", None) if isinstance(record, dict) else None)
    return record


def read_record_if_any(path: Path) -> dict[str, Any] | None:
    """None for a record that is missing or damaged, and so can be made again. A newer one is still refused."""
    try:
        return read_record(path)
    except NewerFormatError:
        raise
    except StoreError:
        return None
