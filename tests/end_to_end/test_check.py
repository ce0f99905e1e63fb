"""One mistake at a time in the set-up of a simulated archive."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import yaml

import scenes
from commands import fringetrack, rows, summary
from fringetrack import reduce
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.settings import Facts
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects

INSTRUMENT = scenes.ONE_BASELINE.model_dump(mode="json", exclude_none=True)
# What is wrong with each recording, what with the instrument, and the cause to find.
MISTAKES = {
    "swapped": (lambda one: replace(one, visibility=1j * one.visibility.conj()), {}, "sign"),
    "GPS time": (lambda one: replace(one, start_unix_s=one.start_unix_s + 18), {}, "clock"),
    "local time": (lambda one: replace(one, start_unix_s=one.start_unix_s + 3 * 3600), {}, "clock"),
    "source": (lambda one: replace(one, facts=Facts(source="Cyg A")), {}, "source"),
    "step": (lambda one: replace(one, time_s=2 * one.time_s), {}, "step"),
    "longitude": (replace, {"site": INSTRUMENT["site"] | {"longitude_deg": -43.63}}, "site"),
    "frequency": (replace, {"frequency_mhz": 137}, "frequency"),
}


@pytest.fixture(scope="module")
def truths():
    passes = ({"at_s": 450, "heading_deg": 50 + 100 * k, "miss_deg": k, "norad_id": k + 1} for k in range(3))
    return [
        simulate(
            scenes.ONE_BASELINE,
            scenes.scenario(start=scenes.START + timedelta(hours=k), seed=k, duration_s=900, passes=[one]),
        )
        for k, one in enumerate(passes)
    ]


def archive_with(folder, truths, spoil=replace, instrument=None):
    (folder / "archive").mkdir()
    for k, one in enumerate(truths):
        (folder / "archive" / f"{k}.csv").write_text(format_recording(spoil(one.recording)))
    others = random_objects(2000, scenes.START.timestamp(), np.random.default_rng(1))
    (folder / "a.tle").write_text("".join(map(format_tle, [*(one.passes[0].listed for one in truths), *others])))
    config = {"instrument": INSTRUMENT | (instrument or {}), "catalog": {"path": "../a.tle"}}
    (folder / "archive" / "config.yaml").write_text(yaml.safe_dump(config))
    return folder / "archive"


def findings(archive):
    said = fringetrack("check", archive, "--out", archive.parent / "out").stdout
    return json.loads((archive.parent / "out" / "check.json").read_text())["findings"], said


def test_a_right_set_up_gets_no_finding(truths, tmp_path):
    found, said = findings(archive_with(tmp_path, truths))
    assert (found, said.splitlines()[0]) == ([], "The set-up fits the sky.")


@pytest.mark.parametrize(("spoil", "instrument", "cause"), MISTAKES.values(), ids=MISTAKES)
def test_the_mistake_is_found_and_its_lines_mend_it(truths, tmp_path, spoil, instrument, cause):
    archive = archive_with(tmp_path, truths, spoil, instrument)
    before = reduce(archive / "1.csv").summary
    assert {(one["verdict"], one["identification"]) for one in before["passes"]} == {("doubtful", None)}
    assert "fringetrack check" in json.dumps(before)

    (first, *_), said = findings(archive)
    assert first["cause"] == cause
    assert first["advice"] in said
    config, lines = yaml.safe_load((archive / "config.yaml").read_text()), yaml.safe_load(first["lines"])
    if cause == "source":
        (archive / "1.yaml").write_text(first["lines"])
    else:
        mended = config | {block: config.get(block, {}) | keys for block, keys in lines.items()}
        (archive / "config.yaml").write_text(yaml.safe_dump(mended))
    named = reduce(archive / "1.csv").summary["passes"][0]["identification"]
    assert named["norad_id"] == 2
    assert abs(named["late_s"]) < 1


def test_a_run_names_the_suspect_and_exports_no_angles(truths, tmp_path):
    archive, out = archive_with(tmp_path, truths, MISTAKES["GPS time"][0]), tmp_path / "out"
    said = fringetrack("run", archive, "--out", out, "--cores", 1).stderr
    assert all("the clock is 18 s fast" in text for text in (said, (out / "index.html").read_text()))
    assert {row["verdict"] for row in rows(out / "passes.csv")} == {"doubtful"}
    assert "This matches OBJECT 1 if the clock is 18 s fast" in summary(out, "0")["passes"][0]["remedy"]
    assert "ANGLE" not in (out / "sessions/0/pass-0.tdm").read_text()
