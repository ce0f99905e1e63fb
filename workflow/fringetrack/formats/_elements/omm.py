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
from fringetrack.formats._elements.tle import parse_tle
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats._tables.text_layout import DELIMITERS, number
from fringetrack.orbits.catalog import MEAN_ELEMENTS, ElementSet
from fringetrack.sky.time import DAY_S, _ahead_of_utc_s, iso_utc

Fields = dict[str, Any]
# What Space-Track adds to a message as its own parameters. No other user-defined key is read.
_USER_DEFINED = {f"USER_DEFINED_{key}": key for key in ("DECAY_DATE", "TLE_LINE0", "TLE_LINE1", "TLE_LINE2")}
_MEANINGS = {
    "CENTER_NAME": ("centre", ("EARTH",)),
    "REF_FRAME": ("frame", ("TEME", "TEME_OF_DATE", "TEMEOFDATE")),
    "TIME_SYSTEM": ("time system", ("UTC", "UT1", "TAI", "GPS", "TT", "TDB")),
    "MEAN_ELEMENT_THEORY": ("theory", ("SGP4", "SGP/SGP4", "SDP4", "TLE")),
    "EPHEMERIS_TYPE": ("ephemeris type", ("0", "2", "3", "SGP4", "SDP4")),
}
_UNITS = {"MEAN_MOTION": "rev/d", **dict.fromkeys(MEAN_ELEMENTS[2:6], "deg")}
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
        texts = (
            (node, f"{node.text} [{unit}]" if (unit := node.get("units")) else node.text) for node in segment.iter()
        )
        yield (
            f"entry {k}",
            {"_".join([node.tag.rpartition("}")[2], *node.get("parameter", "").split()]): text for node, text in texts},
        )


def _from_kvn(text: str) -> Iterator[tuple[str, Fields]]:
    for k, message in enumerate(re.split(r"(?m)^\s*CCSDS_OMM_VERS", text)[1:], 1):
        yield f"entry {k}", dict(re.findall(r"(?m)^[ \t]*(\w+)[ \t]*=[ \t]*(.*?)[ \t]*$", message))


def _from_csv(text: str) -> Iterator[tuple[str, Fields]]:
    lines = text.split("\n")
    titled = (
        k
        for k, line in enumerate(lines[:200])
        if re.search(r"(?i)mean[ _]motion", line) and re.search(r"(?i)epoch", line)
    )
    if (first := next(titled, None)) is None:
        return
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


def _check_meaning(given: dict[str, str]) -> None:
    """Every field of CCSDS 502.0-B-3 §4.2 that says what the numbers are."""
    for key, (what, allowed) in _MEANINGS.items():
        if (value := given.get(key, allowed[0]).upper()) not in allowed:
            raise ValueError(f"its {what} is {value}, not {allowed[0]}")
    if "BTERM" in given or "AGOM" in given:
        raise ValueError("its theory is SGP4-XP, not SGP4")


def _element(given: dict[str, str], key: str) -> float:
    value, _, unit = given.get(key, "0").partition("[")
    if (unit := unit.strip(" ]").lower()) and not unit.startswith(_UNITS.get(key, "")):
        raise ValueError(f"its {key} is in {unit}")
    return number(value)


def _epoch_unix_s(given: dict[str, str]) -> float:
    if not re.search(r"\d:\d\d:\d\d", given["EPOCH"]):
        # Half a minute is over 200 km along the track.
        raise ValueError(
            f"the epoch {given['EPOCH']!r} has lost its seconds, as spreadsheets do; use the file as downloaded"
        )
    stamp_s = _unix_s(given["EPOCH"])
    return stamp_s - _ahead_of_utc_s(stamp_s, given.get("TIME_SYSTEM", "UTC").upper())


def _element_set(fields: Fields) -> ElementSet:
    given = {
        _USER_DEFINED.get(key, key): re.sub(r"^(\d+)[.,]0+$", r"\1", str(value).strip())
        for key, value in sorted(fields.items(), key=lambda pair: pair[0] not in _USER_DEFINED)
        if value is not None and value is not False
    }
    given = {key: value for key, value in given.items() if value}
    if "SHIFTED" in given:
        raise ValueError("it has more cells than the header")
    lines = [
        next((given[key] for key in (f"TLE_LINE{k}", f"TLE{k}", f"LINE{k}") if key in given), "") for k in range(3)
    ]
    if "MEAN_MOTION" not in given and all(lines[1:]):
        _, entry = next(
            parse_tle("\n".join([lines[0] or given.get("NAME", ""), *lines[1:]])), ("", "its lines are no TLE")
        )
        if isinstance(entry, str):
            raise ValueError(entry)
        return entry
    _check_meaning(given)
    if missing := [key for key in ("NORAD_CAT_ID", "EPOCH", *MEAN_ELEMENTS[:6]) if key not in given]:
        raise ValueError(f"{', '.join(missing)} is missing")
    norad_id, issue = number(given["NORAD_CAT_ID"].replace(",", "")), given.get("ELEMENT_SET_NO", "")
    if not (0 <= norad_id < 1e10 and norad_id.is_integer()):
        raise ValueError(f"{given['NORAD_CAT_ID']!r} is not a catalogue number")
    decay_unix_s = _unix_s(given["DECAY_DATE"]) if "DECAY_DATE" in given else np.inf
    return ElementSet(
        int(norad_id),
        " ".join(given.get("OBJECT_NAME", "").split()),
        given.get("OBJECT_ID", ""),
        _epoch_unix_s(given),
        tuple(_element(given, key) for key in MEAN_ELEMENTS),
        # A date with no time of day is the object's last day, to its end.
        decay_unix_s + DAY_S * (decay_unix_s < np.inf and decay_unix_s % DAY_S == 0),
        int(issue) if issue.isdigit() and len(issue) < 10 else 0,
        drag_unstated="BSTAR" not in given or None,
    )


def parse_omm(text: str) -> Iterator[tuple[str, ElementSet | str]] | None:
    """As `parse_tle` does, or None if no reader of OMMs finds an entry. Text that begins as JSON or XML must be it."""

    def entries(parsed: list[tuple[str, Fields]]) -> Iterator[tuple[str, ElementSet | str]]:
        for place, fields in parsed:
            place = f"{place}, object {fields.get('NORAD_CAT_ID') or '?'} {fields.get('OBJECT_NAME') or ''}".strip()
            try:
                yield place, _element_set(fields)
            except ValueError as error:
                yield place, str(error)

    refusals = {}
    for reader in (_from_json, _from_xml, _from_kvn, _from_csv):
        try:
            if parsed := list(reader(text)):
                return entries(parsed)
        except InputError as error:
            refusals[reader] = error
    if refusal := refusals.get({"[": _from_json, "{": _from_json, "<": _from_xml}.get(text.lstrip()[:1], _from_csv)):
        raise refusal
    return None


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
