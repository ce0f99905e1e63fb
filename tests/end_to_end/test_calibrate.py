import json
from datetime import timedelta

import numpy as np
import pytest
import yaml

import scenes
from commands import fringetrack, summary, write_recording
from fringetrack.formats.yaml_files import load_settings

FAULTS = {"baseline_error_m": [0.05, -0.08, 0.04], "instrumental_phase_deg": 25, "gain_ratio": 1.1}
TRUE_ENU_M = np.array([-60.01, -2.55, 1.68]) + FAULTS["baseline_error_m"]


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrate")
    shared = {"duration_s": 10_800, "step_s": 2, "faults": FAULTS}
    recordings = {
        f"c{k}": {"start": scenes.START + timedelta(hours=hours), "seed": k, "session": {"source": source}, **shared}
        for k, (source, hours) in enumerate(scenes.SURVEY)
    }
    (folder / "survey.yaml").write_text(yaml.safe_dump({"recordings": recordings}))
    fringetrack("simulate", folder / "survey.yaml", "--out", folder)
    fringetrack("calibrate", folder / "archive", "--out", folder / "out", "--cores", 1)
    return folder / "out"


def test_the_calibrations_files(calibrated):
    fit = json.loads((calibrated / "calibration.json").read_text())["baselines"]["ew"]
    assert np.all(np.abs(fit["enu_m"] - TRUE_ENU_M) < 3 * np.array(fit["enu_sigma_m"]))
    assert abs(fit["instrumental_phase_deg"] - 25) < 3 * fit["instrumental_phase_sigma_deg"] < 3
    assert fit["lmn_m"][2] == pytest.approx(-fit["enu_m"][0])
    baseline = load_settings(calibrated / "instrument.yaml").instrument.baselines["ew"]
    assert baseline.enu_m == pytest.approx(TRUE_ENU_M, abs=0.005)
    assert "Calibrators on ew, after" in (calibrated / "calibration.html").read_text()


def test_a_session_without_a_calibrator_uses_a_named_calibration(calibrated, tmp_path):
    session = {"source": None, "pointing": {"az_deg": 60, "el_deg": 60}}
    write_recording(
        tmp_path / "archive" / "a.csv", session=session, faults=FAULTS, passes=[scenes.ACROSS | {"at_s": 200}]
    )
    config = (calibrated / "instrument.yaml").read_text() + f"calibration: {{path: '{calibrated}'}}\n"
    (tmp_path / "archive" / "config.yaml").write_text(config)
    fringetrack("run", tmp_path / "archive", "--out", tmp_path / "out")
    found = summary(tmp_path / "out", "a")["baselines"]["ew"]
    assert found["instrumental_phase_deg"] == pytest.approx(25, abs=2)
    assert found["origins"]["instrumental_phase"] == "calibration out/calibration.json"
    assert "calibration out/calibration.json" in (tmp_path / "out/sessions/a/report.html").read_text()


def test_locate_on_the_calibrated_baseline(calibrated, tmp_path):
    faults = FAULTS | {"source_north_arcmin": 1.8, "source_east_arcmin": -2.4}
    session = {"source": {"ra_deg": 330, "dec_deg": 50}}
    write_recording(tmp_path / "a.csv", 9, duration_s=6 * 3600, step_s=2, session=session, faults=faults)
    found = json.loads(fringetrack("locate", tmp_path / "a.csv", "--calibration", calibrated, "--json").stdout)
    miss_arcsec = np.hypot(found["delta_dec_arcsec"] - 108, found["delta_ra_cos_dec_arcsec"] + 144)
    assert miss_arcsec < min(20, 2.45 * found["sigma_major_arcsec"])
    assert "1σ ellipse" in fringetrack("locate", tmp_path / "a.csv").stdout
