"""The size and sign of each effect, against Skyfield, the simulator's ray tracing, or plain integration."""

import numpy as np
import pytest
from scipy.integrate import dblquad, quad
from scipy.optimize import brentq
from scipy.special import j0

import authority
import scenes
from fringetrack._model import terms
from fringetrack._model.fitting import Linearised
from fringetrack._model.kepler import anomaly_change_rad
from fringetrack._model.measurement import Model
from fringetrack._model.trajectories import FixedSource
from fringetrack.formats._elements.tle import format_tle, parse_tle
from fringetrack.orbits._naming.matching import catalog_trajectory
from fringetrack.orbits._passes.model import mixture
from fringetrack.orbits.catalog import Catalog
from fringetrack.reduction._receiver.samples import filter_response, prepare_samples
from fringetrack.settings import BeamTrust, Integration
from fringetrack.simulation._troubles import ionospheric_phase_rad
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.scenario import Faults

TRUTH = simulate(scenes.ONE_BASELINE, scenes.scenario(passes=[scenes.ACROSS | {"norad_id": 5}]))
SETUP, TIME_S, TLE = TRUTH.setup, np.linspace(400, 800, 9), format_tle(TRUTH.passes[0].listed)
ORBIT = catalog_trajectory(SETUP, Catalog.of([next(iter(parse_tle(TLE)))[1]]), 600.0, TIME_S)


def predicted(*used, **values):
    return Model(ORBIT, used).predict({"object": 0} | values)


def skyfield_range_km(time_s):
    return authority.range_km(TLE, SETUP.site, authority.moments(SETUP.start_unix_s, time_s))


def skyfield_enu(time_s):
    return authority.satellite_enu(TLE, SETUP.site, authority.moments(SETUP.start_unix_s, time_s))


def test_light_time_shows_the_satellite_where_it_was():
    moved = predicted(terms.LightTime()).direction_enu[0] - predicted().direction_enu[0]
    expected = skyfield_enu(TIME_S - skyfield_range_km(TIME_S) / 299_792.458) - skyfield_enu(TIME_S)
    assert np.linalg.norm(expected, axis=1).max() > 4 * authority.ARCSEC_RAD
    assert authority.apart_arcsec(moved, expected) < 0.2


def test_a_slow_clock_shows_a_satellite_and_a_calibrator_where_they_are_later():
    assert authority.apart_arcsec(predicted(terms.Clock(1), clock_s=2).direction_enu[0], skyfield_enu(TIME_S + 2)) < 5
    source = Model(FixedSource(SETUP.site, SETUP.source_enu(TIME_S)), [terms.Clock(1)]).predict({"clock_s": 20})
    assert authority.apart_arcsec(source.direction_enu[0], SETUP.source_enu(TIME_S + 20)) < 0.5


def test_the_doppler_shift_follows_the_range_rate():
    rate_km_s = skyfield_range_km(TIME_S + 0.5) - skyfield_range_km(TIME_S - 0.5)
    seen = predicted(terms.Doppler(137e6, TIME_S - 600), terms.Carrier(1), carrier=1e-5)
    assert seen.frequency_shift_hz()[0] == pytest.approx(1370 - 137e6 * rate_km_s / 299_792.458, abs=0.5)


def test_the_carrier_and_a_baseline_error_move_the_phase_as_they_would_in_equation_1():
    used = terms.Baselines(SETUP.baselines_enu_m, 2.0), terms.Carrier(1), terms.BaselineErrors([1], 2.0)
    seen = predicted(*used, carrier=0.01, baseline_0_north_m=0.3)
    expected_rad = np.pi * skyfield_enu(TIME_S) @ (1.01 * SETUP.baselines_enu_m[0] + [0, 0.3, 0])
    assert seen.phase_rad(0)[0] == pytest.approx(expected_rad, abs=0.01)


@pytest.mark.parametrize("wavelength_m", [0.24, 2.0])
@pytest.mark.parametrize("gradient", [0, 0.02])
def test_the_ionosphere_agrees_with_rays_traced_from_each_antenna(wavelength_m, gradient):
    values = {"tec_tecu": 40, "tec_east_tecu_km": 0.6 * gradient, "tec_north_tecu_km": -0.8 * gradient}
    seen = predicted(terms.Ionosphere(SETUP.baselines_enu_m, wavelength_m), **values)
    faults, ray = Faults(tec_tecu=40, tec_gradient_tecu_km=gradient), (seen.direction_enu[0], seen.range_km[0])
    foot, tip = (
        ionospheric_phase_rad(faults, TIME_S, end_km, *ray, wavelength_m)
        for end_km in (np.zeros(3), SETUP.baselines_enu_m[0] / 1e3)
    )
    # The term takes one content for the whole sky, which a gradient makes rough towards the horizon.
    share = 0.45 if gradient else 0.05
    assert seen.phase_rad(0)[0] == pytest.approx(tip - foot, abs=share * np.abs(tip - foot).max())


