"""Each pass's own signal, with the other satellites and the calibrator's flicker subtracted."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._radio.spectrum import Emission, Spectrum, at_rows
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.recording import usual_step_s
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.blends import resolve
from fringetrack.reduction._scene.crowds import part_crowd
from fringetrack.reduction._scene.detection import Detector
from fringetrack.reduction._scene.mixture import Component, Mixture
from fringetrack.reduction._scene.pass_finding import as_pass, find_satellites, what_else
from fringetrack.reduction._scene.passes import Pass
from fringetrack.reduction._scene.real_fringe import Noise, fit_real_pass
from fringetrack.reduction.channels import WORST_PHASE_SIGMA_RAD, Channels, Receiver
from fringetrack.reduction.source import SourceFit, _misfit_floor
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.setup import Setup

# No satellite moves fast enough to be heard further than this fraction from its carrier.
DOPPLER_REACH = 4e-5


@dataclass(frozen=True)
class Isolated:
    """A pass at the samples `span`. Arrays have shape (samples, baselines).

    `noise` is the 1σ in each channel of all that is left, and `confusion` the other satellites' part of it.
    `guide_rad` is the followed fringe, and None for a pass that was marked or has no amplitude.
    `instead` says what it is, if it is no satellite.
    """

    outline: Pass
    span: slice
    signal: Complexes
    noise: Floats
    confusion: Floats
    guide_rad: Floats | None
    spectrum: Spectrum | None = None
    shared_rad: Floats | None = None
    instead: str | None = None
    contested: bool = False


def _span(time_s: Floats, first_s: float, last_s: float) -> slice:
    return slice(np.searchsorted(time_s, first_s - 1e-6), np.searchsorted(time_s, last_s + 1e-6))


def measured_gain(source: SourceFit, time_s: Floats) -> Bools:
    measured = np.zeros(len(time_s), bool)
    for stretch in source.attenuation:
        measured |= (time_s >= stretch.start_s) & (time_s <= stretch.end_s) & (not stretch.logged)
    return measured


def _modelled(
    source: SourceFit, channels: Channels, mixture: Mixture, one: Component, steady: Floats, slow: Floats
) -> tuple[list[Component], list[Component]] | None:
    """Where filtering cannot part a fringe from another or from its own image, the beam's shape or an orbit may."""
    if source.setup.beam_fwhm_rad is None:
        assert source.height_km is not None
        return part_crowd(mixture, one, source.setup, float(np.median(np.hypot(steady, slow))), source.height_km)
    if not source.single_output:
        return resolve(mixture, one, source.setup, mixture.spread(np.hypot(steady, slow)))
    noises = [
        Noise(own, receiver.slow_noise, 1 + receiver.slow_noise_scale_s / mixture.step_s)
        for own, receiver in zip(mixture.spread(steady).T, channels.receivers, strict=True)
    ]
    unlogged = 1.0 * measured_gain(source, mixture.time_s)
    return fit_real_pass(mixture, one, source.setup, int(source.pass_s / mixture.step_s), unlogged, noises)


def _followed(source: SourceFit, channels: Channels, steady: Floats, slow: Floats) -> list[Isolated]:
    samples, setup, height_km = source.samples, source.setup, source.height_km
    assert height_km is not None and source.threshold_sigma is not None
    mixture = Mixture(samples.time_s, samples.step_s, channels.satellite, samples.good, bool(source.single_output))
    zero_sigma = np.array([receiver.zero_sigma for receiver in channels.receivers])
    floor = _misfit_floor(samples, setup, channels.calibrator, 3 * zero_sigma)
    spectra = find_satellites(samples, mixture, setup, height_km, floor, source.threshold_sigma)
    for one in sorted(spectra, key=lambda one: -np.abs(one.share).max()):
        if one in spectra and (resolved := _modelled(source, channels, mixture, one, steady, slow)):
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
            shared_rad = None if one.shared_rad is None else one.shared_rad[rows]
            parts.append(
                Isolated(
                    outline,
                    span,
                    signal,
                    noise,
                    confusion,
                    one.phase_rad[rows],
                    None,
                    shared_rad,
                    what_else(one, outline, mixture, setup, height_km),
                    one.contested,
                )
            )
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


def at_frequency(setup: Setup, spectrum: Spectrum) -> Setup:
    wavelength_m, fwhm_rad = LIGHT_M_S / spectrum.nominal_hz, setup.beam_fwhm_rad
    return replace(
        setup,
        emitter_wavelength_m=wavelength_m,
        beam_fwhm_rad=fwhm_rad and fwhm_rad * wavelength_m / setup.emitter_wavelength_m,
        carrier_sigma=float(np.hypot(DOPPLER_REACH, np.median(spectrum.sigma_hz) / spectrum.nominal_hz)),
    )


def _receiver_at(receiver: Receiver, setup: Setup, b: int) -> Receiver:
    """Cables differ in length by about as much as their baseline is long, so their phase changes across the band."""
    phase, change_rad = (
        receiver.instrumental_phase_rad,
        setup.phase_per_angle[b] * abs(1 - setup.emitter_wavelength_m / setup.wavelength_m),
    )
    usable = phase and change_rad < WORST_PHASE_SIGMA_RAD
    return replace(
        receiver,
        instrumental_phase_rad=replace(phase, sigma=np.hypot(phase.sigma, change_rad)) if phase and usable else None,
    )


def isolate_emission(
    source: SourceFit, channels: Channels, emission: Emission
) -> tuple[SourceFit, Channels, Isolated] | None:
    """An emitter that was told apart by its frequency, as if it had a recording of its own."""
    assert source.height_km is not None and source.threshold_sigma is not None
    time_s, setup = emission.time_s, at_frequency(source.setup, emission.spectrum)
    receivers = tuple(_receiver_at(receiver, setup, b) for b, receiver in enumerate(channels.receivers))
    known_rad = np.array([r.instrumental_phase_rad.value if r.instrumental_phase_rad else 0.0 for r in receivers])
    signal, flags = emission.visibility * np.exp(-1j * known_rad), (emission.visibility == 0).astype(np.uint8)
    samples = Samples(time_s, usual_step_s(time_s), 1, signal, flags, np.ones(len(time_s)), np.zeros(flags.shape))
    mixture = Mixture(time_s, samples.step_s, signal, samples.good, False)
    detector = Detector(
        mixture, setup, (source.height_km[0], source.height_km[1]), np.zeros(mixture.signal.shape), emission.noise
    )
    detector.search(source.threshold_sigma, most=1)
    if not mixture.components or not (
        outline := as_pass(one := mixture.components[0], mixture, detector.followers[one][1], setup, source.height_km)
    ):
        return None
    span = _span(time_s, outline.start_s, outline.end_s)
    noise, guide_rad = emission.noise + 0 * signal[span].real, one.phase_rad[mixture.slots[span] - one.span.start]
    own = Isolated(outline, span, signal[span], noise, 0 * noise, guide_rad, at_rows(emission.spectrum, span))
    return replace(source, setup=setup, samples=samples, attenuation=()), replace(channels, receivers=receivers), own
