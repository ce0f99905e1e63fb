import csv
import json
from dataclasses import replace
from datetime import UTC, datetime

import ccsds_ndm
import numpy as np
import pytest

import authority
import scenes
from commands import fringetrack
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.formats.catalogs import read_catalog
from fringetrack.orbits.catalog import ElementSet
from fringetrack.recording import make_setup
from fringetrack.settings import Facts
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects

START_UNIX_S, SITE = scenes.START.timestamp(), scenes.ONE_BASELINE.site.to_site()
CALIBRATED = {"instrumental_phase_deg": 0, "gain_ratio": 1, "quadrature_error_deg": 0}


def test_plan_lists_the_passes_that_skyfield_finds(tmp_path):
    objects = random_objects(900, START_UNIX_S, np.random.default_rng(3))
    (tmp_path / "a.tle").write_text("".join(map(format_tle, objects)))
    arguments = ["--catalog", tmp_path / "a.tle", "--start", "2021-04-21T05:00", "--hours", 1.5, "--source", "Cas A"]
    listed = list(csv.DictReader(fringetrack("plan", *arguments, "--max-miss-deg", 6, "--csv").stdout.splitlines()))
    time_s = np.arange(5400.0)
    axis = make_setup(scenes.ONE_BASELINE, Facts(source="Cas A"), START_UNIX_S, ("ew",)).source_enu(time_s)
    expected, moments = {}, authority.moments(START_UNIX_S, time_s)
    for one in objects:
        seen = authority.satellite_enu(format_tle(one), SITE, moments)
        off_deg = np.degrees(np.arccos((seen * axis).sum(1)))
        if off_deg.min() < 6:
            fringes = np.abs(np.diff(seen[off_deg < 8.45] @ [-60.01, -2.55, 1.68])).sum() / 1.9723
            expected[one.norad_id] = (START_UNIX_S + off_deg.argmin(), off_deg.min(), fringes)
    assert len(expected) > 3
    assert {int(row["norad_id"]) for row in listed} == expected.keys()
    for row in listed:
        unix_s, miss_deg, fringes = expected[int(row["norad_id"])]
        assert datetime.fromisoformat(row["time_utc"]).timestamp() == pytest.approx(unix_s, abs=1)
        assert (float(row["miss_deg"]), float(row["fringes"])) == pytest.approx((miss_deg, fringes), abs=0.45)
        assert abs(fringes - 3) < 0.5 or (row["well_determined"] == "yes") == (fringes > 3)


def high_passes_s(tle):
    time_s = np.arange(0, 3 * 86400.0, 20)
    up = authority.satellite_enu(tle, SITE, authority.moments(START_UNIX_S, time_s))[:, 2]
    return time_s[1:-1][(up[1:-1] > 0.6) & (up[1:-1] > up[:-2]) & (up[1:-1] > up[2:])]


def test_improved_elements_predict_a_later_pass_better(tmp_path):
    true = ElementSet(42, "STALE", "2020-001A", START_UNIX_S - 10 * 86400, (13.7, 0.002, 83, 40, 10, 200, 0, 0))
    stale = replace(true, mean_elements=(13.70003, 0.002, 83.004, 40.003, 10, 200.02, 0, 0))
    *observed_s, later_s = high_passes_s(format_tle(true))[[0, 1, 2, 3, 4, -1]]
    (tmp_path / "archive").mkdir()
    (tmp_path / "stale.tle").write_text(format_tle(stale))
    for k, at_s in enumerate(observed_s):
        east, north, up = authority.satellite_enu(format_tle(true), SITE, authority.moments(START_UNIX_S, at_s))
        pointing = {"az_deg": np.degrees(np.arctan2(east, north)), "el_deg": np.degrees(np.arcsin(up)) - 1}
        scenario = scenes.scenario(
            start=datetime.fromtimestamp(START_UNIX_S + at_s - 300, UTC),
            duration_s=600,
            seed=k,
            session={"source": None, "pointing": pointing},
            passes=[{"at_s": 300, "strength": 10}],
            faults=CALIBRATED,
        )
        recording = simulate(scenes.ONE_BASELINE, scenario, (true,)).recording
        (tmp_path / "archive" / f"{k}.csv").write_text(format_recording(recording))
    instrument = scenes.ONE_BASELINE.model_dump()
    instrument["baselines"]["ew"] |= CALIBRATED
    config = {"instrument": instrument, "catalog": {"path": "../stale.tle", "baseline_sigma_m": 0.005}}
    (tmp_path / "archive" / "config.yaml").write_text(json.dumps(config))
    fringetrack("run", tmp_path / "archive", "--out", tmp_path / "out", "--cores", 1)
    fringetrack("orbit", tmp_path / "out", 42)

    folder, later = tmp_path / "out" / "orbits", authority.moments(START_UNIX_S, later_s + np.arange(-60, 60, 10))
    truth, before, after = (
        authority.satellite_enu(tle, SITE, later)
        for tle in (format_tle(true), format_tle(stale), (folder / "42.tle").read_text())
    )
    assert authority.apart_arcsec(after, truth) < authority.apart_arcsec(before, truth) / 5
    passes = json.loads((folder / "42.json").read_text())["passes"]
    assert len(passes) == 5
    assert max(one["rms_after_deg"] for one in passes) < 8 < max(one["rms_before_deg"] for one in passes)
    message, tle = ccsds_ndm.from_file(str(folder / "42.omm")).segment, read_catalog(folder / "42.tle")[0].entry(0)
    assert (message.metadata.object_id, message.data.tle_parameters.norad_cat_id) == ("2020-001A", 42)
    assert message.data.mean_elements.mean_motion == pytest.approx(tle.mean_elements[0], abs=1e-8)
    assert "is identified as object 7" in fringetrack("orbit", tmp_path / "out", 7, status=2).stderr


def test_plan_leaves_out_debris_unless_it_is_asked_for(tmp_path):
    objects = random_objects(600, START_UNIX_S, np.random.default_rng(3))
    objects = [replace(one, name="OLD DEB") if one.norad_id % 2 else one for one in objects]
    (tmp_path / "a.tle").write_text("".join(map(format_tle, objects)))
    arguments = ["--catalog", tmp_path / "a.tle", "--start", "2021-04-21T05:00", "--hours", 2]
    plain, every = (fringetrack("plan", *arguments, *more).stdout for more in ([], ["--debris"]))
    assert ("MADE-UP" in plain, "OLD DEB" in plain, "OLD DEB" in every) == (True, False, True)
