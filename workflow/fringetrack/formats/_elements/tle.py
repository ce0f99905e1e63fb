"""Two-line element sets, read as they are downloaded and written as the standard has them."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

from fringetrack.errors import InputError
from fringetrack.orbits.catalog import ElementSet
from fringetrack.sky.time import DAY_S

_ALPHA5 = "0123456789ABCDEFGHJKLMNPQRSTUVWXYZ"
LARGEST_ID = 339_999
# 0 is what is published, 2 and 3 are SGP4 and SDP4 by name, and 4 is SGP4-XP.
_SGP4_TYPES = ("", " ", "0", "2", "3")
_YEAR_STARTS_UNIX_S = {year % 100: datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in range(1957, 2057)}
# In the lists that visual observers keep, a name is followed by three sizes in metres, a magnitude and more.
_SIZES = re.compile(r"(?:\s+\d+\.\d){3}(?:\s+-?\d+\.\d.*)?$")
_DIGIT_VALUES = bytes(byte - 48 if 48 <= byte <= 57 else byte == 45 for byte in range(256))


def checksum(line: str) -> int:
    return sum(line[:68].encode("ascii", "replace").translate(_DIGIT_VALUES)) % 10


def _number(field: str) -> int:
    return _ALPHA5.index(field[0].upper()) * 10_000 + int(field[1:]) if field[0].isalpha() else int(field)


def _parse(name: str, first: str, second: str) -> ElementSet:
    for line in (first, second):
        if len(line) > 68 and line[68].isdigit() and int(line[68]) != checksum(line):
            raise ValueError(f"line {line[0]} has a wrong checksum")
    if len(first) < 61 or len(second) < 63 or first[23] != "." or second[11] != "." or second[54] != ".":
        raise ValueError("a line is cut short or its columns are shifted")
    if _number(first[2:7]) != _number(second[2:7]):
        raise ValueError("its two lines have different numbers")
    if first[62:63] not in _SGP4_TYPES:
        raise ValueError(f"its ephemeris type is {first[62]}, so its elements are not SGP4's")
    launch = re.fullmatch(r"(\d\d)(\d{3})([A-Z]*)", first[9:17].strip())
    elements = (
        float(second[52:63]),
        float("." + second[26:33].replace(" ", "0")),
        float(second[8:16]),
        float(second[17:25]),
        float(second[34:42]),
        float(second[43:51]),
        float(f"{first[53].strip()}.{first[54:59].replace(' ', '0')}e{first[59:61].strip() or 0}"),
        float(first[33:43]),
    )
    return ElementSet(
        _number(first[2:7]),
        name,
        f"{19 if int(launch[1]) >= 57 else 20}{launch[1]}-{launch[2]}{launch[3]}" if launch else "",
        _YEAR_STARTS_UNIX_S[int(first[18:20])] + (float(first[20:32]) - 1) * DAY_S,
        elements,
        set_number=int(first[64:68]) if first[64:68].strip().isdigit() else None,
    )


def parse_tle(text: str) -> Iterator[tuple[str, ElementSet | str]]:
    """For each entry, where it is and its elements, or else why it is damaged."""
    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    kinds = [line[0] if re.match(r"[12] [ \w]{4}\d[UCS ]", line) else "" for _, line in lines] + [""]
    for k, (number, line) in enumerate(lines):
        if not kinds[k] or (kinds[k] == "2" and kinds[k - 1] == "1"):
            continue
        name = lines[k - 1][1].removeprefix("0 ").strip() if k and not kinds[k - 1] else ""
        name = _SIZES.sub("", name)
        place = f"line {number}, object {line[2:7].strip()} {name}".strip()
        try:
            if kinds[k : k + 2] != ["1", "2"]:
                raise ValueError(f"line {3 - int(kinds[k])} is missing")
            yield place, _parse("" if name.startswith("#") else name, line, lines[k + 1][1])
        except (ValueError, KeyError) as error:
            yield place, str(error)


def _packed(value: float) -> str:
    mantissa, exponent = f"{abs(value):.4e}".split("e")
    if abs(value) < 1e-10:
        return " 00000+0"
    return f"{'-' if value < 0 else ' '}{mantissa.replace('.', '')}{int(exponent) + 1:+d}"


def format_tle(elements: ElementSet) -> str:
    """A name line and the two lines."""
    if elements.norad_id > LARGEST_ID:
        raise InputError(f"a TLE cannot hold the number {elements.norad_id}; use the OMM")
    motion, eccentricity, inclination, node, perigee, anomaly, drag, motion_dot = elements.mean_elements
    number = f"{_ALPHA5[elements.norad_id // 10_000]}{elements.norad_id % 10_000:04d}"
    year = datetime.fromtimestamp(elements.epoch_unix_s, UTC).year % 100
    day = (elements.epoch_unix_s - _YEAR_STARTS_UNIX_S[year]) / DAY_S + 1
    launch = re.fullmatch(r"\d\d(\d\d)-(\d{3}[A-Z]{0,3})", elements.object_id)
    dot = f"{motion_dot: .8f}".replace("0.", ".", 1)
    lines = (
        f"1 {number}U {''.join(launch.groups()) if launch else '':8} "
        f"{year:02d}{day:012.8f} {dot}  00000+0 {_packed(drag)} 0  999",
        f"2 {number} {inclination:8.4f} {round(node, 4) % 360:8.4f} {round(eccentricity * 1e7):07d} "
        f"{round(perigee, 4) % 360:8.4f} {round(anomaly, 4) % 360:8.4f} {motion:11.8f}    0",
    )
    name = " ".join(elements.name.split()) or f"OBJECT {elements.norad_id}"
    return f"0 {name}\n" + "".join(f"{line}{checksum(line)}\n" for line in lines)
