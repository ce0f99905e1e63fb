from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.recording import Flag
from fringetrack.reduction.channels import correct
from fringetrack.settings import Baseline, Facts, Integration
from fringetrack.simulation.observe import simulate


def with_facts(simulated, **facts):
    return replace(simulated, recording=replace(simulated.recording, facts=Facts(source="Cas A", **facts)))


def test_a_pass_is_split_into_its_lobes():
    reduced = scenes.observe(passes=[scenes.ACROSS | {"strength": 300}])
    (found,), true = reduced.source.passes, reduced.truth.passes[0]
    assert {-1, 0, 1} <= {lobe.order for lobe in found.lobes}
    edges_s = [found.main_lobe.start_s, found.main_lobe.end_s]
    first_null_deg = 1.22 * 9.3
    assert np.degrees(np.interp(edges_s, true.time_s, true.off_axis_rad)) == pytest.approx(first_null_deg, rel=0.15)


def test_two_passes_are_two():
    passes = [scenes.ACROSS | {"at_s": 300}, scenes.ACROSS | {"at_s": 850, "heading_deg": 20, "strength": 12}]
    found = scenes.observe(passes=passes).phases.passes
    assert [one.peak_s for one in found] == pytest.approx([300, 850], abs=4)


@pytest.mark.parametrize("seed", range(6))
def test_impulses_are_not_passes(seed):
    source = scenes.observe(seed=seed, impulses_s=[200.3, 777]).source
    flagged_s = source.samples.time_s[(source.samples.flags[:, 0] & Flag.IMPULSE) > 0]
    assert source.passes == ()
    distance_s = np.abs(flagged_s[:, None] - [200.8, 777.5])
    assert distance_s.min(0).max() < 1
    assert distance_s.min(1).max() < 2


@pytest.mark.parametrize("attenuation", ["none", "logged", "unlogged"])
@pytest.mark.parametrize("source", ["Cas A", None])
@pytest.mark.parametrize("seed", range(4))
def test_nulls_noise_and_impulses_are_not_attenuation(seed, source, attenuation):
    session = {"source": source} | ({} if source else {"pointing": {"az_deg": 180, "el_deg": 60}})
    passes = [scenes.ACROSS | {"strength": 600, "heading_deg": 40 + 80 * seed}]
    found = scenes.observe(seed=seed, session=session, passes=passes, impulses_s=[150], attenuation=attenuation).source
    assert [one.start_s < 600 < one.end_s for one in found.attenuation] == [True] * (attenuation != "none")


def test_unlogged_attenuation_that_is_switched_off_late():
    instrument = scenes.ONE_BASELINE.model_copy(update={"integration": Integration(kind="boxcar", seconds=1)})
    faults = {"zero_level": 0, "zero_drift_per_hour": 0}
    simulated = simulate(instrument, scenes.scenario(passes=[scenes.ACROSS], attenuation="none", faults=faults))
    time_s, visibility = simulated.recording.time_s, simulated.recording.visibility
    strong_s = time_s[np.abs(visibility[:, 0]) > 10]
    gain = np.where((time_s >= strong_s[0]) & (time_s <= strong_s[-1] + 15), 0.01, 1)
    recording = replace(simulated.recording, visibility=visibility * gain[:, None])
    (found,) = scenes.reduce(replace(simulated, recording=recording), instrument).source.attenuation
    assert (found.start_s, found.end_s) == pytest.approx((strong_s[0], strong_s[-1] + 15), abs=1.5)


def test_a_recording_that_ends_on_a_switch_is_reduced():
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(passes=[scenes.ACROSS], attenuation="unlogged"))
    whole, (switched,) = simulated.recording, scenes.reduce(simulated).source.attenuation
    for after in (2, 3):
        kept = whole.time_s < switched.end_s + after + 0.5
        cut = {name: getattr(whole, name)[kept] for name in ("time_s", "visibility", "flags", "attenuation_db")}
        assert scenes.reduce(replace(simulated, recording=replace(whole, **cut))).source.passes


def test_unlogged_attenuation_is_measured():
    logged, unlogged = (
        scenes.observe(passes=[scenes.ACROSS], attenuation=how).source for how in ("logged", "unlogged")
    )
    (true,), (found,) = logged.attenuation, unlogged.attenuation
    assert not found.logged
    assert (found.start_s, found.end_s) == pytest.approx((true.start_s, true.end_s), abs=1.5)
    assert found.attenuation_db == pytest.approx(20, abs=0.8)
    assert "was not logged" in unlogged.warnings[0]


def test_an_observer_overrules_passes_and_lobes():
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(passes=[scenes.ACROSS]))
    assert scenes.reduce(with_facts(simulated, passes=[])).source.passes == ()
    lobes = {"main_lobe": {"from_s": 580, "to_s": 620}, "side_lobes": [{"from_s": 630, "to_s": 645}]}
    (found,) = scenes.reduce(with_facts(simulated, passes=[{"from_s": 570, "to_s": 650, **lobes}])).source.passes
    assert [(lobe.order, lobe.start_s, lobe.end_s) for lobe in found.lobes] == [(0, 580, 620), (1, 630, 645)]


def transit_at(time_s):
    east, north, up = simulate(scenes.ONE_BASELINE, scenes.scenario()).setup.source_enu(np.array([time_s]))[0]
    pointing = {"az_deg": np.degrees(np.arctan2(east, north)), "el_deg": np.degrees(np.arcsin(up))}
    return {"source": "Cas A", "pointing": pointing}


def test_a_sky_that_is_never_quiet_still_gives_the_zero_levels_under_a_slow_transit():
    short = scenes.ONE_BASELINE.model_copy(update={"baselines": {"ew": Baseline(enu_m=(6, 0, 0))}})
    clean = scenes.observe(short, duration_s=28_800, step_s=8, session=transit_at(14_400.0))
    samples, peak = clean.source.samples, np.abs(clean.channels.calibrator).max()
    busy = np.abs(samples.time_s - 14_400) > 2000
    visibility = samples.visibility + (0.3 * peak * busy * np.exp(1j * samples.time_s / 70))[:, None]
    channels = correct(replace(clean.source, samples=replace(samples, visibility=visibility), quiet=~busy))
    assert np.abs(channels.zero - clean.channels.zero).max() < 0.1 * peak


def test_a_calibrators_transit_in_a_drift_scan_is_no_pass():
    session, passes = transit_at(7200.0), [scenes.ACROSS | {"at_s": 2000}]
    reduced = scenes.observe(duration_s=14_400, session=session, passes=passes, faults={"instrumental_phase_deg": 70})
    assert [one.peak_s for one in reduced.phases.passes] == pytest.approx([2000], abs=4)
    assert np.degrees(reduced.phases.receivers[0].instrumental_phase_rad.value) == pytest.approx(70, abs=3)


def test_a_wrong_time_zone_that_puts_the_source_below_the_horizon_is_warned_of():
    assert "below the horizon" in scenes.observe(session={"source": "Vir A"}).source.warnings[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_calibrator_that_is_not_named_neither_hides_a_pass_nor_makes_one(seed):
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(seed=seed, passes=[scenes.ACROSS]))
    unnamed = replace(simulated, recording=replace(simulated.recording, facts=Facts()))
    (found,) = scenes.reduce(unnamed).phases.passes
    assert found.time_s[0] < 600 < found.time_s[-1]
