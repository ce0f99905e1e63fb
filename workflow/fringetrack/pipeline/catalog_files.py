"""Getting a run's catalogue files into the cache, and knowing their dates without opening them."""

from pathlib import Path
from typing import Any

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats.catalogs import catalog_paths, damage_notes
from fringetrack.pipeline.checksums import Checksums
from fringetrack.stages.catalog_cache import cache_path, store_parsed
from fringetrack.stages.fingerprints import code_fingerprint, digest
from fringetrack.stages.job import CatalogEntry
from fringetrack.store.versions import read_record_if_any, write_record


def _parsed(out: Path, cache: str, sha256: str, file: Path) -> dict[str, Any]:
    record = cache_path(out, cache).with_suffix(".json")
    if (known := read_record_if_any(record)) and cache_path(out, cache).exists():
        return known
    parsed = store_parsed(out, cache, sha256, read_bytes(file))
    known = {
        "span_unix_s": parsed.span_unix_s,
        "oldest_unix_s": float(parsed.catalog.epoch_unix_s.min(initial=parsed.span_unix_s[0])),
        "notes": damage_notes("", parsed),
    }
    write_record(record, known)
    return known


def prepare_catalog(path: Path, out: Path, checksums: Checksums) -> tuple[tuple[CatalogEntry, ...], list[str]]:
    """An entry for each usable file, and a line for each thing that was skipped."""
    entries, notes, code = [], [], code_fingerprint("formats/catalogs")
    for file in catalog_paths(path):
        name, sha256 = file.name if file == path else file.relative_to(path).as_posix(), checksums.of(str(file))[0]
        cache = digest(code, sha256)[:32]
        try:
            known = _parsed(out, cache, sha256, file)
        except InputError as error:
            if file == path:
                raise ConfigError(str(error.in_file(str(file)))) from None
            notes.append(str(error.in_file(str(file))))
            continue
        first_unix_s, last_unix_s = known["span_unix_s"]
        own_notes = tuple(name + note for note in known["notes"])
        # A lone file is all that there is, so its old element sets count too.
        entries.append(
            CatalogEntry(
                name, sha256, cache, known["oldest_unix_s"] if file == path else first_unix_s, last_unix_s, own_notes
            )
        )
        notes += own_notes
    return tuple(entries), notes
