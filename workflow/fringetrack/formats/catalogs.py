"""Catalogue files of any supported kind."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._elements.omm import parse_omm
from fringetrack.formats._elements.tle import parse_tle
from fringetrack.formats._files.decoding import decode
from fringetrack.formats._files.limits import gunzipped, read_bytes, zip_members
from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.sky.frames import EARTH_RADIUS_KM

MOST_DAMAGED_NAMED = 20


@dataclass(frozen=True)
class CatalogFile:
    """A file's usable element sets. `damaged` names the first few of the `damaged_count` that were skipped."""

    catalog: Catalog
    damaged_count: int
    damaged: tuple[str, ...]
    decayed_count: int
    dragless_count: int | None = None

    @property
    def span_unix_s(self) -> tuple[float, float]:
        """The dates that the file is for. A day's download also lists old sets of lost objects, which do not count."""
        epochs = self.catalog.epoch_unix_s
        if not len(epochs):
            return np.inf, -np.inf
        snapshot = len(np.unique(self.catalog.norad_id)) > 0.9 * len(epochs)
        return float(np.percentile(epochs, 50 * snapshot, method="lower")), float(epochs.max())


def _possible(elements: ElementSet) -> bool:
    motion, eccentricity, inclination, *_ = elements.mean_elements
    return (
        math.isfinite(sum(elements.mean_elements))
        and 0 < motion < 20
        and 0 <= eccentricity < 1
        and 0 <= inclination <= 180
    )


def _entries(content: bytes) -> Iterator[tuple[str, ElementSet | str]]:
    for name, packed in zip_members(content) if content[:4] == b"PK\x03\x04" else [("", content)]:
        try:
            text = decode(gunzipped(packed))
            # No OMM has a line that begins as a TLE's does, so whichever reader finds entries is the right one.
            entries = list(parse_tle(text)) or parse_omm(text) or ()
        except InputError as error:
            if not name:
                raise
            entries = [("all of it", error.cause)]
        yield from ((f"{name}, {place}" if name else place, entry) for place, entry in entries)


def parse_catalog(content: bytes) -> CatalogFile:
    sets, damaged = [], []
    for place, entry in _entries(content):
        if isinstance(entry, ElementSet) and _possible(entry):
            sets.append(entry)
        else:
            damaged.append(f"{place}: {entry if isinstance(entry, str) else 'its elements are impossible'}")
    if not sets:
        raise InputError(
            "it holds no usable element set" + (f" ({damaged[0]})" if damaged else "; give a TLE or OMM file")
        )
    catalog = Catalog.of(sets)
    aloft = catalog.semi_major_axis_km * (1 - catalog.mean_elements[:, 1]) > EARTH_RADIUS_KM
    aloft &= catalog.decay_unix_s > catalog.epoch_unix_s
    return CatalogFile(
        catalog[np.flatnonzero(aloft)],
        len(damaged),
        tuple(damaged[:MOST_DAMAGED_NAMED]),
        int(np.sum(~aloft)),
        sum(bool(one.drag_unstated) for one in sets),
    )


def catalog_paths(path: Path) -> list[Path]:
    """The file itself, or every file below a folder that is not hidden or a README."""
    if not path.is_dir():
        if not path.exists():
            raise ConfigError(f"the catalogue {path} does not exist")
        return [path]
    found = (file for file in path.rglob("*") if file.is_file() and not file.name.lower().startswith("readme"))
    return sorted(file for file in found if not any(part.startswith(".") for part in file.relative_to(path).parts))


def read_catalog(path: Path) -> tuple[Catalog, list[str]]:
    """All element sets in a file or a folder, and a line for each thing that was skipped."""
    catalog, notes = Catalog.of([]), []
    for file in catalog_paths(path):
        try:
            parsed = parse_catalog(read_bytes(file))
        except InputError as error:
            if file == path:
                raise ConfigError(str(error.in_file(str(file)))) from None
            notes.append(str(error.in_file(str(file))))
            continue
        catalog += parsed.catalog
        notes += damage_notes(str(file), parsed)
    return catalog, notes


def damage_notes(name: str, parsed: CatalogFile) -> list[str]:
    damaged = f"{name}: {parsed.damaged_count} damaged entries were skipped: {'; '.join(parsed.damaged)}"
    dragless = f"{name}: {parsed.dragless_count} entries state no BSTAR, so they are taken to have no drag"
    return [damaged] * bool(parsed.damaged_count) + [dragless] * bool(parsed.dragless_count)
