from datetime import UTC, datetime

import numpy as np
import pytest

import authority
from fringetrack.sky.time import elapsed_s, iso_utc, ut1_minus_utc_s

BEFORE_A_LEAP = datetime(2016, 12, 31, 23, 59, 50, tzinfo=UTC).timestamp()


def test_elapsed_time_counts_a_leap_second():
    assert elapsed_s(BEFORE_A_LEAP + np.array([9, 10]), BEFORE_A_LEAP).tolist() == [9, 11]
    assert iso_utc(BEFORE_A_LEAP, 16) == "2017-01-01T00:00:05.000Z"


@pytest.mark.parametrize("year", [1997, 2008, 2022])
def test_ut1_is_skyfields(year):
    unix_s = datetime(year, 4, 20, tzinfo=UTC).timestamp()
    assert ut1_minus_utc_s(unix_s) == pytest.approx(authority.moments(unix_s, 0.0).dut1, abs=0.005)


def test_dates_past_the_shipped_table_need_no_download():
    assert ut1_minus_utc_s(datetime(2090, 1, 1, tzinfo=UTC).timestamp()) == 0


def test_the_leap_second_itself_is_written_as_second_60():
    assert iso_utc(BEFORE_A_LEAP, 10.5) == "2016-12-31T23:59:60.500Z"
