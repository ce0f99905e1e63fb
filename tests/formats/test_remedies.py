"""Following a refusal's remedy gives the right samples, at the right times."""

import io
from datetime import UTC, datetime

import numpy as np
import pytest

from fringetrack.errors import InputError
from reading import COS, SIN, START, assert_same, read, table

HEAD = "# start: 1997-04-19T23:59:45Z\n"
DAYS = (START - datetime(1899, 12, 30, tzinfo=UTC)).total_seconds() / 86400 + np.arange(30) / 86400
RESTARTED = table(columns=([*range(18), *range(12)], SIN, COS))
APRIL_3, AUTUMN = datetime(1997, 4, 3, 10, tzinfo=UTC), datetime(1997, 10, 25, 22, 30, tzinfo=UTC)


def stamped(prefix, title="time"):
    return table(f"{title},sin,cos", [(f"{prefix}:{k:02d}" for k in range(30)), SIN, COS])


def wide_arrays():
    np.savez(file := io.BytesIO(), t=np.arange(30), vis=np.outer(COS + 1j * SIN, np.arange(-4, 272)))
    return file.getvalue()


WIDE = "start: 1997-04-19T23:59:45Z\ndatasets: {time_s: t, visibility: '%s'}"
# The file, its first sidecar, words of the remedy, the sidecar that follows them, and the true start.
REMEDIES = {
    "no start": (table(), None, "start", "start: 1997-04-19T23:59:45Z", START),
    "no header": (HEAD + table(None), None, "columns: [", "columns: [time_s, sin, cos]", START),
    "no times": (HEAD + table("sin,cos", [SIN, COS]), None, "`step_s`", "step_s: 1", START),
    "day or month": (stamped("03/04/1997 10:00"), None, "date_order: dmy", "date_order: dmy", APRIL_3),
    "no date": (stamped("10:00"), None, "start: 1997", "start: 1997-04-03", APRIL_3),
    "local time": (stamped("1997-04-03 14:00", "local time"), None, "timezone:", "timezone: Europe/Moscow", APRIL_3),
    "twice": (stamped("1997-10-26 02:30"), "timezone: Europe/Moscow", "UTC offset", "timezone: '+04:00'", AUTUMN),
    "day numbers": (
        table("time,sin,cos", [DAYS, SIN, COS]),
        None,
        "excel_days",
        "columns: [excel_days, sin, cos]",
        START,
    ),
    "two of a kind": (
        HEAD + table("time_s,sin,cos,im", [range(30), SIN, COS, COS]),
        None,
        "`skip`",
        "columns: [time_s, sin, cos, skip]",
        START,
    ),
    "unknown titles": (HEAD + table("time_s,alpha,beta"), None, "columns: [", "columns: [time_s, sin, cos]", START),
    "coarse stamps": (
        HEAD + table(columns=[np.arange(30) // 10, SIN, COS]),
        None,
        "`step_s`",
        "{columns: [skip, sin, cos], step_s: 1}",
        START,
    ),
    "wide array": (wide_arrays(), WIDE % "vis", "pick a column", WIDE % "vis[:, 5]", START),
}


@pytest.mark.parametrize(("content", "sidecar", "words", "mended", "start"), REMEDIES.values(), ids=REMEDIES)
def test_a_remedy_in_the_sidecar(content, sidecar, words, mended, start):
    with pytest.raises(InputError) as refusal:
        read(content, sidecar)
    assert words in str(refusal.value)
    assert_same(read(content, mended), start)


def test_day_numbers_are_not_read_as_seconds_once_a_start_is_given():
    assert_same(read(HEAD + table("time,sin,cos", [DAYS, SIN, COS])))


def test_a_logger_that_starts_again():
    with pytest.raises(InputError, match=r"line 21: .*put a line `# start:`"):
        read(HEAD + RESTARTED)
    lines = (HEAD + RESTARTED).split("\n")
    assert_same(read("\n".join([*lines[:20], "# start: 1997-04-20T00:00:03Z", lines[1], *lines[20:]])))


def test_a_second_header_that_changes_the_source_is_refused():
    with pytest.raises(InputError, match="`source` changes here"):
        read("# source: Cas A\n" + HEAD + table().replace("\n20,", "\n# source: Cyg A\n20,"))


@pytest.mark.parametrize(
    ("encoding", "note"), [("cp932", "観測ソフト表"), ("gbk", "卫星观测记录"), ("cp949", "위성 관측 기록")]
)
def test_east_asian_code_pages(encoding, note):
    assert_same(read(f"# notes: {note}\n{HEAD}{table()}".encode(encoding)))


@pytest.mark.parametrize("form", ["({})", "{}-"])
def test_an_accountants_negatives(form):
    columns = ([form.format(-value) if value < 0 else value for value in part] for part in (SIN, COS))
    assert_same(read(HEAD + table(columns=[range(30), *columns])))


def test_julian_dates_across_a_leap_second_are_astropys():
    from astropy import units
    from astropy.time import Time

    moments = Time("2016-12-31T23:59:45", scale="utc") + np.arange(30) * units.s
    days = moments.to_value("jd", "str")
    assert_same(read(table("jd,sin,cos", [days, SIN, COS])), datetime(2016, 12, 31, 23, 59, 45, tzinfo=UTC))
