"""Time scales.

A moment is a Unix time (UTC, leap seconds not counted). Inside a recording, `time_s` is true
elapsed seconds from such a moment, so it runs evenly through a leap second.
"""

from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import erfa
import numpy as np
from astropy_iers_data import IERS_A_FILE

from fringetrack.arrays import Floats

DAY_S = 86400.0
UNIX_EPOCH_JD = 2440587.5
UNIX_EPOCH_MJD = 40587.0
TT_MINUS_TAI_S = 32.184


@cache
def _leap_seconds() -> tuple[Floats, Floats]:
    rows = [row for row in erfa.leap_seconds.get() if row["year"] >= 1972]
    since_unix_s = [datetime(row["year"], row["month"], 1, tzinfo=UTC).timestamp() for row in rows]
    return np.array(since_unix_s), np.array([row["tai_utc"] for row in rows])


@cache
def _earth_rotation_table() -> tuple[Floats, Floats]:
    """UT1 − TAI from the finals2000A table that astropy ships. Its own reader takes as long as a whole session."""
    lines = Path(IERS_A_FILE).read_text(encoding="ascii").splitlines()
    mjd, ut1_utc_s = np.array([(line[7:15], line[58:68]) for line in lines if line[58:68].strip()], float).T
    unix_s = (mjd - UNIX_EPOCH_MJD) * DAY_S
    return unix_s, ut1_utc_s - tai_minus_utc_s(unix_s)


def tai_minus_utc_s(unix_s: Floats | float) -> Floats:
    since_unix_s, offset_s = _leap_seconds()
    return offset_s[np.maximum(np.searchsorted(since_unix_s, unix_s, side="right") - 1, 0)]


def ut1_minus_utc_s(unix_s: float) -> float:
    """Zero outside the table, which is then wrong by under 0.9 s, or 14″ of hour angle."""
    table_unix_s, ut1_minus_tai_s = _earth_rotation_table()
    if not table_unix_s[0] <= unix_s <= table_unix_s[-1]:
        return 0.0
    return float(np.interp(unix_s, table_unix_s, ut1_minus_tai_s) + tai_minus_utc_s(unix_s))


def elapsed_s(unix_s: Floats, start_unix_s: float) -> Floats:
    """True seconds from the start, counting any leap second between."""
    return unix_s - start_unix_s + tai_minus_utc_s(unix_s) - tai_minus_utc_s(start_unix_s)


def to_unix_s(start_unix_s: float, time_s: Floats | float) -> Floats:
    """The inverse of `elapsed_s`."""
    unix_s = start_unix_s + np.asarray(time_s)
    return unix_s - (tai_minus_utc_s(unix_s) - tai_minus_utc_s(start_unix_s))


def julian_date(start_unix_s: float, time_s: Floats) -> tuple[Floats, Floats]:
    """Julian date in two parts, on the time scale of `start_unix_s`."""
    days, seconds = divmod(start_unix_s, DAY_S)
    return np.full(np.shape(time_s), UNIX_EPOCH_JD + days), (seconds + time_s) / DAY_S


def ut1_julian_date(start_unix_s: float, time_s: Floats) -> tuple[Floats, Floats]:
    return julian_date(start_unix_s, time_s + ut1_minus_utc_s(start_unix_s))


def tt_julian_date(start_unix_s: float, time_s: Floats) -> tuple[Floats, Floats]:
    return julian_date(start_unix_s, time_s + tai_minus_utc_s(start_unix_s) + TT_MINUS_TAI_S)


def to_datetime64(start_unix_s: float, time_s: Floats | float) -> Floats:
    return np.rint(to_unix_s(start_unix_s, time_s) * 1000).astype("int64").astype("datetime64[ms]")


def _tai_julian_date(unix_s: float) -> tuple[float, float]:
    days, seconds = divmod(unix_s, DAY_S)
    return UNIX_EPOCH_JD + days, (seconds + float(tai_minus_utc_s(unix_s))) / DAY_S


def _unix_from_utc_julian_date(whole: float, days: Floats) -> tuple[Floats, Floats]:
    """Unix time, with a leap second shown as the second before it, and 1 where that was done.

    A UTC Julian date counts every day as 1, even one of 86401 s.
    """
    # The bare ufunc returns a status, where its wrapper would warn that years beyond ERFA's table are dubious.
    year, month, day, clock, _ = erfa.ufunc.d2dtf(b"UTC", 6, whole, days)
    leap = 1.0 * (clock["s"] == 60)
    seconds = clock["h"] * 3600 + clock["m"] * 60 + clock["s"] + clock["f"] / 1e6 - leap
    return (erfa.cal2jd(year, month, day)[1] - UNIX_EPOCH_MJD) * DAY_S + seconds, leap


def iso_utc_times(start_unix_s: float, time_s: Floats) -> list[str]:
    """ISO 8601 stamps to the millisecond, ending in Z. A leap second reads 23:59:60."""
    around_s = start_unix_s + np.array([0, np.min(time_s, initial=0) - 1, np.max(time_s, initial=0) + 1])
    if not np.ptp(tai_minus_utc_s(around_s)):
        return np.datetime_as_string(to_datetime64(start_unix_s, time_s), timezone="UTC").tolist()
    whole, part = _tai_julian_date(start_unix_s)
    dates = zip(*erfa.d2dtf("UTC", 3, *erfa.taiutc(whole, part + time_s / DAY_S)), strict=True)
    return ["{:04}-{:02}-{:02}T{:02}:{:02}:{:02}.{:03}Z".format(*date, *clock.tolist()) for *date, clock in dates]


def iso_utc(start_unix_s: float, time_s: float = 0.0) -> str:
    return iso_utc_times(start_unix_s, np.array([time_s]))[0]


def _ahead_of_utc_s(stamp_s: float, system: str) -> float:
    """Of a stamp in that time scale, counted as Unix time is. A KeyError for a scale that is unknown."""
    if system in ("UTC", "UT1"):
        return ut1_minus_utc_s(stamp_s) if system == "UT1" else 0.0
    # TDB stays within 2 ms of TT.
    tai_s = stamp_s - {"TAI": 0.0, "GPS": -19.0, "TT": TT_MINUS_TAI_S, "TDB": TT_MINUS_TAI_S}[system]
    return float(stamp_s - tai_s + tai_minus_utc_s(tai_s - tai_minus_utc_s(tai_s)))
