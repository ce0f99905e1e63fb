"""Getting a run's catalogue files into the cache, and knowing their dates without opening them."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats.catalogs import catalog_paths, damage_notes
from fringetrack.orbits.catalog import Catalog
from fringetrack.pipeline.checksums import Checksums
from fringetrack.sky.time import DAY_S
from fringetrack.stages.catalog_cache import cache_path, store_parsed
from fringetrack.stages.fingerprints import code_fingerprint, digest
from fringetrack.stages.job import CatalogEntry
from fringetrack.store.versions import read_record_if_any, write_record


def _day_marks(catalog: Catalog) -> list[tuple[int, str]]:
    days, rows = (
        catalog.epoch_unix_s // DAY_S,
        np.column_stack([catalog.norad_id, catalog.epoch_unix_s, catalog.mean_elements, catalog.decay_unix_s]),
    )
    order, marks = np.lexsort((catalog.norad_id, days)), []
    for own in np.split(order, np.flatnonzero(np.diff(days[order])) + 1) if len(order) else ():
        content = rows[own].tobytes() + b"\0".join(catalog.name[own])
        marks.append((int(days[own[0]]), hashlib.sha256(content).hexdigest()[:12]))
    return marks


def _parsed(out: Path, cache: str, sha256: str, file: Path) -> dict[str, Any]:
    record = cache_path(out, cache).with_suffix(".json")
    if (known := read_record_if_any(record)) and "days" in known and cache_path(out, cache).exists():
        return known
    parsed = store_parsed(out, cache, sha256, read_bytes(file))
    known = {
        "span_unix_s": parsed.span_unix_s,
        "oldest_unix_s": float(parsed.catalog.epoch_unix_s.min(initial=parsed.span_unix_s[0])),
        "notes": damage_notes("", parsed),
        "days": _day_marks(parsed.catalog),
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
        first_unix_s = known["oldest_unix_s"] if file == path else first_unix_s
        # Of a daily file among many, only the days that it is for.
        days = tuple((day, mark) for day, mark in known["days"] if (day + 1) * DAY_S > first_unix_s)
        entries.append(CatalogEntry(name, sha256, cache, first_unix_s, last_unix_s, own_notes, days))
        notes += own_notes
    return tuple(entries), notes
