"""Simulated satellites that fade, burst, overlap or are faint, and receivers with one output."""

from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify
from fringetrack.orbits.solutions import solve_pass
from fringetrack.settings import Baseline
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects

OTHERS = Catalog.of(random_objects(3000, scenes.START.timestamp(), np.random.default_rng(1)))
LISTED = scenes.ACROSS | {"norad_id": 7, "strength": 15}
TURNSTILES = scenes.FLAT_BEAM.model_copy(
    update={"baselines": {"ew": Baseline(enu_m=(22, 2, 0)), "ns": Baseline(enu_m=(-1, 17, 0))}}
)


def names(reduced):
    catalog = Catalog.of([one.listed for one in reduced.truth.passes]) + OTHERS
    return [one.match and one.match.elements.norad_id for one in identify(reduced.phases, catalog).passes]


@pytest.mark.parametrize(
    ("trouble", "emitter"),
    [({"faraday_period_s": 22}, "fading"), ({"tumble_period_s": 11}, "fading"), ({"key_period_s": 9}, "keyed")],
    ids=["faraday", "tumbling", "keyed"],
)
def test_an_unsteady_emitter_is_one_pass_with_its_name_and_its_track(trouble, emitter):
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[LISTED | trouble])
    (found,) = reduced.phases.passes
    assert found.crossing.emitter == emitter
    assert reduced.source.attenuation == ()
    assert names(reduced) == [7]
    assert scenes.errors_deg(solve_pass(reduced.phases, found).tracks, reduced.truth.passes[0]).min() < 0.3


def test_the_peaks_between_fades_are_found():
    reduced = scenes.observe(passes=[LISTED | {"tumble_period_s": 10}])
    gaps_s = np.diff(reduced.phases.passes[0].crossing.unfaded_s)
    assert 7 < np.median(gaps_s[gaps_s > 4]) < 11


@pytest.mark.parametrize("seed", range(3))
def test_a_satellite_at_three_percent_of_the_calibrator_is_found(seed):
    found = scenes.observe(seed=seed, passes=[LISTED | {"strength": 0.03, "heading_deg": 100}]).phases.passes
    assert [one.peak_s for one in found] == pytest.approx([600], abs=10)


def test_three_satellites_in_the_beam_are_three_passes():
    passes = [
        LISTED | {"at_s": 590 + 10 * k, "heading_deg": h, "norad_id": 7 + k} for k, h in enumerate([100, 20, 240])
    ]
    assert sorted(names(scenes.observe(scenes.TWO_BASELINES, passes=passes, attenuation="none"))) == [7, 8, 9]


def test_satellites_of_one_plane_that_share_the_whole_sky_are_parted():
    passes = [
        {"at_s": 540 + 45 * k, "height_km": 720, "heading_deg": 60, "miss_deg": 12 * k - 9, "norad_id": 7 + k}
        for k in range(3)
    ]
    faults = {"zero_level": 0, "noise": 0.5}
    given = {"session": {"source": None}, "step_s": 0.5, "attenuation": "none", "faults": faults}
    assert sorted(names(scenes.observe(TURNSTILES, passes=passes, **given))) == [7, 8, 9]


@pytest.mark.parametrize("heading_deg", [20, 80, 140, 250])
def test_one_output_gives_the_name_and_lists_the_track(heading_deg):
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(passes=[LISTED | {"heading_deg": heading_deg}]))
    recording = replace(simulated.recording, visibility=simulated.recording.visibility.real + 0j, single_output=True)
    reduced = scenes.reduce(replace(simulated, recording=recording))
    assert names(reduced) == [7]
    orbits = solve_pass(reduced.phases, reduced.phases.passes[0])
    assert scenes.errors_deg(orbits.tracks, reduced.truth.passes[0]).min() < scenes.RIGHT_DEG
    assert orbits.probability[0] < 0.99


@pytest.mark.parametrize("single_output", [False, True])
def test_quiet_hours_stay_quiet(single_output):
    for seed in range(10):
        simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(seed=seed, duration_s=3600))
        visibility = simulated.recording.visibility.real + 0j if single_output else simulated.recording.visibility
        recording = replace(simulated.recording, visibility=visibility, single_output=single_output)
        assert scenes.reduce(replace(simulated, recording=recording)).phases.passes == ()


def test_a_calibrator_whose_transit_holds_one_fringe_is_measured():
    instrument = scenes.ONE_BASELINE.model_copy(update={"baselines": {"ew": Baseline(enu_m=(-12, -6, 0))}})
    east, north, up = simulate(instrument, scenes.scenario()).setup.source_enu(np.array([10_800.0]))[0]
    pointing = {"az_deg": np.degrees(np.arctan2(east, north)), "el_deg": np.degrees(np.arcsin(up))}
    given = {"duration_s": 21_600, "step_s": 4, "faults": {"instrumental_phase_deg": 70, "zero_drift_per_hour": 0.02}}
    (receiver,) = scenes.observe(
        instrument, session={"source": "Cas A", "pointing": pointing}, **given
    ).phases.receivers
    phase = receiver.instrumental_phase_rad
    assert abs(phase.value - np.radians(70)) < 3 * phase.sigma < np.radians(30)
