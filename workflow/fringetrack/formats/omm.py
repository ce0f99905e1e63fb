"""CCSDS Orbit Mean-elements Messages: read as CSV, JSON, XML or KVN, and written as KVN."""

import csv
import io
import json
import re
from collections.abc import Iterator
from datetime import UTC
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats.stamps import parse_moment
from fringetrack.formats.text_layout import DELIMITERS, number
from fringetrack.orbits.catalog import MEAN_ELEMENTS, ElementSet
from fringetrack.sky.time import iso_utc

Fields = dict[str, Any]
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:[0-5]\d(\.\d+)?Z?")


def _key(title: str) -> str:
    return re.sub(r"[\s-]+", "_", re.sub(r"[(\[].*", "", title).strip(' "').upper())


def _from_json(text: str) -> Iterator[tuple[str, Fields]]:
    try:
        entries = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON ({error}); download it again") from None
    for k, entry in enumerate(entries if isinstance(entries, list) else [entries], 1):
        yield f"entry {k}", {_key(key): value for key, value in entry.items()} if isinstance(entry, dict) else {}


def _from_xml(text: str) -> Iterator[tuple[str, Fields]]:
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which an OMM has no use for; download it again")
    try:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text))
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML ({error}); download it again") from None
    segments = (node for node in root.iter() if node.tag.rpartition("}")[2] == "segment")
    for k, segment in enumerate(segments, 1):
        yield f"entry {k}", {node.get("parameter") or node.tag.rpartition("}")[2]: node.text for node in segment.iter()}


def _from_kvn(text: str) -> Iterator[tuple[str, Fields]]:
    for k, message in enumerate(re.split(r"CCSDS_OMM_VERS", text)[1:], 1):
        yield f"entry {k}", dict(re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)(?:[ \t]+\[[^\]]*\])?[ \t]*$", message))


def _from_csv(text: str) -> Iterator[tuple[str, Fields]]:
    lines = text.split("\n")
    first = next(k for k, line in enumerate(lines) if re.search(r"(?i)mean[ _]motion", line))
    delimiter = max(DELIMITERS.keys() - {" "}, key=lines[first].count)
    rows = csv.reader(io.StringIO("\n".join(lines[first:])), delimiter=delimiter, skipinitialspace=True)
    try:
        titles = [_key(title) for title in next(rows)]
        for cells in rows:
            if any(cell.strip() for cell in cells) and [_key(cell) for cell in cells[:2]] != titles[:2]:
                shifted = any(cell.strip() for cell in cells[len(titles) :])
                yield f"line {first + rows.line_num}", {"SHIFTED": shifted, **dict(zip(titles, cells, strict=False))}
    except csv.Error as error:
        raise InputError(f"this is not valid CSV ({error}); download it again", line=first + rows.line_num) from None


def _unix_s(text: str) -> float:
    if _ISO.fullmatch(text):
        return float((np.datetime64(text.rstrip("Z"), "us") - np.datetime64(0, "us")) / np.timedelta64(1, "s"))
    try:
        return parse_moment(text, UTC)
    except InputError:
        raise ValueError(f"the date {text!r} is unreadable or could mean two days; use ISO 8601") from None


def _element_set(fields: Fields) -> ElementSet:
    given = {
        key: str(value).strip() for key, value in fields.items() if value not in (None, False) and str(value).strip()
    }
    given |= {key: "0" for key, value in fields.items() if value == 0 and value is not False}
    if "SHIFTED" in given:
        raise ValueError("it has more cells than the header")
    if missing := [key for key in ("NORAD_CAT_ID", "EPOCH", *MEAN_ELEMENTS[:6]) if key not in given]:
        raise ValueError(f"{', '.join(missing)} is missing")
    if given.get("MEAN_ELEMENT_THEORY", "SGP4").upper() not in ("SGP4", "SGP/SGP4", "SDP4"):
        raise ValueError(f"its theory is {given['MEAN_ELEMENT_THEORY']}, not SGP4")
    if not re.search(r"\d:\d\d:\d\d", given["EPOCH"]):
        # Half a minute is over 200 km along the track.
        raise ValueError(
            f"the epoch {given['EPOCH']!r} has lost its seconds, as spreadsheets do; use the file as downloaded"
        )
    norad_id = number(given["NORAD_CAT_ID"].replace(",", ""))
    if not (0 <= norad_id < 1e10 and norad_id.is_integer()):
        raise ValueError(f"{given['NORAD_CAT_ID']!r} is not a catalogue number")
    return ElementSet(
        int(norad_id),
        " ".join(given.get("OBJECT_NAME", "").split()),
        given.get("OBJECT_ID", ""),
        _unix_s(given["EPOCH"]),
        tuple(number(given.get(key, "0")) for key in MEAN_ELEMENTS),
        _unix_s(given["DECAY_DATE"]) if "DECAY_DATE" in given else np.inf,
    )


def parse_omm(text: str) -> Iterator[tuple[str, ElementSet | str]] | None:
    """As `parse_tle` does, or None if the text is no kind of OMM."""
    opening = text.lstrip()[:1]
    reader = {"[": _from_json, "{": _from_json, "<": _from_xml}.get(opening)
    if reader is None and re.search(r"(?m)^\s*CCSDS_OMM_VERS\s*=", text[:10_000]):
        reader = _from_kvn
    elif reader is None and re.search(r"(?i)mean[ _]motion", text[:10_000]):
        reader = _from_csv

    def entries(found: Iterator[tuple[str, Fields]]) -> Iterator[tuple[str, ElementSet | str]]:
        for place, fields in found:
            place = f"{place}, object {fields.get('NORAD_CAT_ID') or '?'} {fields.get('OBJECT_NAME') or ''}".strip()
            try:
                yield place, _element_set(fields)
            except ValueError as error:
                yield place, str(error)

    return reader and entries(reader(text))


def kvn_text(text: str) -> str:
    """KVN is printable ASCII, one value to a line."""
    return re.sub(r"[^ -~]|[\[\]=]", "_", " ".join(text.split()))[:200]


def format_omm(elements: ElementSet, comments: list[str]) -> str:
    """The creation date is the epoch, so that the same fit always gives the same file."""
    epoch = iso_utc(elements.epoch_unix_s).rstrip("Z")
    values = dict(zip(MEAN_ELEMENTS, elements.mean_elements, strict=True))
    lines = [
        "CCSDS_OMM_VERS = 2.0",
        *(f"COMMENT {kvn_text(comment)}" for comment in comments),
        f"CREATION_DATE = {epoch}",
        "ORIGINATOR = FRINGETRACK",
        f"OBJECT_NAME = {kvn_text(elements.name) or 'UNKNOWN'}",
        f"OBJECT_ID = {kvn_text(elements.object_id) or 'UNKNOWN'}",
        "CENTER_NAME = EARTH",
        "REF_FRAME = TEME",
        "TIME_SYSTEM = UTC",
        "MEAN_ELEMENT_THEORY = SGP4",
        f"EPOCH = {epoch}",
        *(f"{key} = {values[key]:.10f}" for key in MEAN_ELEMENTS[:6]),
        "EPHEMERIS_TYPE = 0",
        "CLASSIFICATION_TYPE = U",
        f"NORAD_CAT_ID = {elements.norad_id}",
        "ELEMENT_SET_NO = 999",
        "REV_AT_EPOCH = 0",
        *(f"{key} = {values[key]:.12f}" for key in MEAN_ELEMENTS[6:]),
        "MEAN_MOTION_DDOT = 0.0",
    ]
    return "\n".join(lines) + "\n"
