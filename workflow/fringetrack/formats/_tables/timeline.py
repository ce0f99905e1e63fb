"""From a table's time columns, or its fixed step, to a start and seconds from it."""

from dataclasses import dataclass
from datetime import UTC, tzinfo

import numpy as np

from fringetrack.arrays import Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._files.stamps import (
    Stamps,
    choose_days,
    date_in_name,
    local_to_unix_s,
    parse_date,
    parse_moment,
    parse_stamp,
    to_unix_s,
)
from fringetrack.formats._tables.columns import TIME_ROLES, Column
from fringetrack.formats._tables.restarts import check_restated, restarted, with_thousands
from fringetrack.formats._tables.table import Table
from fringetrack.settings import Facts, time_zone
from fringetrack.sky.time import DAY_S, UNIX_EPOCH_JD, UNIX_EPOCH_MJD, _unix_from_utc_julian_date, elapsed_s

_SECONDS_IN = {"ms": 1e-3, "us": 1e-6, "min": 60.0, "h": 3600.0, "d": DAY_S}
# From Sputnik to 2200.
_EARLIEST_UNIX_S, _LATEST_UNIX_S = -3.9e8, 7.3e9
# Any later, and the numbers are likelier to be MJDs of this century.
_LATEST_SPREADSHEET_UNIX_S = 2.5e9
_LONGEST_STEP_DAYS = 0.005
NO_START = "it has no start time; add a line such as `# start: 1997-04-20T02:41:55+03:00`, or `start:` in its sidecar"


@dataclass(frozen=True)
class Timeline:
    """`time_s` has one value for each row, and NaN where the row's time could not be read."""

    start_unix_s: float
    time_s: Floats
    described: str
    zone: str


def _start_unix_s(facts: Facts) -> float | None:
    if facts.start is None:
        return None
    try:
        return parse_moment(facts.start, time_zone(facts.timezone), facts.date_order)
    except InputError as error:
        raise InputError(f"start: {error.cause}") from None


def _absolute(unix_s: Floats, leap_s: Floats | float, facts: Facts, described: str, zone: str) -> Timeline:
    known = (unix_s > _EARLIEST_UNIX_S) & (unix_s < _LATEST_UNIX_S)
    if not known.any():
        raise InputError(f"none of its times, read as {described}, is a possible date; check the time column's name")
    # One wild stamp must not become the start.
    near = known & (np.abs(unix_s - np.median(unix_s[known])) < 100 * DAY_S)
    start_unix_s = _start_unix_s(facts)
    start_unix_s = (
        round(float(unix_s[near if near.any() else known].min()), 3) if start_unix_s is None else start_unix_s
    )
    return Timeline(start_unix_s, np.where(known, elapsed_s(unix_s, start_unix_s) + leap_s, np.nan), described, zone)


def _from_numbers(column: Column, values: Floats, facts: Facts, table: Table) -> Timeline:
    values = with_thousands(values)
    role, seconds = column.role, values * _SECONDS_IN.get(column.unit, 1.0)
    middle = np.median(values[np.isfinite(values)]) if np.isfinite(values).any() else 0.0
    if role in ("time", "utc", "second") and (facts.start is None or middle > 1e8):
        # Only these ranges can hardly be seconds from a start; an MJD could, so it must be named.
        role = "unix" if middle > 1e8 else "jd" if 2.43e6 < middle < 2.52e6 and not column.unit else role
    if role == "unix":
        finer = (
            next((scale for scale in (1e9, 1e6, 1e3) if middle > 1e8 * scale), 1.0) if column.unit in ("", "s") else 1.0
        )
        return _absolute(seconds / finer, 0, facts, "Unix time", "UTC")
    if role in ("jd", "mjd"):
        return _from_julian_dates(values, role == "mjd", facts)
    start_unix_s, step = _start_unix_s(facts), np.nanmedian(np.abs(np.diff(values))) if len(values) > 1 else 1.0
    if role != "excel" and 25_000 < middle < 90_000 and column.unit in ("", "d") and step < _LONGEST_STEP_DAYS:
        role = _kind_of_days(middle, start_unix_s, table)
    if role == "mjd":
        return _from_julian_dates(values, True, facts)
    if role == "excel":
        (zone, zone_name), known = _zone(facts, table.columns), (values > 0) & (values < 120_000)
        unix_s, local_s = np.full(len(values), np.nan), ((values[known] - table.day_of_1970) * DAY_S).round(4)
        unix_s[known] = local_to_unix_s(local_s, zone, table.lines[known])
        return _absolute(unix_s, 0, facts, "a spreadsheet's day numbers", zone_name)
    if start_unix_s is None:
        raise InputError(NO_START)
    return Timeline(start_unix_s, restarted(seconds, table, facts, False), "seconds from the start", _start_zone(facts))


def _from_julian_dates(days: Floats, modified: bool, facts: Facts) -> Timeline:
    whole = UNIX_EPOCH_JD - UNIX_EPOCH_MJD if modified else 0.0
    known, unix_s, leap_s = (
        np.abs(whole + days - UNIX_EPOCH_JD) < 90_000,
        np.full(len(days), np.nan),
        np.zeros(len(days)),
    )
    unix_s[known], leap_s[known] = _unix_from_utc_julian_date(whole, days[known])
    return _absolute(unix_s, leap_s, facts, "modified Julian dates" if modified else "Julian dates", "UTC")


