from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects

OTHERS = Catalog.of(random_objects(5000, scenes.START.timestamp(), np.random.default_rng(1)))
LISTED = scenes.ACROSS | {"norad_id": 7}


def identity(reduced, *extra):
    return identify(reduced.phases, Catalog.of([reduced.truth.passes[0].listed, *extra]) + OTHERS).passes[0]


@pytest.mark.parametrize("seed", range(8))
def test_a_listed_object_is_named_and_an_unlisted_one_is_not(seed):
    reduced = scenes.reduce(simulate(scenes.ONE_BASELINE, scenes.random_scenario(seed)))
    match, true = identity(reduced).match, reduced.truth.passes[0]
    assert match.elements.norad_id == true.listed.norad_id
    assert not match.departs
    assert 60 * scenes.errors_deg(match.tracks, true)[0] < 8
    assert identify(reduced.phases, OTHERS).passes[0].match is None


def test_observed_minus_predicted_comes_back_and_a_departure_is_flagged():
    match = identity(scenes.observe(scenes.TWO_BASELINES, passes=[LISTED | {"late_s": 2.0, "across_km": -3}])).match
    assert abs(match.late_s - 2) < 3 * match.late_sigma_s < 1
    assert abs(match.across_km + 3) < 3 * match.across_sigma_km < 6
    assert match.departs


def test_twins_share_the_probability_and_neither_is_named():
    reduced = scenes.observe(passes=[LISTED])
    listed = reduced.truth.passes[0].listed
    found = identity(reduced, replace(listed, norad_id=8, epoch_unix_s=listed.epoch_unix_s + 0.2))
    assert found.match is None
    assert {one.norad_id for one in found.candidates[:2] if one.probability > 0.25} == {7, 8}


def test_docked_objects_are_named_by_their_oldest():
    reduced = scenes.observe(passes=[LISTED])
    match = identity(reduced, *(replace(reduced.truth.passes[0].listed, norad_id=k) for k in (9, 3))).match
    assert match.elements.norad_id == 3
    assert {one.norad_id for one in match.companions} == {7, 9}


def test_phase_alone_with_no_calibrator_and_a_cycle_slip():
    scenario = scenes.scenario(session={"source": None}, passes=[LISTED], attenuation="none", faults={"zero_level": 0})
    simulated = simulate(scenes.ONE_BASELINE, scenario)
    recording = simulated.recording
    phase_rad = np.angle(recording.visibility) + 2.5 * (recording.time_s > 640)[:, None]
    recording = replace(recording, visibility=np.exp(1j * phase_rad), phase_only=True)
    assert identity(scenes.reduce(replace(simulated, recording=recording))).match.elements.norad_id == 7


def test_elements_that_are_too_old_name_nothing():
    reduced = scenes.observe(passes=[LISTED])
    listed = reduced.truth.passes[0].listed
    found = identify(reduced.phases, Catalog.of([replace(listed, epoch_unix_s=listed.epoch_unix_s - 15 * 86400)]))
    assert found.passes == (None,)
    assert "no element set within 14 days" in found.warnings[0]
