import json
import os
import re
import socket
import subprocess
import sys
from datetime import UTC, datetime

import ccsds_ndm
import h5py
import numpy as np
import pytest

from commands import ROOT, contents, copy_of, fringetrack, rows, summary
from fringetrack.stages.job import STAGES

SEEN = ["cas-a-side-lobes", "cyg-a-along-fringes", "two-baselines"]


def unix_s(stamp):
    return datetime.fromisoformat(stamp.rstrip("Z")).replace(tzinfo=UTC).timestamp()


def direction(az_deg, el_deg):
    az, el = np.radians(np.array([az_deg, el_deg], float))
    return np.stack([np.cos(el) * np.sin(az), np.cos(el) * np.cos(az), np.sin(el)], -1)


def against_the_truth(demo, session, stamps):
    """Which of the stamps are within 7° of the beam's axis, and the true direction at those."""
    truth = json.loads((demo / "truth.json").read_text())[session]
    true, time_s = truth["passes"][0], np.array([unix_s(stamp) for stamp in stamps]) - unix_s(truth["start"])
    near = np.interp(time_s, true["time_s"], true["off_axis_deg"]) < 7
    axes = direction(true["az_deg"], true["el_deg"]).T
    return near, np.stack([np.interp(time_s[near], true["time_s"], axis) for axis in axes], -1)


def error_deg(demo, session, stamps, az_deg, el_deg):
    near, true = against_the_truth(demo, session, stamps)
    return np.degrees(np.sqrt(((direction(az_deg, el_deg)[near] - true) ** 2).sum(1).mean()))


def track_errors_deg(demo, session, kind):
    track = [row for row in rows(demo / "results" / "sessions" / session / "track.csv") if row["kind"] == kind]
    return [
        error_deg(
            demo, session, *([r[key] for r in track if r["solution"] == k] for key in ("time_utc", "az_deg", "el_deg"))
        )
        for k in dict.fromkeys(row["solution"] for row in track)
    ]


def test_the_demo_shows_what_it_is_meant_to(demo):
    lobes, along, crossed, quiet = (summary(demo / "results", name) for name in [*SEEN, "quiet"])
    assert sum(one["lobe"] != 0 for one in lobes["passes"][0]["fragments"]["lobes"]) >= 2
    assert (along["impulses"], along["passes"][0]["verdict"]) == (1, "ambiguous")
    assert along["passes"][0]["measured"]["ew"]["fringes"] < 2 < lobes["passes"][0]["measured"]["ew"]["fringes"]
    assert len(crossed["passes"][0]["orbits"][0]["elements"]["covariance"]) == 6
    assert (quiet["status"], quiet["passes"]) == ("ok", [])
    names = {row["session"]: row["name"] for row in rows(demo / "results" / "passes.csv")}
    assert names == dict(zip([*SEEN, "sdr/three-turnstiles"], ["DEMO-1", "", "DEMO-2", "DEMO-3"], strict=True))


def test_the_tracks_are_true(demo):
    assert all(min(track_errors_deg(demo, session, "orbit")) < 0.5 for session in SEEN)
    assert track_errors_deg(demo, "two-baselines", "catalog")[0] < 0.03
    assert track_errors_deg(demo, "cyg-a-along-fringes", "catalog") == []


def test_every_stage_file_has_a_version_provenance_and_units(demo):
    datasets = []
    for stage in STAGES:
        with h5py.File(demo / "results" / "sessions" / "two-baselines" / f"{stage}.h5") as file:
            assert (file.attrs["format_version"], file.attrs["stage"]) == (1, stage)
            assert {"input_sha256", "settings", "code_version"} <= set(file.attrs)
            file.visititems(lambda _, item: datasets.extend([dict(item.attrs)] * isinstance(item, h5py.Dataset)))
    assert len(datasets) > 50
    assert all(attributes["units"] for attributes in datasets)


def test_a_named_pass_is_exported_as_angles(demo):
    (segment,) = ccsds_ndm.from_file(str(demo / "results/sessions/two-baselines/pass-0.tdm")).body.segments
    assert (segment.metadata.participant_2, segment.metadata.angle_type) == ("290002", "AZEL")
    azimuths, elevations = ([o for o in segment.data.observations if o.keyword == f"ANGLE_{k}"] for k in (1, 2))
    angles_deg = ([one.value for one in part] for part in (azimuths, elevations))
    assert error_deg(demo, "two-baselines", [one.epoch for one in azimuths], *angles_deg) < 0.03


