"""elements.h5: the element sets that a session's names rest on, rivals included. They outlast the catalogue."""

from dataclasses import astuple
from pathlib import Path

import numpy as np

from fringetrack.errors import NewerFormatError, StoreError
from fringetrack.orbits.catalog import Catalog
from fringetrack.store import hdf5

ELEMENTS_FILE = "elements.h5"


def kept_elements(folder: Path) -> Catalog | None:
    try:
        return hdf5.read(folder / ELEMENTS_FILE, Catalog)
    except NewerFormatError:
        raise
    except StoreError:
        return None


def with_kept(catalog: Catalog | None, kept: Catalog | None, unix_s: float) -> Catalog | None:
    """A kept element set gives way only to one that is at least as near in date."""
    if catalog is None or kept is None or not len(catalog):
        return catalog if kept is None else kept
    place = np.searchsorted(catalog.norad_id, kept.norad_id).clip(max=len(catalog) - 1)
    better = (catalog.norad_id[place] != kept.norad_id) | (kept.age_days(unix_s) < catalog[place].age_days(unix_s))
    return (catalog + kept[np.flatnonzero(better)]).nearest(unix_s) if better.any() else catalog


def keep_elements(folder: Path, elements: Catalog, unix_s: float) -> None:
    """Added to those that are kept already."""
    before = kept_elements(folder)
    after = with_kept(elements.nearest(unix_s), before, unix_s)
    if after and not (before and all(map(np.array_equal, astuple(before), astuple(after)))):
        hdf5.write(folder / ELEMENTS_FILE, hdf5.Provenance("elements", "", "", "", "{}"), after)