def _kind_of_days(middle: float, start_unix_s: float | None, table: Table) -> str:
    """Numbers of this size with tiny steps are a spreadsheet's days, MJDs, or seconds from a very fast logger."""
    readings = {"excel": (middle - table.day_of_1970) * DAY_S, "mjd": (middle - UNIX_EPOCH_MJD) * DAY_S}
    if start_unix_s is not None:
        return next((role for role, unix_s in readings.items() if abs(unix_s - start_unix_s) < 31 * DAY_S), "time")
    if table.format.startswith("xlsx") and readings["excel"] < _LATEST_SPREADSHEET_UNIX_S:
        return "excel"
    raise InputError(
        "its times look like day numbers; call the column `mjd`, or `excel_days` if they are a spreadsheet's"
    )


def _start_zone(facts: Facts) -> str:
    return facts.timezone if np.isnan(parse_stamp(facts.start or "")[3]) else "as written in the start"


def _written_parts(given: dict[str, Floats], lines: Ints) -> Stamps | None:
    """Whatever dates and times of day the columns hold, put together as `parse_stamp` gives them."""
    parts = np.full((len(lines), 4), np.nan)
    written = next((given[role] for role in ("utc", "time", "date") if role in given and given[role].ndim == 2), None)
    if written is not None:
        parts[:] = written
    if "hour" in given and "minute" in given:
        second = given.get(
            "second", given["time"] if "time" in given and given["time"].ndim == 1 else 0 * given["hour"]
        )
        valid = (
            (given["hour"] >= 0)
            & (given["hour"] <= 24)
            & (given["minute"] >= 0)
            & (given["minute"] < 60)
            & (second >= 0)
            & (second < 61)
        )
        parts[:, 2] = np.where(
            valid, (given["hour"] * 3600 + given["minute"] * 60 + second) * np.where(second >= 60, -1, 1), np.nan
        )
    if "date" in given and given["date"].ndim == 2:
        parts[:, :2] = given["date"][:, :2]
    elif {"year", "month", "day"} <= given.keys():
        dates, which = np.unique(
            np.nan_to_num(np.column_stack([given[r] for r in ("day", "month", "year")])), axis=0, return_inverse=True
        )
        parts[:, :2] = np.array([parse_date("{:.0f}.{:.0f}.{:.0f}".format(*row)) for row in dates])[which]
    return Stamps(parts, lines) if np.isfinite(parts[:, 2]).any() else None


def _days_of_clock_times(clock_s: Floats, facts: Facts, name: str) -> Floats:
    """The first day from `start` or the file's name; each later midnight shows as a fall of over 12 hours."""
    first_day = date_in_name(name)
    if facts.start is not None:
        first_day = choose_days(Stamps(np.array([parse_stamp(facts.start)]), np.zeros(1, int)), facts.date_order)[0]
    if first_day is None:
        raise InputError(
            "its times have no date; put one such as 19970419 in the file's name, or `start: 1997-04-19` in its sidecar"
        )
    known, days = np.isfinite(clock_s), np.full(len(clock_s), np.nan)
    days[known] = first_day + np.rint((np.unwrap(clock_s[known], period=DAY_S) - clock_s[known]) / DAY_S)
    return days


def _zone(facts: Facts, columns: list[Column]) -> tuple[tzinfo, str]:
    if any(column.role == "utc" for column in columns):
        return UTC, "UTC"
    if "timezone" not in facts.model_fields_set:
        for column in columns:
            if column.role in TIME_ROLES and (column.unit in ("msk", "zoned") or "local" in column.title.lower()):
                raise InputError(
                    f"column {column.title!r} is in local time; put its zone in the sidecar: `timezone: Europe/Moscow`"
                )
        return UTC, "UTC (assumed)"
    return time_zone(facts.timezone), facts.timezone


def find_timeline(table: Table, facts: Facts, name: str) -> Timeline:
    """`name` is the file's path within the archive, which may hold the date."""
    check_restated(table)
    timed = [(column, table.values[k]) for k, column in enumerate(table.columns) if column.role in TIME_ROLES]
    given = {column.role or "": values for column, values in sorted(timed, key=lambda pair: pair[1].ndim)}
    if (stamps := _written_parts(given, table.lines)) is not None:
        zone, zone_name = _zone(facts, table.columns)
        dated = np.isfinite(stamps.parts[:, :2]).any()
        days = (
            choose_days(stamps, facts.date_order)
            if dated
            else _days_of_clock_times(np.abs(stamps.parts[:, 2]), facts, name)
        )
        whole = (
            np.isfinite(days + stamps.parts[:, 2]) & (days * DAY_S > _EARLIEST_UNIX_S) & (days * DAY_S < _LATEST_UNIX_S)
        )
        unix_s, leap_s = np.full(len(days), np.nan), np.zeros(len(days))
        unix_s[whole], leap_s[whole] = to_unix_s(days[whole], Stamps(stamps.parts[whole], stamps.lines[whole]), zone)
        if np.isfinite(stamps.parts[whole, 3]).all():
            zone_name = "as written in the stamps"
        if facts.start is not None and np.isnan(parse_stamp(facts.start)[2]):
            facts = facts.model_copy(update={"start": None})  # a date alone is not a time zero
        return _absolute(unix_s, leap_s, facts, "dates and times" if dated else "times of day", zone_name)
    for role in ("unix", "mjd", "jd", "excel", "utc", "time", "second"):
        for column, values in timed:
            if column.role == role and values.ndim == 1:
                return _from_numbers(column, values, facts, table)
    if facts.step_s is None:
        raise InputError("it has no time column; give `start` and `step_s` in its sidecar")
    if (start_unix_s := _start_unix_s(facts)) is None:
        raise InputError(NO_START)
    return Timeline(
        start_unix_s,
        restarted(np.arange(len(table.lines)) * facts.step_s, table, facts, True),
        f"a fixed step of {facts.step_s:g} s",
        _start_zone(facts),
    )
