import subprocess
import sys

import numpy as np
import pytest
from astropy import units
from astropy.time import Time

import fringetrack
from commands import rows, summary
from fringetrack.errors import FringetrackError


def test_importing_loads_no_science():
    code = "import sys, fringetrack; print({'numpy', 'astropy', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_one_call_gives_what_a_run_gives(demo):
    session, stored = fringetrack.reduce(demo / "archive/two-baselines.csv"), summary(demo / "results", "two-baselines")
    assert session.summary["passes"] == stored["passes"]
    assert all("<svg" in chart._repr_html_() or "image/svg" in chart._repr_html_() for chart in session.figures)


def test_the_tables_have_units_and_times(demo):
    results = fringetrack.open_results(demo / "results")
    tracks, written = results["two-baselines"].tracks, rows(demo / "results/sessions/two-baselines/track.csv")
    assert tracks["az"].to_value(units.rad) == pytest.approx(np.radians([float(row["az_deg"]) for row in written]))
    assert abs(tracks["time"][0] - Time(written[0]["time_utc"])) < 1 * units.ms
    assert results.passes["norad_id"].tolist() == [290001, None, 290003, 290002]
    assert (len(results["quiet"].passes), len(results["quiet"].tracks)) == (0, 0)
    with pytest.raises(FringetrackError, match="holds no results"):
        fringetrack.open_results(demo / "archive")
