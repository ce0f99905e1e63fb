"""The dishes' beam: a round aperture whose illumination is a quadratic in 1 − r².

`taper` is the parabola's share of the on-axis voltage: 0 is even illumination, 0.52 a 10 dB edge
taper, and 1 a dark rim. `flare` bends the parabola into a bell: about 0.2 for a Gaussian feed.
The correlated amplitude is the voltage pattern squared.
"""

from functools import cache

import numpy as np

from fringetrack.arrays import Floats

FWHM_PER_WAVELENGTH_OVER_DIAMETER = 1.15
USUAL_TAPER, USUAL_FLARE = 0.55, 0.07
FIRST_NULL_PER_FWHM = 1.22
_TABLE_STEP, _TABLE_END = 0.005, 60.0


@cache
def _lambda_functions() -> Floats:
    """Λ1 to Λ4, where Λn(x) = n! (2/x)^n Jn(x)."""
    from scipy.special import jv

    x = np.maximum(np.arange(0, _TABLE_END + 2 * _TABLE_STEP, _TABLE_STEP), 1e-6)
    return np.array([2 * jv(1, x) / x, 8 * jv(2, x) / x**2, 48 * jv(3, x) / x**3, 384 * jv(4, x) / x**4])


def voltage_pattern(offset_half_widths: Floats, taper: Floats | float, flare: Floats | float) -> tuple[Floats, ...]:
    """The voltage, and its derivatives by the three arguments.

    The offset is sin(angle off axis) / sin(FWHM / 2), so that power is a half at 1 for every shape.
    """
    half_power_x, half_power_slope = 1.6163 + (0.28 + 0.098 * taper) * taper, 0.28 + 0.196 * taper
    x = np.minimum(offset_half_widths * half_power_x, _TABLE_END)
    index = np.nan_to_num(x / _TABLE_STEP).astype(int).clip(0)
    below = _lambda_functions()[:, index]
    first, second, third, fourth = below + (x / _TABLE_STEP - index) * (_lambda_functions()[:, index + 1] - below)
    shares = (1 - taper + flare, taper - 2 * flare, flare)
    by_x = -x * (shares[0] * second / 4 + shares[1] * third / 6 + shares[2] * fourth / 8)
    by_taper = second - first + by_x * offset_half_widths * half_power_slope
    voltage = shares[0] * first + shares[1] * second + shares[2] * third
    return voltage, by_x * half_power_x, by_taper, first - 2 * second + third


def main_lobe_power(offset_rad: Floats, fwhm_rad: float) -> Floats:
    """The usual dish's `voltage_pattern` squared, and zero beyond its first null."""
    offset = np.sin(np.minimum(offset_rad, np.pi / 2)) / np.sin(fwhm_rad / 2)
    voltage = voltage_pattern(offset, USUAL_TAPER, USUAL_FLARE)[0]
    # The first side lobe, whose voltage is negative, reaches to beyond 1.5 times the null.
    return np.where(offset < 3 * FIRST_NULL_PER_FWHM, voltage.clip(0), 0) ** 2


def main_lobe_radius_rad(power: float, fwhm_rad: float) -> float:
    """The offset at which `main_lobe_power` has fallen to this share of its peak, or a right angle."""
    offsets_rad = np.linspace(min(FIRST_NULL_PER_FWHM * fwhm_rad, np.pi / 2), 0, 200)
    return float(np.interp(power, main_lobe_power(offsets_rad, fwhm_rad), offsets_rad))
