"""Archives as people keep them, and calls as people get them wrong."""

import gzip
import json
import os

import pytest

import scenes
from commands import fringetrack, rows, summary, write_recording
from fringetrack.formats.yaml_files import load_settings
from fringetrack.pipeline.archive import find_sessions
from fringetrack.pipeline.checksums import Checksums

NAMES = ["Сеанс 12/ночь {1}", 'it\'s "$HOME" `id`; $(touch hit)', "=1+1", "-rf", "a", "a/b", "v1.2 [50%] #3*"]


def test_odd_names_work_and_one_bad_recording_fails_alone(tmp_path):
    archive, out = tmp_path / "my {archive} $x", tmp_path / "it's {out} $y"
    for name in NAMES:
        write_recording(archive / f"{name}.csv", passes=[scenes.ACROSS | {"at_s": 200}] * (name == "=1+1"))
    for name in ("twin.csv", "twin.txt", ".hidden.csv", "README.md"):
        write_recording(archive / name)
    done = fringetrack("run", archive, "--out", out, "--cores", 2, status=1, cwd=tmp_path)
    assert f"{len(NAMES)} new, 0 unchanged, 1 failed" in done.stdout
    assert "twin.csv: it and twin.txt would share the session id" in done.stderr
    assert [summary(out, name)["session"] for name in NAMES] == NAMES
    assert [row["session"] for row in rows(out / "passes.csv")] == ["'=1+1"]
    assert not list(tmp_path.rglob("hit"))


def test_a_name_that_is_not_utf_8(tmp_path):
    write_recording(tmp_path / "archive" / os.fsdecode("ночь.csv".encode("cp1251")))
    assert "1 new" in fringetrack("run", tmp_path / "archive", "--out", tmp_path / "out").stdout
    assert "1 unchanged" in fringetrack("run", tmp_path / "archive", "--out", tmp_path / "out").stdout


@pytest.mark.parametrize(
    ("config", "arguments", "message"),
    [
        ("targets: {hight_km: [1, 2]}", ["--out", "out"], "did you mean height_km"),
        ("catalog: {path: missing.tle}", ["--out", "out"], "missing.tle does not exist"),
        ("", ["--out", "archive/results"], "would be written into the archive"),
        ("", ["--out", "out", "--profile", "nonsense"], "neither `slurm` nor"),
        ("ignore: ['*.csv']", ["--out", "out"], "holds no recordings"),
    ],
)
def test_a_wrong_call_or_configuration_exits_with_2(tmp_path, config, arguments, message):
    write_recording(tmp_path / "archive" / "a.csv")
    (tmp_path / "archive" / "config.yaml").write_text(config)
    assert message in fringetrack("run", "archive", *arguments, status=2, cwd=tmp_path).stderr
    assert sorted(path.name for path in (tmp_path / "archive").iterdir()) == ["a.csv", "config.yaml"]


def test_inspect_says_what_the_report_says(demo):
    file = demo / "archive" / "quiet.csv"
    read = json.loads(fringetrack("inspect", file, "--json").stdout)
    reported = summary(demo / "results", "quiet")
    assert read | {"file": "quiet.csv"} == reported["reading"] | {"instrument": reported["instrument"]}
    shown = fringetrack("inspect", file).stdout
    assert all(fact in shown for fact in ("utf-8", "sin_ew → sin of ew", "1997-04-22T00:09:59", "Cyg A", "152 MHz"))


def test_init_writes_a_configuration_that_loads_and_never_replaces_one(tmp_path):
    fringetrack("init", tmp_path)
    assert load_settings(tmp_path / "config.yaml").instrument == load_settings().instrument
    assert "exists already" in fringetrack("init", tmp_path, status=2).stderr


def test_the_demo_does_not_write_over_a_real_archive(tmp_path):
    write_recording(tmp_path / "archive" / "quiet.csv")
    assert "not simulated" in fringetrack("demo", tmp_path, status=2).stderr


def test_a_packed_recording_is_sized_as_unpacked_for_a_clusters_memory(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"0,1,2\n" * 100_000))
    (session,), _ = find_sessions(tmp_path, load_settings(), Checksums(tmp_path / "unused"))
    assert session.size_bytes == 600_000
