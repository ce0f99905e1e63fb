"""The stored objects: `objects/links.h5` lists every pass, and each object has an HDF5 file of its own."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.errors import StoreError
from fringetrack.orbits._linking.objects import LinkedObject, object_id
from fringetrack.orbits._naming.identity import Identities, Match, Membership
from fringetrack.stages.job import _NEWS_FILE
from fringetrack.store import hdf5
from fringetrack.store.versions import read_record_if_any, write_record

FOLDER, LINKS_FILE, MEMBERS_FILE = "objects", "objects/links.h5", "object.h5"
NONE = -1


@dataclass(frozen=True)
class Links:
    """A row for each pass: its session's place in `stamps`, and the `serial` of its object, or −1.

    The rest is JSON: each session's stamp, each object's record, and the candidates of each Doppler curve.
    """

    session: Ints
    index: Ints
    unix_s: Floats
    serial: Ints
    next_serial: int = 1
    stamps: str = "{}"
    records: str = "{}"
    curves: str = "{}"


@dataclass(frozen=True)
class PassLink:
    """`match` is against the object's own orbit, and is kept only where that names the pass."""

    index: int
    membership: Membership
    match: Match | None = None


@dataclass(frozen=True)
class SessionLinks:
    passes: tuple[PassLink, ...]


def read_links(out: Path) -> Links:
    """They are all derived from the sessions, so a file that is missing is made again."""
    if (out / LINKS_FILE).exists():
        return hdf5.read(out / LINKS_FILE, Links)
    return Links(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))


def object_path(out: Path, serial: int, ending: str = "h5") -> Path:
    return out / FOLDER / f"{object_id(serial)}.{ending}"


def read_object(out: Path, serial: int) -> LinkedObject:
    return hdf5.read(object_path(out, serial), LinkedObject)


def records(out: Path) -> list[dict[str, Any]]:
    return list(json.loads(read_links(out).records).values())


def session_links(folder: Path) -> dict[int, PassLink]:
    """None holds once the session has been identified anew."""
    if (folder / MEMBERS_FILE).exists():
        with suppress(StoreError):
            own, basis = (hdf5.read_provenance(folder / name) for name in (MEMBERS_FILE, "identify.h5"))
            if (own.fingerprint, own.catalogs) == (basis.fingerprint, basis.catalogs):
                return {one.index: one for one in hdf5.read(folder / MEMBERS_FILE, SessionLinks).passes}
    return {}


def with_links(identities: Identities, links: dict[int, PassLink]) -> Identities:
    passes, verdicts = list(identities.passes), list(identities.verdicts or ())
    for k, link in links.items():
        verdicts[k] = replace(verdicts[k], membership=link.membership)
        if link.match and (own := passes[k]):
            passes[k] = replace(own, match=link.match, withheld=None)
            warnings = tuple(text for text in verdicts[k].warnings if "It is not named" not in text)
            verdicts[k] = replace(verdicts[k], standing="identified", warnings=warnings)
    return replace(identities, passes=tuple(passes), verdicts=tuple(verdicts))


def announce(out: Path, lines: list[str]) -> None:
    """For the next digest."""
    if lines:
        write_record(
            out / _NEWS_FILE, {"lines": [*(read_record_if_any(out / _NEWS_FILE) or {}).get("lines", []), *lines]}
        )
