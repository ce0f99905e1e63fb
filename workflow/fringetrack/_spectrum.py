"""Emitters that were told apart by their frequencies, as a recording with many channels gives them."""

from dataclasses import dataclass

from fringetrack.arrays import Floats


@dataclass(frozen=True)
class Spectrum:
    """An emitter's received frequency at each sample, as `nominal_hz + shift_hz`. NaN where it was not measured."""

    nominal_hz: float
    shift_hz: Floats
    sigma_hz: Floats
    width_hz: float
