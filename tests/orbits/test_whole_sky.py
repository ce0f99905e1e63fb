"""Passes from horizon to horizon, on antennas with no beam to speak of."""

import numpy as np
import pytest

import scenes
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.identification import identify_pass
from fringetrack.orbits.solutions import solve_pass


@pytest.fixture(scope="module", params=range(10, 360, 45))
def reduced(request):
    one = scenes.ACROSS | {"at_s": 1500, "heading_deg": request.param, "strength": 20, "norad_id": 7}
    return scenes.observe(scenes.FLAT_BEAM, duration_s=3000, step_s=0.5, passes=[one], attenuation="none")


def test_the_phase_errors_and_the_rate_at_the_peak_are_true(reduced):
    (found,), error_deg = reduced.phases.passes, scenes.phase_error_deg(reduced)
    assert np.degrees(np.nanmedian(found.sigma_rad)) < 5 * error_deg.std()
    ends_enu = scenes.true_direction(reduced.truth.passes[0], found.peak_s + np.array([-1, 1]))
    rate_rad_s = np.diff(ends_enu @ reduced.phases.setup.wave_vectors_rad[0]).item() / 2
    assert found.local_fit(0)[0][1] == pytest.approx(rate_rad_s, abs=0.015)


def test_it_is_named_and_its_track_is_listed(reduced):
    (found,), true = reduced.phases.passes, reduced.truth.passes[0]
    assert identify_pass(reduced.phases, found, Catalog.of([true.listed])).match.elements.norad_id == 7
    assert scenes.errors_deg(solve_pass(reduced.phases, found).tracks, true).min() < scenes.RIGHT_DEG