def test_power_falls_as_the_square_of_the_range():
    range_km = skyfield_range_km(TIME_S)
    assert predicted(terms.Spreading(4), log_strength=0).amplitude()[0] == pytest.approx(
        (range_km[4] / range_km) ** 2, rel=1e-3
    )


@pytest.mark.parametrize("edge_db", [0, 10, 20])
def test_the_beam_is_the_transform_of_its_stated_illumination(edge_db):
    rim = 10 ** (-edge_db / 20)

    def voltage(x):
        return quad(lambda r: (rim + (1 - rim) * (1 - r * r)) * j0(x * r) * r, 0, 1)[0] / ((1 + rim) / 4)

    half_power_x, offsets_rad = brentq(lambda x: voltage(x) ** 2 - 0.5, 1, 3), np.linspace(0, 0.3, 12)
    direction, zenith = np.column_stack([np.sin(offsets_rad), 0 * offsets_rad, np.cos(offsets_rad)]), np.eye(3)[2]
    beam = terms.Beam(0.16, zenith, np.tile(zenith, (12, 1)), 0.1, 0.1)
    shape = {"taper": BeamTrust(edge_taper_db=edge_db)._taper, "flare": 0}
    gain = Model(FixedSource(SETUP.site, direction), [beam]).predict(shape).amplitude()[0]
    expected = [abs(voltage(half_power_x * s / np.sin(0.08))) for s in direction[:, 0]]
    assert np.sqrt(gain) == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize("kind", ["boxcar", "rc"])
def test_smearing_is_what_the_filter_does_to_a_fringe(kind):
    instrument = scenes.ONE_BASELINE.model_copy(update={"integration": Integration(kind=kind, seconds=1)})
    simulated, exponent = simulate(instrument, scenes.scenario(duration_s=60)), 0.1 + 2j
    samples = prepare_samples(simulated.recording, simulated.setup, 1.0)
    ago_s = (np.arange(2000) + 0.5) / 2000
    weights = np.exp(-ago_s) if kind == "rc" else np.ones(2000)
    expected = np.average(np.exp(exponent * (np.average(ago_s, weights=weights) - ago_s)), weights=weights)
    assert filter_response(simulated.setup, samples, np.array(exponent)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("eccentricity", [0, 0.5, 0.75, 0.97])
def test_keplers_equation_is_solved_at_any_eccentricity(eccentricity):
    start, change = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 6.2, 40), np.linspace(-7, 7, 60)))
    mean_rad = change - eccentricity * (np.sin(start + change) - np.sin(start))
    alpha = 1 - eccentricity * np.cos(start)
    solved = anomaly_change_rad(mean_rad / alpha**1.5, eccentricity * np.sin(start) / np.sqrt(alpha), alpha)
    assert solved == pytest.approx(change, abs=1e-7)


def test_the_evidence_is_the_integral_of_likelihood_times_prior():
    design, data, sigma = np.array([[2.0, 1], [0.5, -3], [1, 1]]), np.array([1, -0.5, 2]), np.array([0.7, 2])

    def density(*place):
        prior = np.exp(-np.sum((place / sigma) ** 2) / 2) / (2 * np.pi * sigma.prod())
        return prior * np.exp(-np.sum((design @ place - data) ** 2) / 2)

    log_evidence = Linearised(np.zeros((1, 2)), -data[None], design[None]).under(np.zeros(2), sigma[None])[2]
    assert log_evidence.item() == pytest.approx(np.log(dblquad(density, -4, 4, -4, 4)[0]), abs=1e-4)


@pytest.mark.parametrize("broad", [0.1, 0.3, 0.8])
def test_a_narrow_peak_on_a_broad_one_gets_an_ellipse_that_holds_95_percent(broad):
    covariances, weights = np.array([np.eye(2), 100 * np.eye(2)]), np.array([1 - broad, broad])
    variance = mixture(np.zeros((2, 2)), covariances, weights, np.array([True, False]))[1][0, 0]
    outside = weights @ np.exp(-scenes.CHI2_95 * variance / np.array([1, 100]) / 2)
    assert 0.02 < outside < 0.055
