"""Emitters that were told apart by their frequencies, as a recording with many channels gives them."""

from dataclasses import dataclass, replace

from fringetrack.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class Spectrum:
    """An emitter's received frequency at each sample, as `nominal_hz + shift_hz`. NaN where it was not measured.

    `strength_db` is given where there is no visibility to show it.
    """

    nominal_hz: float
    shift_hz: Floats
    sigma_hz: Floats
    width_hz: float
    strength_db: Floats | None = None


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


def at_rows(spectrum: Spectrum, rows: Ints | Bools | slice) -> Spectrum:
    strength_db = None if spectrum.strength_db is None else spectrum.strength_db[rows]
    return replace(
        spectrum, shift_hz=spectrum.shift_hz[rows], sigma_hz=spectrum.sigma_hz[rows], strength_db=strength_db
    )


def with_iq_swapped(one: Emission, tuned_hz: float) -> Emission:
    """Swapping I and Q mirrors the band about the tuning, and conjugates every visibility."""
    spectrum = replace(one.spectrum, nominal_hz=2 * tuned_hz - one.spectrum.nominal_hz, shift_hz=-one.spectrum.shift_hz)
    return replace(one, visibility=one.visibility.conj(), spectrum=spectrum)
