"""From simulated voltage samples to names, tracks and Doppler curves."""

import json
import time

import ccsds_ndm
import numpy as np
import pytest
import yaml

import authority
import scenes
from commands import ROOT, copy_of, fringetrack, summary
from fringetrack import reduce
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.catalogs import read_catalog
from fringetrack.pipeline.checksums import SETTLED_NS

SESSION = "sdr/three-turnstiles"
SAMPLED = yaml.safe_load((ROOT / "resources/scenarios/demo.yaml").read_text(encoding="utf-8"))["sampled"][SESSION]


def test_the_demos_beacon_has_its_carrier_and_skyfields_doppler_curve(demo):
    (found,) = summary(demo / "results", SESSION)["passes"]
    assert found["carrier_mhz"] == pytest.approx(137.4994, abs=1e-4)
    segment = ccsds_ndm.from_file(str(demo / "results/sessions" / SESSION / "pass-0.tdm")).body.segments[-1]
    seen, start = segment.data.observations, SAMPLED["start"]
    time_s = np.array(
        [
            (np.datetime64(one.epoch) - np.datetime64(start.replace(tzinfo=None))) / np.timedelta64(1, "s")
            for one in seen
        ]
    )
    catalog = read_catalog(demo / "catalog.tle")[0]
    tle, site = format_tle(catalog.entry(np.flatnonzero(catalog.norad_id == 290003)[0])), scenes.ONE_BASELINE.site
    before, after = (
        authority.range_km(tle, site, authority.moments(start.timestamp(), time_s + t)) for t in (-0.5, 0.5)
    )
    received_hz = np.array([one.value for one in seen]) + segment.metadata.freq_offset
    assert (
        np.median(np.abs(received_hz - 137.4994e6 * (1 - (after - before) / 299_792.458))) < 8
    )  # a sixth of a channel


def test_a_new_setting_does_not_correlate_again_and_a_scan_does_not_read_the_samples(demo, tmp_path):
    copy = copy_of(demo, tmp_path)
    run = ["run", copy / "archive", "--out", copy / "results", "--cores", 1]
    time.sleep(SETTLED_NS / 1e9)
    fringetrack(*run)
    spectra, config = copy / "results/sessions" / SESSION / "spectra.h5", copy / "archive/sdr/config.yaml"
    before = spectra.stat().st_mtime_ns
    config.write_text(config.read_text().replace("21.3", "21.31"))
    assert "1 new, 4 unchanged" in fringetrack(*run).stdout
    assert spectra.stat().st_mtime_ns == before
    assert spectra.stat().st_size < (copy / "archive" / f"{SESSION}.sigmf-data").stat().st_size / 20

    spy = "import sys; sys.addaudithook(lambda event, given: event == 'open' and print('opened', given[0]))"
    (tmp_path / "sitecustomize.py").write_text(spy)
    opened = fringetrack(*run, env={"PYTHONPATH": str(tmp_path)}).stdout
    assert "config.yaml" in opened
    assert ".sigmf-data" not in opened


def test_a_band_with_no_carrier_and_a_keyed_beacon_at_once(tmp_path):
    common = {"at_s": 150, "height_km": 700, "strength": 0.1}
    passes = [
        common | {"heading_deg": 20, "miss_deg": 15, "carrier_offset_mhz": 0.005, "baud": 1200, "norad_id": 1},
        common | {"heading_deg": 250, "miss_deg": -20, "carrier_offset_mhz": -0.006, "key_period_s": 9, "norad_id": 2},
    ]
    scenario = {"recordings": {"quiet": {"start": scenes.START, "duration_s": 60}}, "other_objects": 500}
    scenario["sampled"] = {"sdr/a": SAMPLED | {"passes": passes, "rate_hz": 24_000, "start": scenes.START}}
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(scenario))
    fringetrack("simulate", tmp_path / "a.yaml", "--out", tmp_path)
    session = reduce(tmp_path / "archive/sdr/a.sigmf-meta", catalog=tmp_path / "catalog.tle")
    truth = json.loads((tmp_path / "truth.json").read_text())["sdr/a"]["passes"]
    carriers = {one["identification"]["norad_id"]: one["carrier_mhz"] for one in session.summary["passes"]}
    assert carriers == pytest.approx({one["norad_id"]: one["carrier_mhz"] for one in truth}, abs=3e-4)
