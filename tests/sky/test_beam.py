import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import j0

from fringetrack.sky.beam import voltage_pattern


def test_even_illumination_gives_the_aperture_integral():
    offsets = np.linspace(0.1, 6, 20)
    expected = [2 * quad(lambda r, x=x: j0(1.6163 * x * r) * r, 0, 1)[0] for x in offsets]
    assert voltage_pattern(offsets, 0.0, 0.0)[0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("taper", [0, 0.3, 0.6, 1])
def test_the_power_halves_at_the_stated_width(taper):
    assert voltage_pattern(np.ones(1), taper, 0.0)[0] ** 2 == pytest.approx(0.5, abs=0.003)
