"""What an operator does over the months, through the commands."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import scenes
from commands import ROOT, copy_of, fringetrack, rows, summary, write_recording
from fringetrack import open_results, reduce
from fringetrack.errors import FringetrackError
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.pipeline.plan import archive_settings, make_plan
from fringetrack.simulation.observe import simulate
from fringetrack.stages.job import STAGES, Job
from fringetrack.stages.runner import run_stage

RELEASED = ROOT / "tests/store/release-0.2.0"


def run(folder, *arguments, **options):
    return fringetrack("run", folder / "archive", "--out", folder / "results", "--cores", 1, *arguments, **options)


def names(folder):
    return {row["session"]: row["norad_id"] for row in rows(folder / "results/passes.csv")}


def test_decisions_are_carried_out_shown_and_undone(demo, tmp_path):
    out = copy_of(demo, tmp_path) / "results"
    before = names(tmp_path)
    (tmp_path / "archive/cut.csv").write_text("# start: 1997-04-21T23:00:00Z\ntime_s,sin,cos\n0,1,2\n1,")
    assert "Failed: cut.csv" in run(tmp_path, status=1).stderr
    assert "cut.csv" in (out / "nights/1997-04-21.html").read_text()
    assert "has not failed" in fringetrack("decide", out, "accept", "quiet", status=2).stderr
    fringetrack("decide", out, "accept", "cut", "--note", "<the power failed>")
    fringetrack("decide", out, "name", "two-baselines", "--as", 55, "--called", "OURS")
    fringetrack("decide", out, "reject", "cas-a-side-lobes")
    fringetrack("decide", out, "forget", "quiet")
    (tmp_path / "archive/two-baselines.csv").rename(tmp_path / "archive/moved.csv")
    assert "0 failed, 1 accepted" in run(tmp_path).stdout
    others = {name: number for name, number in before.items() if name not in ("two-baselines", "cas-a-side-lobes")}
    assert names(tmp_path) == others | {"moved": "55"}
    assert "The operator gave it this name" in (out / "sessions/moved/report.html").read_text()
    assert "catalog" not in (out / "sessions/moved/track.csv").read_text()
    assert "&lt;the power failed&gt;" in (out / "digests/latest.html").read_text()
    assert "quiet" not in open_results(out)
    (out / "decisions.yaml").write_text("")
    run(tmp_path, status=1)
    assert sorted(names(tmp_path).values()) == sorted(before.values())
    assert "quiet" in open_results(out)


def test_a_released_archive_keeps_its_names_without_its_samples_and_its_catalogue(tmp_path):
    copy_of(RELEASED, tmp_path)
    before = names(tmp_path)
    (tmp_path / "catalog.tle").unlink()
    for path in [*tmp_path.rglob("*.sigmf-data"), *(tmp_path / "archive").glob("broken.*")]:
        path.unlink()
    said = run(tmp_path, "--no-catalog")
    assert "1 gone from the archive" in said.stdout
    assert names(tmp_path) == before
    assert "" not in before.values()
    assert (tmp_path / "results/sessions/sdr/pair/spectra.h5").exists()


def test_a_dead_receiver_a_stale_catalogue_and_a_bad_subfolder_are_said_with_no_home(demo, tmp_path):
    (archive := tmp_path / "archive").mkdir()
    for night in range(3):
        start = scenes.START + timedelta(days=night)
        one = simulate(scenes.ONE_BASELINE, scenes.scenario(duration_s=1200, start=start)).recording
        noise = np.random.default_rng(night).normal(0, 0.02, (len(one.time_s), 2)).view(complex)
        (archive / f"{night}.csv").write_text(format_recording(replace(one, visibility=noise) if night else one))
    write_recording(archive / "other/a.csv")
    (archive / "other/config.yaml").write_text("targets: {hight_km: [1, 2]}")
    homeless = {key: value for key, value in os.environ.items() if not key.startswith(("XDG", "MPL"))}
    said = run(tmp_path, "--catalog", demo / "catalog.tle", status=1, env=homeless | {"HOME": "/dev/null/home"})
    assert said.stdout.count(": ok") == 3
    assert "other/config.yaml" in said.stderr
    assert "Cas A is missing on baseline ew, for 2 nights running" in said.stderr
    assert "The catalogue is stale" in said.stderr
    assert "The calibrator&#39;s strength" in (tmp_path / "results/index.html").read_text()


def test_a_channel_that_never_moves_is_dead(tmp_path):
    one = simulate(scenes.ONE_BASELINE, scenes.scenario(duration_s=600)).recording
    (tmp_path / "a.csv").write_text(format_recording(replace(one, visibility=one.visibility.real + 0.3j)))
    assert reduce(tmp_path / "a.csv").summary["health"]["ew"]["dead"] == ["SIN"]


def test_a_subfolders_catalogue_names_its_sessions(demo, tmp_path):
    (tmp_path / "archive/site").mkdir(parents=True)
    for name in ("archive/cas-a-side-lobes.csv", "catalog.tle"):
        shutil.copy(demo / name, tmp_path / "archive/site")
    (tmp_path / "archive/site/catalog.tle").rename(tmp_path / "archive/site/elements.txt")
    (tmp_path / "archive/site/config.yaml").write_text("catalog: {path: elements.txt}")
    assert "named: 1 (DEMO-1)" in run(tmp_path).stdout


def test_plain_snakemake_keeps_names_and_shows_a_failure_every_time(demo, tmp_path):
    before = names(copy_of(demo, tmp_path))
    (tmp_path / "archive/empty.csv").touch()
    config = [f"archive={tmp_path / 'archive'}", f"out={tmp_path / 'results'}"]
    for _ in range(2):
        command = [Path(sys.executable).with_name("snakemake"), "--cores", "1", "--config", *config]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
        assert (done.returncode, "Traceback" in done.stderr) == (1, False)
        assert "Failed: empty.csv: it is empty" in done.stderr
    assert names(tmp_path) == before


@pytest.mark.parametrize("broken", ["identify.name_and_judge", "report.session_page"])
def test_a_late_failure_keeps_what_the_earlier_stages_made(tmp_path, broken):
    write_recording(tmp_path / "archive/a.csv", passes=[scenes.ACROSS | {"at_s": 200}])
    plan = make_plan(tmp_path / "archive", tmp_path / "out", archive_settings(tmp_path / "archive", None, None))
    with patch(f"fringetrack.stages.{broken}", side_effect=ZeroDivisionError):
        for stage in STAGES:
            run_stage(Job(plan.run, plan.sessions[0], plan.run.folder("a")), stage)
    assert (summary(plan.run.out, "a")["status"], len(summary(plan.run.out, "a")["passes"])) == ("failed", 1)
    assert "orbit" in open_results(plan.run.out)["a"].tracks["kind"]


def test_a_corrected_frequency_reaches_samples_that_state_none(tmp_path):
    (archive := tmp_path / "archive").mkdir()
    np.random.default_rng(0).integers(-20, 20, 4 * 4096 * 30, np.int8).tofile(archive / "a.sigmf-data")
    stated = {"core:datatype": "ci8", "core:sample_rate": 4096, "core:num_channels": 2}
    (archive / "a.sigmf-meta").write_text(
        json.dumps({"global": stated, "captures": [{"core:datetime": "2022-01-01T00:00:00Z"}]})
    )
    for frequency_mhz in (137, 145):
        antennas = {"a": {"enu_m": [0, 0, 0]}, "b": {"enu_m": [9, 0, 0]}}
        instrument = {
            "site": {"latitude_deg": 50, "longitude_deg": 0},
            "antennas": antennas,
            "frequency_mhz": frequency_mhz,
        }
        (archive / "config.yaml").write_text(json.dumps({"instrument": instrument}))
        run(tmp_path)
        assert summary(tmp_path / "results", "a")["instrument"]["frequency_mhz"] == pytest.approx(frequency_mhz)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda demo: open_results(demo / "results")["quite"], "did you mean 'quiet'"),
        (lambda demo: open_results(demo / "results")[3], "has no session 3"),
        (lambda _: open_results(None), "must be a path"),
        (lambda demo: reduce(demo / "archive"), "is a folder"),
        (lambda demo: reduce(demo / "archive/none.csv"), "cannot be read"),
        (lambda demo: reduce(demo / "archive/quiet.csv", config=demo / "none.yaml"), "none.yaml"),
        (lambda demo: reduce(demo / "archive/quiet.csv", catalog=5), "must be a path"),
    ],
)
def test_a_wrong_call_from_python_raises_one_of_our_errors(demo, call, cause):
    with pytest.raises(FringetrackError, match=cause):
        call(demo)
