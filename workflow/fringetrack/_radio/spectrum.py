"""Emitters that were told apart by their frequencies, as a recording with many channels gives them."""

from dataclasses import dataclass

from fringetrack.arrays import Complexes, Floats, Ints


@dataclass(frozen=True)
class Spectrum:
    """An emitter's received frequency at each sample, as `nominal_hz + shift_hz`. NaN where it was not measured."""

    nominal_hz: float
    shift_hz: Floats
    sigma_hz: Floats
    width_hz: float


@dataclass(frozen=True)
class Emission:
    """One emitter's own visibility (samples, baselines), and the 1σ `noise` of its real and imaginary parts."""

    time_s: Floats
    visibility: Complexes
    noise: Floats
    spectrum: Spectrum


@dataclass(frozen=True)
class Waterfall:
    """A small picture of the correlated power, (times, frequencies), from 0 for noise to 255, between these edges."""

    shade: Ints
    span_s: Floats
    span_hz: Floats
