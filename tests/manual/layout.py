"""Rewrites the table in docs/hdf5.md from the same annotations by which files are checked."""

import dataclasses
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from commands import ROOT
from fringetrack.calibration.baseline import Calibration
from fringetrack.formats.catalogs import CatalogFile
from fringetrack.orbits._linking.objects import LinkedObject
from fringetrack.stages._objects import Links, SessionLinks
from fringetrack.stages.products import Products
from fringetrack.stages.results import RESULT_OF_STAGE
from fringetrack.store.hdf5 import Provenance, field_types, unit_of, without_none

PAGE = ROOT / "docs" / "hdf5.md"
TITLES = "| Group | Members |"
STORED = [Provenance, *RESULT_OF_STAGE.values(), Products, Calibration, CatalogFile, Links, LinkedObject, SessionLinks]


def _rows(kind: type, found: list[type]) -> Iterator[str]:
    for name, annotation in field_types(kind).items():
        member, optional = without_none(annotation)
        if listed := get_origin(member) is tuple:
            member = without_none(get_args(member)[0])[0]
        yield f"`{name}`{'[]' * listed}{'?' * optional} ({_what(name, member, found)})"


def _what(name: str, kind: Any, found: list[type]) -> str:
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        found += [kind] * (kind not in found)
        return kind.__name__
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return "JSON"
    what, unit = kind.__name__ if kind in (bool, int, float, str) else "array", unit_of(name)
    return what if unit == "1" else f"{what}, {unit}"


def layout_table(kinds: list[type]) -> str:
    """Markdown, with one row for each of these classes and for each class inside them."""
    lines, found = [TITLES, "|---|---|"], list(kinds)
    for kind in found:  # grows as the rows name more
        lines.append(f"| {kind.__name__} | {', '.join(_rows(kind, found))} |")
    return "\n".join(lines) + "\n"


def current_page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(TITLES)[0] + layout_table(STORED)


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
