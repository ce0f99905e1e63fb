from dataclasses import replace

import numpy as np
import pytest

import scenes
from fringetrack.orbits._passes.series import measure
from fringetrack.orbits._solving.fit import OrbitFit
from fringetrack.orbits._solving.minima import Minima
from fringetrack.orbits._verdicts import Evidence, judge_pass
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.kepler import keplerian_elements
from fringetrack.orbits.solutions import solve_orbits, solve_pass
from fringetrack.settings import BeamTrust, Targets
from fringetrack.simulation.observe import simulate


def solved(reduced, targets=None):
    true = reduced.truth.passes[0]
    found = min(reduced.phases.passes, key=lambda one: abs(one.peak_s - true.closest_s))
    orbits = solve_pass(reduced.phases, found, targets or Targets())
    return orbits, scenes.errors_deg(orbits.tracks, true)


@pytest.mark.parametrize(("instrument", "limit_deg"), [(scenes.ONE_BASELINE, 0.25), (scenes.TWO_BASELINES, 0.03)])
def test_the_truth_is_listed_and_lies_in_its_ellipse(instrument, limit_deg):
    nearest_deg, covered = [], []
    for seed in range(20):
        reduced = scenes.reduce(simulate(instrument, scenes.random_scenario(seed)), instrument)
        orbits, errors_deg = solved(reduced)
        assert 0.99 <= orbits.probability.sum() <= 1 + 1e-9
        assert np.all(np.diff(orbits.probability) <= 0)
        nearest_deg.append(errors_deg.min())
        chi2 = scenes.ellipse_chi2(reduced.phases.setup, orbits.tracks, reduced.truth.passes[0], errors_deg.argmin())
        covered.append(chi2 < scenes.CHI2_95)
    assert np.mean(np.array(nearest_deg) < scenes.RIGHT_DEG) >= 0.9
    assert np.median(nearest_deg) < limit_deg
    assert np.mean(covered) >= 0.85


def test_two_baselines_give_the_elements_and_say_what_the_prior_gave():
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS])
    (orbits, errors_deg), setup = solved(reduced), reduced.phases.setup
    at_peak = np.array([reduced.phases.passes[0].peak_s])
    state = Catalog.of([reduced.truth.passes[0].elements]).states_teme(setup.start_unix_s, at_peak)
    k, true = errors_deg.argmin(), keplerian_elements(*state)[0, 0]
    pulls = (orbits.elements.values[k] - true) / np.sqrt(np.diag(orbits.elements.covariance[k]))
    assert np.abs(pulls[[0, 2, 3]]).max() < 3
    assert abs(orbits.elements.height_km[k] - 900) < 3 * orbits.elements.height_sigma_km[k] < 60
    assert orbits.elements.prior_share[k, 0] > 0.5


def test_a_navigation_satellite():
    targets = Targets(height_km=(15_000, 30_000), max_eccentricity=0.2)
    high = {"at_s": 9000, "height_km": 20_000, "heading_deg": 100, "miss_deg": 1, "strength": 15}
    scenario = scenes.scenario(duration_s=18_000, step_s=5, passes=[high])
    reduced = scenes.reduce(simulate(scenes.TWO_BASELINES, scenario), scenes.TWO_BASELINES, height_km=targets.height_km)
    assert solved(reduced, targets)[1].min() < 0.1


def test_outliers_do_not_bend_the_answer():
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS])
    found = reduced.phases.passes[0]
    spoilt_rad = (
        found.phase_rad + 1.2 * np.isin(np.arange(len(found.time_s)), np.flatnonzero(found.core)[3::9])[:, None]
    )
    spoilt = replace(reduced, phases=replace(reduced.phases, passes=(replace(found, phase_rad=spoilt_rad),)))
    assert solved(spoilt)[1].min() < 2 * max(solved(reduced)[1].min(), 0.015)


def test_the_clocks_error_widens_the_ellipse():
    loose = scenes.TWO_BASELINES.model_copy(update={"timing_sigma_s": 2.0})
    tracks = [solved(scenes.observe(one, passes=[scenes.ACROSS]))[0].tracks for one in (scenes.TWO_BASELINES, loose)]
    rate_rad_s = np.linalg.norm(np.diff(tracks[1].direction_enu[0], axis=0), axis=1)
    assert np.median(tracks[1].sigma_major_rad[0]) == pytest.approx(2 * np.median(rate_rad_s), rel=0.2)
    assert np.median(tracks[0].sigma_major_rad[0]) < np.median(rate_rad_s) / 2


@pytest.mark.parametrize("unknown_rad", [-2.5, 0.5, 3.0])
def test_an_unknown_instrumental_phase_is_not_taken_for_a_poor_fit(unknown_rad):
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS])
    (found,) = reduced.phases.passes
    found = replace(found, phase_rad=found.phase_rad + unknown_rad, offset_sigma_rad=np.full(2, np.pi))
    orbits = solve_pass(reduced.phases, found)
    verdict = judge_pass(reduced.phases, Evidence(0, found, orbits, None, None), Targets())
    assert scenes.errors_deg(orbits.tracks, reduced.truth.passes[0]).min() < scenes.RIGHT_DEG
    assert np.degrees(orbits.phase_rms_rad[0]) < 5
    assert verdict.kind != "doubtful"
    assert "beam.pointing_sigma" in " ".join(verdict.warnings)


@pytest.mark.parametrize("heading_deg", [20, 140, 250])
@pytest.mark.parametrize("miss_deg", [4, 15])
def test_a_crossing_of_side_lobes_alone_is_told_from_one_of_the_main_lobe(miss_deg, heading_deg):
    one = scenes.ACROSS | {"miss_deg": miss_deg, "heading_deg": heading_deg, "strength": 1000}
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[one])
    found = max(reduced.phases.passes, key=lambda one: np.nanmax(one.amplitude))
    orbits = solve_pass(reduced.phases, found)
    errors_deg = scenes.errors_deg(orbits.tracks, reduced.truth.passes[0])
    assert errors_deg.min() < scenes.RIGHT_DEG
    assert errors_deg[0] < scenes.RIGHT_DEG or orbits.probability[0] < 0.9


@pytest.mark.parametrize("heading_deg", [110, 250])
def test_a_faint_pass_is_put_where_the_beam_could_have_heard_it(heading_deg):
    reduced = scenes.observe(passes=[scenes.ACROSS | {"heading_deg": heading_deg, "strength": 0.04}])
    (found,) = reduced.phases.passes
    orbits = solve_pass(reduced.phases, found)
    assert 0.2 < orbits.beam_amplitude.max() < 2


def test_a_valley_with_no_bottom_is_still_sliced_finely_across_the_beam():
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[scenes.ACROSS])
    setup, (found,), orbits = reduced.phases.setup, reduced.phases.passes, solved(reduced)[0]
    fit = OrbitFit(setup, found, measure(reduced.phases, found), Targets(), BeamTrust())
    best = fit.problem.fit(fit.starts(orbits.parameters[:1], orbits.turns[:1]), 1)
    minima = Minima(setup, found)
    slices = minima.sliced(replace(best, covariance=best.covariance * 1e8))
    assert setup.beam_fwhm_rad / 10 < np.diag(minima.apart_rad(slices), 1).min() < setup.beam_fwhm_rad / 5


def test_a_short_arc_with_no_beam_and_no_calibrator_is_not_called_unique():
    reduced = scenes.observe(session={"source": None}, passes=[scenes.ACROSS], attenuation="none")
    (orbits,) = solve_orbits(reduced.phases).passes
    assert orbits.probability[0] < 0.9
