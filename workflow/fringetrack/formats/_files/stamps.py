"""Dates and times as they are written, read without guessing."""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.errors import InputError
from fringetrack.sky.time import DAY_S

_MONTHS = (
    "jan янв",
    "feb фев",
    "mar мар",
    "apr апр",
    "may мая",
    "jun июн",
    "jul июл",
    "aug авг",
    "sep сен",
    "oct окт",
    "nov ноя",
    "dec дек",
)
_MONTH_OF = {name: k for k, names in enumerate(_MONTHS, 1) for name in names.split()}
_CLOCK = re.compile(
    r"(?:^|[Tt\s_,])(\d{1,2}):(\d{2})(?::(\d{1,2}(?:[.,]\d+)?))?\s*([AaPp]\.?[Mm]\.?)?\s*"
    r"(Z|z|UTC?|GMT)?\s*(?:([+-])(\d{1,2})(?::?(\d{2}))?)?$"
)
_COMPACT = re.compile(r"(\d{4})(\d{2})(\d{2})[T_ ](\d{2})(\d{2})(\d{2}(?:\.\d+)?)(.*)")
_EPOCH = date(1970, 1, 1)
NOT_A_STAMP = (np.nan,) * 4


def _day_number(year: int, month: int, day: int) -> float:
    try:
        # Two-digit years turn at 1957, the first satellite's.
        return (date(year + (2000 if year < 57 else 1900 if year < 100 else 0), month, day) - _EPOCH).days
    except (ValueError, OverflowError):
        return np.nan


