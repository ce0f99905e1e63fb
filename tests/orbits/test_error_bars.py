"""Stated errors against the scatter about the truth: neither too small nor too large."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

import scenes
from fringetrack.errors import ConvergenceError
from fringetrack.orbits._naming.matching import orbit_error_sigmas
from fringetrack.orbits.catalog import Catalog, ElementSet, mean_elements_through
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.solutions import solve_pass
from fringetrack.settings import CatalogSettings
from fringetrack.simulation.observe import simulate


def match_of(reduced, listed=None):
    catalog = Catalog.of([listed or reduced.truth.passes[0].listed])
    return identify_pass(reduced.phases, reduced.phases.passes[0], catalog).match


def test_the_catalogue_tracks_ellipse_has_the_size_of_its_error():
    chi2 = []
    for seed in range(16):
        reduced = scenes.reduce(simulate(scenes.ONE_BASELINE, scenes.random_scenario(seed)))
        chi2.append(scenes.ellipse_chi2(reduced.phases.setup, match_of(reduced).tracks, reduced.truth.passes[0], 0))
    assert np.mean(np.array(chi2) < scenes.CHI2_95) > 0.85
    assert np.mean(chi2) > 0.2


def test_element_errors_grow_with_age_as_the_settings_say():
    one = Catalog.of([ElementSet(1, "", "", 1e9, (15.5, 0, 50, 0, 0, 0, 0, 0))])
    fresh, old = (orbit_error_sigmas(one, 1e9 + days * 86400, CatalogSettings())[0] for days in (0, 10))
    assert fresh[:2] == pytest.approx([2, 0.5], rel=0.05)
    assert old[:2] == pytest.approx([np.hypot(2, 10), np.hypot(0.5, 1)], rel=0.05)


def test_two_seconds_late_is_a_departure_for_fresh_elements_but_not_for_old_ones():
    true = replace(scenes.observe(passes=[scenes.ACROSS]).truth.passes[0].elements, norad_id=7)
    week = timedelta(days=7).total_seconds()
    state = Catalog.of([true]).states_teme(true.epoch_unix_s, np.array([-week]))
    old = replace(
        true,
        epoch_unix_s=true.epoch_unix_s - week,
        mean_elements=mean_elements_through(state[0][0, 0], state[1][0, 0], true.epoch_unix_s - week),
    )
    for elements, departs in ((true, True), (old, False)):
        scenario = scenes.scenario(passes=[scenes.ACROSS])
        reduced = scenes.reduce(simulate(scenes.TWO_BASELINES, scenario, (elements,)), scenes.TWO_BASELINES)
        match = match_of(reduced, replace(elements, epoch_unix_s=elements.epoch_unix_s - 2))
        assert match.late_s == pytest.approx(2, abs=0.5)
        assert match.departs == departs


@pytest.mark.parametrize("offset_mhz", [-0.9, 0.6])
def test_a_carrier_off_the_bands_centre_lies_within_the_ellipses(offset_mhz):
    one = scenes.ACROSS | {"norad_id": 7, "carrier_offset_mhz": offset_mhz}
    reduced = scenes.observe(scenes.TWO_BASELINES, passes=[one])
    setup, true = reduced.phases.setup, reduced.truth.passes[0]
    tracks = solve_pass(reduced.phases, reduced.phases.passes[0]).tracks
    assert scenes.ellipse_chi2(setup, tracks, true, scenes.errors_deg(tracks, true).argmin()) < 1.5 * scenes.CHI2_95
    assert scenes.ellipse_chi2(setup, match_of(reduced).tracks, true, 0) < 1.5 * scenes.CHI2_95


def test_mean_elements_reach_geostationary_states_or_say_that_they_did_not():
    rng, missed = np.random.default_rng(3), 0
    for _ in range(40):
        mean = (1.0027, rng.exponential(2e-4), rng.exponential(0.04), *rng.uniform(0, 360, 3), 0, 0)
        wanted = Catalog.of([ElementSet(1, "", "", 1.6e9, mean)]).states_teme(1.6e9, np.zeros(1))
        found = mean_elements_through(wanted[0][0, 0], wanted[1][0, 0], 1.6e9)
        reached = Catalog.of([ElementSet(1, "", "", 1.6e9, found)]).states_teme(1.6e9, np.zeros(1))
        missed += np.linalg.norm(reached[0] - wanted[0]) > 0.01
    assert missed == 0
    with pytest.raises(ConvergenceError):
        mean_elements_through(np.array([6000.0, 0, 0]), np.array([0, 7.9, 1.0]), 1.6e9)
