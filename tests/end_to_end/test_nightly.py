import os
import shutil
import subprocess
import sys
from collections import defaultdict

import h5py
import pytest

from commands import ROOT, copy_of, fringetrack, rows, summary, write_recording, written
from fringetrack.formats._elements.tle import format_tle
from fringetrack.orbits.catalog import ElementSet
from fringetrack.stages.job import STAGES


@pytest.fixture
def night(demo, tmp_path):
    return copy_of(demo, tmp_path / "night")


def run(night, *arguments, **options):
    return fringetrack("run", night / "archive", "--out", night / "results", "--cores", 1, *arguments, **options)


def redone(night, *arguments, **options):
    before, stages = written(night / "results"), defaultdict(set)
    run(night, *arguments, **options)
    for path, stamp in written(night / "results").items():
        if before.get(path) != stamp:
            stages[str(path.parent)].add(path.stem)
    return stages


def planned(night, *arguments, **options):
    *lines, _ = run(night, "--dry-run", *arguments, **options).stdout.splitlines()
    return {session: stages.split() for session, stages in (line.split(": ") for line in lines)}


def append(path, text):
    with path.open("a", encoding="utf-8") as file:
        file.write(text)


def test_touching_redoes_nothing(night):
    for path in [*(night / "archive").iterdir(), night / "catalog.tle"]:
        path.touch()
    before = written(night / "results")
    assert run(night).stdout.startswith("0 new, 5 unchanged, 0 failed")
    assert written(night / "results") == before


def test_a_change_hidden_behind_an_old_mtime_is_found(night):
    path = night / "archive" / "quiet.csv"
    stat = path.stat()
    run(night)
    path.write_text(path.read_text().replace("Cyg A", "Cas A"))
    os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert redone(night) == {"quiet": set(STAGES)}
    assert summary(night / "results", "quiet")["source"] == "Cas A"


def test_a_sidecar_redoes_its_session_and_a_dry_run_nothing(night):
    (night / "archive" / "quiet.yaml").write_text("bad: [{from_s: 0, to_s: 9}]")
    assert redone(night, "--dry-run") == {}
    assert planned(night) == {"quiet": list(STAGES)}


def test_a_setting_redoes_the_stages_from_the_one_that_reads_it(night):
    append(night / "archive" / "config.yaml", "targets: {max_eccentricity: 0.01}\n")
    stages = redone(night)
    assert len(stages) == 5
    assert all(found == {"orbit", "identify", "report"} for found in stages.values())


def test_changed_code_redoes_the_stages_that_import_it(night, tmp_path):
    for name in ("workflow", "config", "resources"):
        shutil.copytree(ROOT / name, tmp_path / "code" / name, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "code" / "workflow")}
    assert planned(night, env=environment) == {}
    append(tmp_path / "code/workflow/fringetrack/reduction/stitching.py", "WORST_OFFSET_RAD = 1.0\n")
    assert planned(night, env=environment)["quiet"] == ["stitch", "orbit", "identify", "report"]


def test_tonights_catalogue_does_not_redo_last_year(night):
    def add(name, epoch_unix_s):
        (night / "tle" / name).write_text(format_tle(ElementSet(5, "", "", epoch_unix_s, (14, 0, 50, 0, 0, 0, 0, 0))))

    (night / "tle").mkdir()
    shutil.copy(night / "catalog.tle", night / "tle")
    add("1998-04-20.tle", 893_030_400)
    assert planned(night, "--catalog", night / "tle") == {}
    add("1997-04-22.tle", 861_667_200)
    assert planned(night, "--catalog", night / "tle")["quiet"] == ["identify", "report"]


def test_a_recording_that_grows_a_failure_and_a_recording_that_goes(night):
    archive, out = night / "archive", night / "results"
    whole = (archive / "quiet.csv").read_text()
    (archive / "growing.csv").write_text(whole[:9000])
    (archive / "empty.csv").touch()
    done = run(night, status=1)
    assert "1 new, 5 unchanged, 1 failed" in done.stdout
    assert "empty.csv: it is empty" in done.stderr
    assert summary(out, "empty")["status"] == "failed"
    assert summary(out, "growing")["reading"]["samples"] < 400

    (archive / "growing.csv").write_text(whole)
    (archive / "two-baselines.csv").unlink()
    assert redone(night, status=1) == {"growing": set(STAGES)}
    assert summary(out, "growing")["reading"]["samples"] == 1200
    assert "empty.csv: it is empty" in (out / "index.html").read_text()
    assert [row["session"] for row in rows(out / "passes.csv") if row["recording_gone"] == "1"] == ["two-baselines"]
    assert summary(out, "two-baselines")["status"] == "ok"

    assert redone(night, "--retry-failed", status=1) == {"empty": set(STAGES)}
    (archive / "empty.csv").write_text(whole)
    assert redone(night) == {"empty": set(STAGES)}


def test_a_deleted_or_damaged_file_is_made_again(night, demo):
    (night / "results/sessions/quiet/report.html").unlink()
    (night / "results/sessions/two-baselines/orbit.h5").write_bytes(b"half")
    assert redone(night) == {"quiet": {"report"}, "two-baselines": {"orbit", "identify", "report"}}


def test_results_of_a_newer_release_are_refused_and_kept(night):
    path = night / "results/sessions/quiet/phase.h5"
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    newer = path.read_bytes()
    assert f"{path} has format version 2" in run(night, status=2).stderr
    assert path.read_bytes() == newer


def test_a_terminal_gets_a_bar_and_a_log_plain_lines(tmp_path):
    write_recording(tmp_path / "archive" / "a.csv")
    assert "[1/1] a: ok\n" in run(tmp_path).stdout
    shutil.rmtree(tmp_path / "results")
    script = """import pty, sys; pty.spawn(["sh", "-c", 'stty rows 24 cols 80; "$@"', "sh", *sys.argv[1:]])"""
    command = [sys.executable, "-m", "fringetrack", "run", tmp_path / "archive", "--out", tmp_path / "results"]
    shown = subprocess.run([sys.executable, "-c", script, *command], capture_output=True, text=True, input="").stdout
    assert "100%" in shown
    assert "[1/1] a: ok" not in shown
