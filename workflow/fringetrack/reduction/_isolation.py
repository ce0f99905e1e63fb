"""Each pass's own signal, with the other satellites and the calibrator's flicker subtracted."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Complexes, Floats
from fringetrack.reduction._blends import resolve
from fringetrack.reduction._mixture import Mixture
from fringetrack.reduction._pass_finding import as_pass, find_satellites
from fringetrack.reduction.channels import Channels
from fringetrack.reduction.passes import Pass
from fringetrack.reduction.source import SourceFit, _misfit_floor


@dataclass(frozen=True)
class Isolated:
    """A pass at the samples `span`. Arrays have shape (samples, baselines).

    `noise` is the 1σ in each channel of all that is left, and `confusion` the other satellites' part of it.
    `guide_rad` is the followed fringe, and None for a pass that was marked or has no amplitude.
    """

    outline: Pass
    span: slice
    signal: Complexes
    noise: Floats
    confusion: Floats
    guide_rad: Floats | None


def _span(time_s: Floats, first_s: float, last_s: float) -> slice:
    return slice(np.searchsorted(time_s, first_s - 1e-6), np.searchsorted(time_s, last_s + 1e-6))


def _followed(source: SourceFit, channels: Channels, steady: Floats, slow: Floats) -> list[Isolated]:
    samples, setup, height_km = source.samples, source.setup, source.height_km
    assert height_km is not None and source.threshold_sigma is not None
    mixture = Mixture(samples.time_s, samples.step_s, channels.satellite, samples.good, bool(source.single_output))
    zero_sigma = np.array([receiver.zero_sigma for receiver in channels.receivers])
    floor = _misfit_floor(samples, setup, channels.calibrator, 3 * zero_sigma)
    spectra = find_satellites(samples, mixture, setup, height_km, floor, source.threshold_sigma)
    for one in sorted(spectra, key=lambda one: -np.abs(one.share).max()):
        may_blend = setup.beam_fwhm_rad and not source.single_output and one in spectra
        if may_blend and (resolved := resolve(mixture, one, setup, mixture.spread(np.hypot(steady, slow)))):
            spectra |= dict.fromkeys(resolved[1], spectra[one])
            spectra = {own: spectrum for own, spectrum in spectra.items() if own not in resolved[0]}
    parts = []
    for one, spectrum in spectra.items():
        if outline := as_pass(one, mixture, spectrum, setup, height_km):
            span = _span(samples.time_s, outline.start_s, outline.end_s)
            rows = mixture.slots[span] - one.span.start
            signal, noise, confusion = (
                part[rows] for part in (*mixture.without_flicker(one, spectrum), mixture.confusion(one))
            )
            noise = np.hypot(np.maximum(steady[span] * (samples.gain[span, None] < 1), noise), confusion)
            parts.append(Isolated(outline, span, signal, noise, confusion, one.phase_rad[rows]))
    return parts


def isolate(source: SourceFit, channels: Channels) -> list[Isolated]:
    """In order of their main lobes. Fringes are sought again, now that the channels are corrected."""
    samples = source.samples
    white, zero, slow = (
        np.array([getattr(r, name) for r in channels.receivers]) for name in ("white_noise", "zero_sigma", "slow_noise")
    )
    steady = np.hypot(white, zero) / samples.gain[:, None]
    parts = _followed(source, channels, steady, slow) if any(one.followed for one in source.passes) else []
    for one in source.passes:
        if not one.followed:
            span = _span(samples.time_s, one.start_s, one.end_s)
            parts.append(
                Isolated(one, span, channels.satellite[span], np.hypot(steady[span], slow), 0 * steady[span], None)
            )
    return sorted(parts, key=lambda part: part.outline.main_lobe.start_s + part.outline.main_lobe.end_s)
