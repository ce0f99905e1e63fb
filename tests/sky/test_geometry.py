from datetime import UTC, datetime

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, EarthLocation, get_body
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st
from skyfield.api import Star
from skyfield.data.spice import inertial_frames
from skyfield.functions import mxv
from skyfield.keplerlib import propagate
from skyfield.positionlib import ICRF

import authority
from fringetrack.sky import frames
from fringetrack.sky.baselines import enu_from_lmn, geometric_phase_rad, lmn_from_enu
from fringetrack.sky.calibrators import Source, find_source, source_direction_enu
from fringetrack.sky.frames import Site

SITES = [Site(55.652, 43.63, 100), Site(-33.96, 18.46, 120), Site(79.42, -90.75, 180)]
STARTS = [datetime(1997, 4, 19, 23, 41, tzinfo=UTC).timestamp(), datetime(2022, 1, 22, 7, tzinfo=UTC).timestamp()]
TIME_S = np.linspace(0, 30_000, 7)
# Diurnal aberration, polar motion and the error of the Earth's velocity below.
LEFT_OUT_ARCSEC = 1.2
LIGHT_AU_D = 173.1446


def earth_velocity_au_d(moments):
    """From a fixed ellipse, since Skyfield ships no planetary ephemeris; good to 0.2″ of aberration."""
    position, velocity = np.array([-0.177171, 0.967214, 0]), np.array([-0.0172031, -0.0031643, 0])  # J2000, ecliptic
    return mxv(inertial_frames["ECLIPJ2000"].T, propagate(position, velocity, 2451545.0, moments.tt, 2.959131e-4)[1])


@pytest.mark.parametrize("site", SITES)
@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("name", ["Cas A", "Cyg A", "Tau A", "Vir A"])
def test_calibrators_stand_where_skyfield_puts_them(site, start, name):
    source, moments = find_source(name), authority.moments(start, TIME_S)
    mean = Star(ra_hours=source.ra_deg / 15, dec_degrees=source.dec_deg)._position_au
    apparent = (mean / np.linalg.norm(mean))[:, None] + earth_velocity_au_d(moments) / LIGHT_AU_D
    expected = authority.enu(ICRF(apparent, t=moments, center=authority.place(site)))
    assert authority.apart_arcsec(source_direction_enu(source, site, start, TIME_S), expected) < LEFT_OUT_ARCSEC


@pytest.mark.parametrize("name", ["Sun", "Moon"])
def test_the_sun_and_the_moon_stand_where_astropy_puts_them(name):
    site, start = SITES[1], STARTS[1]
    place = EarthLocation(lat=site.latitude_deg, lon=site.longitude_deg, height=site.height_m * u.m)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        moments = Time(start + TIME_S, format="unix")
        seen = get_body(name, moments, place).transform_to(AltAz(obstime=moments, location=place))
    ours = source_direction_enu(find_source(name), site, start, TIME_S)
    assert authority.apart_arcsec(ours, frames.enu_from_az_el(seen.az.rad, seen.alt.rad)) < 2


@pytest.mark.parametrize("site", SITES)
def test_hour_angle_and_declination_are_skyfields(site):
    position = ICRF([0.3, -0.8, 0.5], t=authority.moments(STARTS[0], 0.0), center=authority.place(site))
    hour_angle, declination, _ = position.hadec()
    ours = frames.ha_dec_rad(site, authority.enu(position))
    assert ours == pytest.approx((hour_angle.radians, declination.radians), abs=1e-8)


angles = st.floats(-3.1, 3.1)


@given(angles, st.floats(-1.5, 1.5), st.floats(-89, 89), st.tuples(*[st.floats(-200, 200)] * 3))
def test_the_preprints_equation_1_is_the_dot_product(ha, dec, latitude_deg, baseline):
    site, enu_m = Site(latitude_deg, 0), np.array(baseline)
    polar, meridian, west = lmn_from_enu(site, enu_m)
    equation_1 = np.pi * (polar * np.sin(dec) + (meridian * np.cos(ha) + west * np.sin(ha)) * np.cos(dec))
    direction = frames.enu_from_ha_dec(site, ha, dec)
    assert geometric_phase_rad(enu_m, direction, 2.0) == pytest.approx(equation_1, abs=1e-9)
    assert enu_from_lmn(site, lmn_from_enu(site, enu_m)) == pytest.approx(enu_m, abs=1e-9)
    assert frames.ha_dec_rad(site, direction) == pytest.approx((ha, dec), abs=1e-9)


def test_an_ellipses_angle_runs_from_north_through_east():
    axis = np.array([np.cos(0.5), np.sin(0.5)])
    assert frames.error_ellipse(8 * np.outer(axis, axis) + np.eye(2)) == pytest.approx((3, 1, 0.5))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("CasA", "Cas A"),
        ("cassiopeia a", "Cas A"),
        ("3C 461", "Cas A"),
        ("Кассиопея А", "Cas A"),
        ("Лебедь-A", "Cyg A"),
        ("3С405", "Cyg A"),
        ("Crab", "Tau A"),
        ("M87", "Vir A"),
        ("Солнце", "Sun"),
        ("луна", "Moon"),
    ],
)
def test_calibrators_names(typed, meant):
    assert find_source(typed).name == meant


def test_an_unknown_name_is_offered_the_nearest():
    with pytest.raises(ValueError, match="did you mean Cyg A"):
        find_source("Signus A")


def test_displacing_a_source_eastwards_allows_for_its_declination():
    assert Source("x", 10, 60).displaced(0, np.radians(1)).ra_deg == pytest.approx(12)
