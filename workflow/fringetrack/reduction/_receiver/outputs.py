"""The SIN and COS outputs, which differ in gain and are not quite at right angles."""

import numpy as np

from fringetrack.arrays import Complexes, Floats

# Their gains match to a fifth, and their quadrature holds to 15°.
CHANNEL_SIGMAS = (0.2, float(np.radians(15)))


def correct_channels(visibility: Complexes, gain_ratio: Floats | float, quadrature_rad: Floats | float) -> Complexes:
    """A·exp(iφ) from COS = A cos φ and SIN = gain_ratio · A sin(φ + quadrature), zero levels already removed."""
    cos = visibility.real
    return cos + 1j * (visibility.imag / gain_ratio - cos * np.sin(quadrature_rad)) / np.cos(quadrature_rad)


def distort_channels(signal: Complexes, gain_ratio: Floats | float, quadrature_rad: Floats | float) -> Complexes:
    """The inverse of `correct_channels`."""
    return signal.real + 1j * gain_ratio * (signal * np.exp(1j * quadrature_rad)).imag
