from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.reduction.fragments import fit_pass
from fringetrack.reduction.stitching import stitch_pass


@pytest.fixture(scope="module")
def reduced():
    return scenes.observe(passes=[scenes.ACROSS | {"strength": 300, "height_km": 1400}])


def stitched(phases, found):
    return stitch_pass(phases.setup, found, fit_pass(phases.setup, found))


def test_one_baseline_measures_the_cone_angle_and_says_so(reduced):
    phases = reduced.phases
    fitted = fit_pass(phases.setup, phases.passes[0])
    tracks = stitch_pass(phases.setup, phases.passes[0], fitted).tracks
    assert scenes.cone_error_arcmin(phases.setup, tracks, reduced.truth.passes[0]) < 1.2
    assert abs(fitted.assumed_enu[0] @ phases.setup.baselines_enu_m[0]) < 1e-6
    assert fitted.main.condition_number[0] > 1000
    assert np.degrees(np.sqrt(np.diag(fitted.main.covariance_rad2[0]))).max() > 3
    assert np.median(tracks.sigma_major_rad[0] / tracks.sigma_minor_rad[0]) > 20


def test_crossed_baselines_measure_both_angles():
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS])
    phases = reduced.phases
    assert fit_pass(phases.setup, phases.passes[0]).assumed_enu is None
    bend_of_a_real_track_deg = 0.2
    errors_deg = scenes.errors_deg(stitched(phases, phases.passes[0]).tracks, reduced.truth.passes[0])
    assert errors_deg.min() < bend_of_a_real_track_deg


@pytest.mark.parametrize("solver", ["newton", "scipy"])
def test_the_solvers_agree(reduced, solver):
    batch, other = (fit_pass(reduced.phases.setup, reduced.phases.passes[0], name) for name in ("batch", solver))
    assert other.main.parameters_rad[0] == pytest.approx(batch.main.parameters_rad[0], abs=1e-4)


def test_side_lobes_start_from_the_fragment_before(reduced):
    fitted = fit_pass(reduced.phases.setup, reduced.phases.passes[0])
    side = next(part for part in fitted.fragments if part.lobe == 1)
    start_s = np.array([side.start_s])
    assert np.array(side.dec_ha_rad(start_s)) == pytest.approx(np.array(fitted.main.dec_ha_rad(start_s)), abs=1e-6)


def test_a_side_lobe_that_does_not_join_is_warned_of(reduced):
    found = reduced.phases.passes[0]
    shifted = replace(found, phase_rad=found.phase_rad + np.pi * (found.lobe == 1)[:, None])
    whole, broken = (stitched(reduced.phases, one) for one in (found, shifted))
    joints = [next(joint for joint in one.joints if joint.outer_lobe == 1) for one in (whole, broken)]
    assert [joint.joins[0] for joint in joints] == [True, False]
    assert np.degrees(joints[1].position_rad[0]) == pytest.approx(1.88 / 2, abs=0.4)
    assert "+1" in broken.warnings[0]
