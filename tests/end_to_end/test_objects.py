"""The guide's stranger, from its passes to an object that is kept from night to night."""

import json
import os
import re
import shlex
import shutil

import numpy as np
import pytest
import yaml

import authority
from commands import ROOT, contents, copy_of, fringetrack, summary
from fringetrack import open_results
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.yaml_files import load_model
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.scenario import Campaign
from fringetrack.stages import _link

GUIDE = (ROOT / "docs/objects.md").read_text(encoding="utf-8")
DEMO, PLAN, DECISIONS = (
    [shlex.split(line)[1:] for line in one.splitlines()] for one in re.findall(r"```sh\n(.*?)```", GUIDE, re.DOTALL)
)
RUN = ["run", "stranger/archive", "--out", "stranger/results", "--cores", 1]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("objects")
    assert "New object FT-0001, from 6 passes" in fringetrack(*DEMO[0], "--cores", 1, cwd=folder).stdout
    return folder


def objects(folder):
    return json.loads((folder / "stranger/results/objects.json").read_text())["objects"]


def sessions(folder):
    return {one["id"]: [own["session"] for own in one["passes"]] for one in objects(folder)}


def test_its_orbit_predicts_the_next_day_within_the_stated_error(made):
    campaign = load_model(Campaign, ROOT / "resources/scenarios/stranger.yaml")
    true = format_tle(simulate(campaign.instrument, campaign.recordings["stranger"]).passes[0].elements)
    (found,), site = objects(made), campaign.instrument.site
    last_s = np.datetime64(found["last"][:-1], "s").astype(float)
    later = authority.moments(last_s, np.arange(0, 86400, 600.0))
    miss_km = authority.range_km("\n".join(["0 X", *found["tle"]]), site, later) - authority.range_km(true, site, later)
    assert np.sqrt(np.mean(miss_km**2)) < 2 * found["next_day_sigma_km"] < 100
    assert open_results(made / "stranger/results").objects["height"][0].to_value("km") == pytest.approx(1150, abs=30)


def test_the_report_links_to_it_and_plan_predicts_it(made):
    out = made / "stranger/results"
    assert summary(out, "stranger-2")["passes"][0]["object"] == {"id": "FT-0001", "solution": 0, "names_it": False}
    assert "objects/FT-0001.html" in (out / "sessions/stranger-2/report.html").read_text(encoding="utf-8")
    assert "FT-0001" in fringetrack(*PLAN[0], cwd=made).stdout
    fringetrack("verify", out, "stranger-2")


def test_night_by_night_gives_the_same_links_and_nothing_new_links_nothing(made, tmp_path):
    shutil.copytree(
        made, tmp_path, symlinks=True, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*-5*", "objects*")
    )
    fringetrack(*RUN, cwd=tmp_path)
    assert len(sessions(tmp_path)["FT-0001"]) == 5
    shutil.copy(made / "stranger/archive/stranger-5.csv", tmp_path / "stranger/archive")
    assert "New object" not in fringetrack(*RUN, cwd=tmp_path).stdout
    assert sessions(tmp_path) == sessions(made)
    assert objects(tmp_path)[0]["height_km"] == pytest.approx(objects(made)[0]["height_km"], abs=0.05)
    before = (tmp_path / "stranger/results/objects/links.h5").stat().st_mtime_ns
    fringetrack(*RUN, cwd=tmp_path)
    assert (tmp_path / "stranger/results/objects/links.h5").stat().st_mtime_ns == before


def test_the_operator_splits_and_joins(made, tmp_path):
    copy_of(made, tmp_path)
    fringetrack(*DECISIONS[0], cwd=tmp_path)
    fringetrack(*RUN, cwd=tmp_path)
    assert sessions(tmp_path) == {"FT-0001": sessions(made)["FT-0001"][:3], "FT-0002": sessions(made)["FT-0001"][3:]}
    fringetrack(*DECISIONS[1], cwd=tmp_path)
    fringetrack(*RUN, cwd=tmp_path)
    assert list(open_results(tmp_path / "stranger/results").objects["passes"]) == [6]
    assert len(yaml.safe_load((tmp_path / "stranger/results/decisions.yaml").read_text())["decisions"]) == 2


def test_a_linking_that_fails_leaves_everything_as_it_was(made, tmp_path):
    copy_of(made, tmp_path)
    out, before = tmp_path / "stranger/results", contents(made / "stranger/results")
    fringetrack(*DECISIONS[0], cwd=tmp_path)
    (tmp_path / "sitecustomize.py").write_text("import fringetrack.orbits._linking.objects as o; o._cut = None")
    assert "Linking failed" in fringetrack(*RUN, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}).stdout
    assert contents(out) == before
    assert objects(tmp_path) == objects(made)


def test_an_archive_that_is_linked_in_turns_gives_the_same_object(made, tmp_path, monkeypatch):
    out = copy_of(made, tmp_path) / "stranger/results"
    shutil.rmtree(out / "objects")
    monkeypatch.setattr(_link, "MOST_AT_ONCE", 2)
    _link.run(out, sessions(made)["FT-0001"], {}, lambda session: None)
    _link.publish(out)
    assert sessions(tmp_path) == sessions(made)
