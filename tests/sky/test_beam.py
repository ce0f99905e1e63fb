import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

from fringetrack.sky.beam import main_lobe_power, main_lobe_radius_rad, voltage_pattern


def test_even_illumination_gives_the_aperture_integral():
    offsets = np.linspace(0.1, 6, 20)
    expected = [2 * quad(lambda r, x=x: j0(1.6163 * x * r) * r, 0, 1)[0] for x in offsets]
    assert voltage_pattern(offsets, 0.0, 0.0)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("taper", [0, 0.3, 0.6, 1])
def test_the_power_halves_at_the_stated_width(taper):
    assert voltage_pattern(np.ones(1), taper, 0.0)[0] ** 2 == pytest.approx(0.5, abs=0.003)


def test_a_transit_follows_the_satellites_beam_and_ends_at_its_null():
    fwhm_rad = np.radians(9)
    assert main_lobe_power(np.array([0, 0.5]) * fwhm_rad, fwhm_rad) == pytest.approx([1, 0.5], abs=0.01)
    assert not main_lobe_power(np.linspace(1.3 * fwhm_rad, np.pi, 500), fwhm_rad).any()
    assert main_lobe_radius_rad(0.5, fwhm_rad) == pytest.approx(fwhm_rad / 2, rel=0.01)