def test_an_ambiguous_pass_is_exported_as_its_delay(demo):
    (segment,) = ccsds_ndm.from_file(str(demo / "results/sessions/cyg-a-along-fringes/pass-0.tdm")).body.segments
    frequency, *seen = segment.data.observations
    assert (frequency.keyword, frequency.value) == ("TRANSMIT_FREQ_1", 152e6)
    assert {one.keyword for one in seen} == {"DOR"}
    assert segment.metadata.receive_band == "VHF"
    assert "latitude 55.652" in " ".join(segment.metadata.comment)
    period_s = float(re.search(r"multiples of (\S+) s", " ".join(segment.metadata.comment))[1])
    near, true = against_the_truth(demo, "cyg-a-along-fringes", [one.epoch for one in seen])
    turns = (np.array([one.value for one in seen])[near] - true @ [-60.01, -2.55, 1.68] / 299_792_458) / period_s
    assert np.abs(turns - np.round(turns.mean())).max() < 0.05


def test_nothing_of_this_machine_or_this_day_is_in_the_results(demo):
    host, today = socket.gethostname(), datetime.now(UTC).date().isoformat()
    for name, content in contents(demo / "results").items():
        for trace in (str(demo), str(ROOT), sys.prefix, today, *[host] * (len(host) > 5)):
            assert trace.encode() not in content, name


def test_two_shards_in_another_folder_gives_the_same_bytes_and_leaves_the_archive_alone(demo, tmp_path):
    copy = copy_of(demo, tmp_path / "else where")
    before = {path: path.stat().st_mtime_ns for path in [copy / "archive", *(copy / "archive").iterdir()]}
    fringetrack("run", copy / "archive", "--out", tmp_path / "out", "--cores", 2, env=os.environ | {"TZ": "Asia/Tokyo"})
    assert contents(tmp_path / "out") == contents(demo / "results")
    assert {path: path.stat().st_mtime_ns for path in before} == before


def test_verify(demo, tmp_path):
    assert fringetrack("verify", demo / "results", "--", "two-baselines").stdout == "two-baselines: identical\n"
    copy = copy_of(demo / "results", tmp_path)
    (copy / "sessions" / "quiet" / "track.csv").write_text("edited")
    assert fringetrack("verify", copy, "quiet", status=1).stdout == "quiet: track.csv differs\n"


@pytest.fixture
def checkout(tmp_path):
    for name in ("Snakefile", "workflow", "profiles", "environment.yml"):
        (tmp_path / name).symlink_to(ROOT / name)
    return tmp_path


def test_plain_snakemake_and_its_report(demo, checkout):
    def snakemake(*arguments):
        done = subprocess.run(
            [sys.executable, "-m", "snakemake", *arguments], cwd=checkout, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    snakemake("--cores", "2")
    assert contents(checkout / "results") == contents(demo / "results")
    assert "Nothing to be done" in snakemake("--cores", "2")
    snakemake("--report", "all.html")
    assert "cas-a-side-lobes" in (checkout / "all.html").read_text(encoding="utf-8")


def test_snakemakes_report_through_the_command(demo, tmp_path):
    copy = copy_of(demo, tmp_path)
    fringetrack("run", "archive", "--out", "results", "--", "--report", "all.html", cwd=copy)
    assert "cas-a-side-lobes" in (copy / "all.html").read_text(encoding="utf-8")


def test_sessions_that_went_well_leave_no_logs(demo):
    logs = [path.name for path in (demo / "results" / "logs").iterdir()]
    assert "snakemake.log" in logs
    assert not [name for name in logs if name.split(".")[-2] in STAGES]


def test_the_records_of_every_tdm_are_in_order_and_unique(demo):
    paths = list((demo / "results").rglob("*.tdm"))
    assert len(paths) == 4
    for segment in (one for path in paths for one in ccsds_ndm.from_file(str(path)).body.segments):
        records = [(one.epoch, one.keyword) for one in segment.data.observations]
        assert [epoch for epoch, _ in records] == sorted(epoch for epoch, _ in records)
        assert len(set(records)) == len(records)