@lru_cache(maxsize=4096)
def parse_date(text: str) -> tuple[float, float]:
    """Days since 1970 when read day first, and when read month first; NaN where that reading is impossible."""
    parts = re.findall(r"\d{1,8}|[^\W\d_]+", text.casefold())
    parts = [part for part in parts if part.isdecimal() or part[:3] in _MONTH_OF]
    numbers, named = [int(part) for part in parts if part.isdecimal()], [part for part in parts if not part.isdecimal()]
    if len(named) == 1 and len(numbers) == 2:
        day, year = numbers if numbers[0] <= 31 else numbers[::-1]
        return (_day_number(year, _MONTH_OF[named[0][:3]], day),) * 2
    if named or re.search(r"[^\d\s./-]", text):
        return np.nan, np.nan
    if [len(part) for part in parts] == [8]:
        return (_day_number(numbers[0] // 10000, numbers[0] // 100 % 100, numbers[0] % 100),) * 2
    if [len(part) for part in parts] == [4, 3] and 1 <= numbers[1] <= 366:
        return (_day_number(numbers[0], 1, 1) + numbers[1] - 1,) * 2
    if len(numbers) != 3:
        return np.nan, np.nan
    if len(parts[0]) == 4:
        return (_day_number(*numbers),) * 2
    day_first = _day_number(numbers[2], numbers[1], numbers[0])
    # No country writes the month first with dots.
    return day_first, day_first if "." in text else _day_number(numbers[2], numbers[0], numbers[1])


def parse_stamp(text: str) -> tuple[float, float, float, float]:
    """The day number read both ways, the seconds into the day, and the UTC offset in seconds.

    Parts that are not written are NaN. A leap second is marked by a negative time of day.
    """
    text = text.strip()
    if ":" not in text and (compact := _COMPACT.fullmatch(text)):
        text = "{}-{}-{} {}:{}:{}{}".format(*compact.groups())
    if (clock := _CLOCK.search(text)) is None:
        return (*parse_date(text), np.nan, np.nan)
    hour_text, minute, second, half, utc, sign, zone_hours, zone_minutes = clock.groups()
    hour, seconds, dated = int(hour_text), float((second or "0").replace(",", ".")), text[: clock.start()].strip(" ,")
    days = parse_date(dated) if dated else (np.nan, np.nan)
    if (
        hour > (12 if half else 24)
        or int(minute) > 59
        or seconds >= 61
        or (dated and days[0] != days[0] and days[1] != days[1])
    ):
        return NOT_A_STAMP
    if half:
        hour = hour % 12 + 12 * (half[0] in "Pp")
    offset_s = (
        int(sign + "1") * (int(zone_hours) * 3600 + int(zone_minutes or 0) * 60) if sign else 0 if utc else np.nan
    )
    return *days, (hour * 3600 + int(minute) * 60 + seconds) * (-1 if seconds >= 60 else 1), offset_s


@dataclass(frozen=True)
class Stamps:
    """Rows of `parse_stamp`, with the line that each came from."""

    parts: Floats
    lines: Ints


def choose_days(stamps: Stamps, date_order: str | None) -> Floats:
    """Day numbers, by the stated order or else by the only one that all the rows allow."""
    day_first, month_first = stamps.parts[:, 0], stamps.parts[:, 1]
    if date_order is not None:
        return day_first if date_order == "dmy" else month_first
    if np.array_equal(day_first, month_first, equal_nan=True):
        return day_first
    fits = [
        days
        for days in (day_first, month_first)
        if np.isfinite(days).sum() >= np.isfinite(np.fmax(day_first, month_first)).sum()
    ]
    # A recording that runs past midnight steps by one day, and not by a month.
    steady = [days for days in fits if np.nanmax(np.abs(np.diff(days)), initial=0) <= 1]
    if len(fits) == 1 or len(steady) == 1:
        return (fits if len(fits) == 1 else steady)[0]
    raise InputError(
        "its dates could be day first or month first; put `date_order: dmy` or `date_order: mdy` in the sidecar",
        line=int(stamps.lines[np.argmax(day_first != month_first)]) or None,
    )


def _utc_offsets_s(local_s: Floats, zone: tzinfo, fold: int) -> Floats:
    """Zones change only on the quarter hour, so each quarter is looked up once."""
    quarters, which = np.unique(local_s // 900, return_inverse=True)
    moments = (datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=900 * quarter) for quarter in quarters.tolist())
    return np.array([(moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds() for moment in moments])[
        which
    ]


def local_to_unix_s(local_s: Floats, zone: tzinfo, lines: Ints) -> Floats:
    """Wall-clock seconds since 1970, in the order recorded, to Unix time."""
    before_s, after_s = _utc_offsets_s(local_s, zone, 0), _utc_offsets_s(local_s, zone, 1)
    remedy = "write the UTC offset in the stamps, or give a fixed one such as `timezone: UTC+3`"
    if (skipped := before_s < after_s).any():
        raise InputError(
            f"this time does not exist in {zone}, whose clocks went forward; {remedy}",
            line=int(lines[skipped.argmax()]) or None,
        )
    if not (twice := before_s > after_s).any():
        return local_s - before_s
    # In the repeated hour, the jump back tells its first run from its second.
    back = np.flatnonzero(twice[1:] & twice[:-1] & (np.diff(local_s) < -(before_s - after_s)[1:] / 2))
    if len(back) == 1 or (not len(back) and twice[0] != twice[-1]):
        second_run = np.arange(len(local_s)) > back[0] if len(back) else np.full(len(local_s), twice[0])
        return local_s - np.where(second_run, after_s, before_s)
    raise InputError(
        f"this time came twice in {zone}, whose clocks went back; {remedy}", line=int(lines[twice.argmax()]) or None
    )


def to_unix_s(days: Floats, stamps: Stamps, zone: tzinfo) -> tuple[Floats, Floats]:
    """Unix time of whole stamps, with a leap second shown as the second before it, and 1 where that was done."""
    leap = stamps.parts[:, 2] < 0
    local_s, offset_s = days * DAY_S + np.abs(stamps.parts[:, 2]) - leap, stamps.parts[:, 3]
    unix_s, zoneless = local_s - offset_s, np.isnan(offset_s)
    if zoneless.any():
        unix_s[zoneless] = local_to_unix_s(local_s[zoneless], zone, stamps.lines[zoneless])
    return unix_s, 1.0 * leap


def parse_moment(text: str, zone: tzinfo, date_order: str | None = None) -> float:
    """One date and time, or a date alone for its midnight, as Unix time."""
    stamps = Stamps(np.array([parse_stamp(text)]), np.zeros(1, int))
    days = choose_days(stamps, date_order)
    if np.isnan(days[0]) or not 0 < days[0] + 5000 < 100_000:
        raise InputError(f"{text!r} is not a date and time; write it like 1997-04-20T02:41:55+03:00")
    stamps.parts[:, 2] = np.nan_to_num(stamps.parts[:, 2])
    unix_s, leap_s = to_unix_s(days, stamps, zone)
    return float(unix_s[0] + leap_s[0])


def date_in_name(name: str) -> float | None:
    """The day number of a year-first or dotted day-first date in a file's name or, failing that, its folders'."""
    pattern = (
        r"(?<!\d)((?:19|20)\d\d[-_./]?\d\d[-_./]?\d\d|\d\d\.\d\d\.(?:19|20)\d\d)(?!\d)"
        r"|(?<!\d)((?:19|20)\d{6})\d{4,6}(?!\d)"  # with the time run on after it
    )
    for text in (name.rpartition("/")[2], name):
        days = {parse_date((a or b).replace("_", "-"))[0] for a, b in re.findall(pattern, text)}
        if len(known := [day for day in days if day == day]) == 1:
            return known[0]
    return None
