"""Catalogue files parsed once, and kept as arrays for every session and every later run."""

from functools import lru_cache
from pathlib import Path

import numpy as np

from fringetrack.formats.catalogs import CatalogFile, parse_catalog
from fringetrack.orbits.catalog import Catalog
from fringetrack.stages._kept_elements import kept_elements, with_kept
from fringetrack.stages.job import PRIVATE_FOLDER, Job
from fringetrack.store import hdf5


def cache_path(out: Path, cache: str) -> Path:
    return out / PRIVATE_FOLDER / "catalogs" / f"{cache}.h5"


def store_parsed(out: Path, cache: str, sha256: str, content: bytes) -> CatalogFile:
    parsed = parse_catalog(content)
    hdf5.write(cache_path(out, cache), hdf5.Provenance("catalog", "", sha256, cache, "{}"), parsed)
    return parsed


@lru_cache(maxsize=40)
def _cached(path: Path) -> Catalog:
    return hdf5.read(path, CatalogFile).catalog


@lru_cache(maxsize=2)
def _nearest(paths: tuple[Path, ...], unix_s: float) -> Catalog:
    """Kept, because setting up SGP4 for a whole catalogue costs more than using it."""
    return sum(map(_cached, paths), Catalog.of([])).nearest(unix_s)


@lru_cache(maxsize=2)
def _repeats_objects(paths: tuple[Path, ...]) -> bool:
    numbers = np.concatenate([[], *(_cached(path).norad_id for path in paths)])
    return len(np.unique(numbers)) < len(numbers)


def session_catalog(job: Job) -> tuple[Catalog | None, tuple[str, ...]]:
    """Each object's element set nearest the session, from the files or kept with it, and the files' faults."""
    read = hdf5.read_provenance(job.path("ingest"))
    entries = job.run.catalog_for(read.first_unix_s, read.last_unix_s)
    if entries is None or read.first_unix_s is None or read.last_unix_s is None:
        return kept_elements(job.folder), ()
    paths = tuple(cache_path(job.run.out, entry.cache) for entry in entries)
    # To the hour, so that a night's sessions can share one choice.
    middle_unix_s = round((read.first_unix_s + read.last_unix_s) / 7200) * 3600 * _repeats_objects(paths)
    catalog = with_kept(_nearest(paths, middle_unix_s), kept_elements(job.folder), read.first_unix_s)
    return catalog, tuple(note for entry in entries for note in entry.notes)
