"""Archives whose instrument changes, whose files are cut, or that move."""

import json
import shutil
from dataclasses import replace
from datetime import timedelta

import pytest
import yaml

import scenes
from commands import copy_of, fringetrack, rows, summary, write_recording, written
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.simulation.observe import simulate

INSTRUMENT = scenes.ONE_BASELINE.model_dump(mode="json", exclude_none=True)
MOVED = {"baselines": {"ew": {"enu_m": [-50.0, 1.0, 0.0]}}}


def run(folder, *arguments, **options):
    return fringetrack("run", folder / "archive", "--out", folder / "out", "--cores", 1, *arguments, **options)


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("new/config.yml", {"instrument": INSTRUMENT | MOVED}),
        ("config.yaml", {"instrument": INSTRUMENT, "changes": [{"since": "2022-01-01", "instrument": MOVED}]}),
    ],
    ids=["subfolder", "dated"],
)
def test_a_baseline_that_moved_redoes_only_the_later_sessions(tmp_path, name, config):
    write_recording(tmp_path / "archive" / "old.csv")
    write_recording(tmp_path / "archive" / "new" / "a.csv", start=scenes.START + timedelta(days=365))
    (tmp_path / "archive" / "config.yaml").write_text(yaml.safe_dump({"instrument": INSTRUMENT}))
    run(tmp_path)
    before = written(tmp_path / "out")
    (tmp_path / "archive" / name).write_text(yaml.safe_dump(config))
    assert "1 new, 1 unchanged" in run(tmp_path).stdout
    assert {str(path.parent) for path, stamp in written(tmp_path / "out").items() if before[path] != stamp} == {"new/a"}
    used = [summary(tmp_path / "out", one)["instrument"]["baselines_enu_m"]["ew"][0] for one in ("old", "new/a")]
    assert used == [-60.01, -50]
    assert "[-50.0, 1.0, 0.0]" in fringetrack("inspect", tmp_path / "archive" / "new" / "a.csv").stdout


def test_an_assumed_instrument_is_announced(tmp_path):
    write_recording(tmp_path / "archive" / "a.csv")
    (tmp_path / "archive" / "config.yaml").touch()
    assert "the preprint's is assumed" in run(tmp_path).stderr
    assert "s is assumed" in (tmp_path / "out/sessions/a/report.html").read_text()


def test_a_pass_that_is_cut_between_two_files_is_one_pass(tmp_path):
    simulated = simulate(
        scenes.ONE_BASELINE, scenes.scenario(duration_s=1800, passes=[scenes.ACROSS | {"norad_id": 7}])
    )
    (tmp_path / "archive").mkdir()
    (tmp_path / "a.tle").write_text(format_tle(simulated.passes[0].listed))

    def write(name, first, stop):
        whole, names = simulated.recording, ("time_s", "visibility", "flags", "attenuation_db")
        part = replace(whole, **{key: getattr(whole, key)[first:stop] for key in names})
        part = replace(part, start_unix_s=part.start_unix_s + first, time_s=part.time_s - first)
        (tmp_path / "archive" / f"{name}.csv").write_text(format_recording(part))

    write("a", 0, 603)
    write("b", 603, 1200)
    run(tmp_path, "--catalog", tmp_path / "a.tle")
    assert [(row["session"], row["norad_id"]) for row in rows(tmp_path / "out/passes.csv")] == [("a", "7")]
    write("c", 1200, 1800)
    said = run(tmp_path)
    assert "2 new, 1 unchanged" in said.stdout
    assert "the last run's is used" in said.stderr
    assert [row["norad_id"] for row in rows(tmp_path / "out/passes.csv")] == ["7"]
    run(tmp_path, "--no-catalog")
    assert [row["norad_id"] for row in rows(tmp_path / "out/passes.csv")] == ["7"]
    (tmp_path / "archive" / "a.csv").unlink()
    assert "0 new, 2 unchanged" in run(tmp_path).stdout
    (tmp_path / "archive" / "b.yaml").write_text("notes: its neighbour has gone")
    run(tmp_path)
    assert [(row["session"], row["norad_id"]) for row in rows(tmp_path / "out/passes.csv")] == [("a", "7")]


def test_a_renamed_recording_counts_once_in_an_orbit(demo, tmp_path):
    copy = copy_of(demo, tmp_path)
    (copy / "archive/two-baselines.csv").rename(copy / "archive/renamed.csv")
    fringetrack("run", copy / "archive", "--out", copy / "results", "--cores", 1)
    fringetrack("orbit", copy / "results", 290002)
    assert [one["session"] for one in json.loads((copy / "results/orbits/290002.json").read_text())["passes"]] == [
        "renamed"
    ]
    assert "Improved orbit" in (copy / "results/satellites/290002.html").read_text()


def test_verify_follows_a_moved_archive_and_checks_what_calibrate_wrote(tmp_path):
    write_recording(tmp_path / "archive" / "a.csv", duration_s=3600)
    fringetrack("calibrate", tmp_path / "archive", "--out", tmp_path / "out", "--cores", 1)
    shutil.move(tmp_path / "archive", tmp_path / "moved")
    assert "--archive" in fringetrack("verify", tmp_path / "out", status=2).stderr
    assert fringetrack("verify", tmp_path / "out", "--archive", tmp_path / "moved").stdout == "a: identical\n"


def test_plan_uses_the_archive_that_it_is_in_and_says_when_the_catalogue_is_stale(demo):
    assert "catalogue is stale" in fringetrack("plan", "--start", "now", cwd=demo / "archive", status=2).stderr
    said = fringetrack("plan", "--start", "1997-04-19T21:00", "--hours", 2, cwd=demo / "archive")
    assert "DEMO-1" in said.stdout
    assert "assumed" not in said.stderr
