from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.calibration.locate import locate
from fringetrack.reduction.channels import Constant, KnownConstants


def located(seed, duration_s, known):
    faults = {"source_north_arcmin": 1.8, "source_east_arcmin": -2.4, "instrumental_phase_deg": 60}
    return locate(scenes.observe(duration_s=duration_s, step_s=2, seed=seed, faults=faults).phases, known, {})


CALIBRATED = {"ew": KnownConstants(Constant(np.radians(60), 0.005, "calibration"))}


@pytest.mark.parametrize(("known", "limit_arcsec"), [(CALIBRATED, 20), ({}, 60)], ids=["known phase", "shape alone"])
@pytest.mark.parametrize("seed", range(3))
def test_a_source_displaced_by_3_arcminutes_comes_back(seed, known, limit_arcsec):
    found = located(seed, 8 * 3600, known)
    miss_rad = np.array([found.north_rad, found.east_rad]) - np.radians(np.array([1.8, -2.4]) / 60)
    assert np.degrees(np.linalg.norm(miss_rad)) * 3600 < limit_arcsec
    assert miss_rad @ np.linalg.solve(found.covariance_north_east_rad2, miss_rad) < scenes.CHI2_95


def test_a_short_track_says_that_it_is_one():
    assert "barely measured" in located(0, 900, {}).warnings[0]


def test_phase_alone_gives_the_same_position():
    faults = {
        "source_north_arcmin": 1.8,
        "zero_level": 0,
        "zero_drift_per_hour": 0,
        "gain_ratio": 1,
        "quadrature_error_deg": 0,
    }
    simulated = scenes.simulate(scenes.ONE_BASELINE, scenes.scenario(duration_s=8 * 3600, step_s=2, faults=faults))
    phase = replace(
        simulated.recording, visibility=np.exp(1j * np.angle(simulated.recording.visibility)), phase_only=True
    )
    found = locate(scenes.reduce(replace(simulated, recording=phase)).phases, {}, {})
    assert np.degrees([found.north_rad, found.east_rad]) * 60 == pytest.approx([1.8, 0], abs=1)
