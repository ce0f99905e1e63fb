import numpy as np
import pytest
from skyfield.elementslib import OsculatingElements
from skyfield.keplerlib import propagate
from skyfield.units import Distance, Velocity

import authority
import scenes
from fringetrack._compat.retired import lagrange_coefficients
from fringetrack._model.measurement import Model
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.catalogs import parse_catalog
from fringetrack.orbits._naming.matching import catalog_trajectory
from fringetrack.orbits.kepler import keplerian_elements
from fringetrack.orbits.model import OrbitModel
from fringetrack.simulation.observe import simulate
from fringetrack.sky.frames import EARTH_GM_KM3_S2

POSITION_KM, VELOCITY_KM_S = np.array([5000.0, -3000, 4500]), np.array([4.0, 6.2, 1.1])
TIME_S = np.linspace(540, 660, 9)


@pytest.fixture(scope="module")
def simulated():
    return simulate(scenes.ONE_BASELINE, scenes.scenario(passes=[scenes.ACROSS | {"norad_id": 1}]))


def test_two_body_motion_is_skyfields():
    radius_km, time_s = np.linalg.norm(POSITION_KM), np.array([-900.0, 30, 2000])
    speed_km_s = np.sqrt(EARTH_GM_KM3_S2 / radius_km)
    scaled = VELOCITY_KM_S / speed_km_s
    f, g = lagrange_coefficients(time_s * speed_km_s / radius_km, scaled @ POSITION_KM / radius_km, 2 - scaled @ scaled)
    expected_km = propagate(POSITION_KM, VELOCITY_KM_S, 0.0, time_s, EARTH_GM_KM3_S2)[0].T
    assert np.outer(f[0], POSITION_KM) + np.outer(g[0], scaled * radius_km) == pytest.approx(expected_km, abs=1e-5)


def test_keplerian_elements_are_skyfields():
    state = Distance(km=POSITION_KM), Velocity(km_per_s=VELOCITY_KM_S)
    e = OsculatingElements(*state, authority.moments(0, 0.0), EARTH_GM_KM3_S2)
    angles = (e.inclination, e.longitude_of_ascending_node, e.argument_of_periapsis, e.mean_anomaly)
    expected = [e.semi_major_axis.km, e.eccentricity, *(angle.radians for angle in angles)]
    assert keplerian_elements(POSITION_KM, VELOCITY_KM_S) == pytest.approx(expected, rel=1e-9)


def test_catalogue_objects_and_simulated_ones_stand_where_skyfield_puts_them(simulated):
    setup, true = simulated.setup, simulated.passes[0]
    tle = format_tle(true.elements)
    expected = authority.satellite_enu(tle, setup.site, authority.moments(setup.start_unix_s, true.time_s))
    ours = (
        Model(catalog_trajectory(setup, parse_catalog(tle.encode()).catalog, 600, true.time_s))
        .predict()
        .direction_enu[0]
    )
    assert authority.apart_arcsec(ours, expected) < 0.5
    assert authority.apart_arcsec(true.direction_enu, expected) < 5  # a TLE rounds the orbit to about 10 m


def test_the_fits_orbit_follows_sgp4_through_a_pass(simulated):
    setup, true = simulated.setup, simulated.passes[0]
    catalog = parse_catalog(format_tle(true.elements).encode()).catalog
    to_enu, model = setup.enu_from_teme(np.array([600.0]))[0], OrbitModel(setup, 600, TIME_S)
    state = (vector[0] @ to_enu.T for vector in catalog.states_teme(setup.start_unix_s, np.array([600.0])))
    expected = authority.satellite_enu(
        format_tle(true.elements), setup.site, authority.moments(setup.start_unix_s, TIME_S)
    )
    oblateness_arcsec = 10
    assert authority.apart_arcsec(model.sight(model.parameters_from_state(*state))[0][0], expected) < oblateness_arcsec


def test_the_analytic_derivatives(simulated):
    model = OrbitModel(simulated.setup, 600, TIME_S)
    parameters = np.array([[0.02, -0.03, 1.0, np.log(900), 0.01, -0.02, 0.1, 0.05, 0.5, 0.1, 0.003, -0.002]])

    def predict(parameters):
        sight = model.sight(parameters)
        return sight[0], model.amplitude(parameters, sight)[0]

    up, down = (predict(parameters + sign * 1e-6 * np.eye(12)) for sign in (1, -1))
    by_direction, by_amplitude = (np.moveaxis(a - b, 0, -1) / 2e-6 for a, b in zip(up, down, strict=True))
    sight = model.sight(parameters)
    assert sight[1][0] == pytest.approx(by_direction[..., :6], abs=1e-7)
    # The pattern is interpolated from a table, whose slope changes in steps.
    assert model.amplitude(parameters, sight)[1][0] == pytest.approx(by_amplitude, rel=0.01, abs=0.01)
