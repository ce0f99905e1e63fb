"""Each pass's own signal, with the other satellites and the calibrator's flicker subtracted."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._radio.spectrum import Emission, Spectrum, at_rows
from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.recording import usual_step_s
from fringetrack.reduction._receiver.fit import WORST_PHASE_SIGMA_RAD
from fringetrack.reduction._receiver.samples import Samples
from fringetrack.reduction._scene.emitters import Watch
from fringetrack.reduction._scene.explaining import followed_pass
from fringetrack.reduction._scene.passes import Heard, Pass
from fringetrack.reduction._search.detection import Detector
from fringetrack.reduction._search.mixture import Mixture
from fringetrack.reduction.channels import Channels, Receiver
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.setup import Setup

# No satellite moves fast enough to be heard further than this fraction from its carrier.
DOPPLER_REACH = 4e-5


@dataclass(frozen=True)
class Isolated:
    """A pass at the samples `span`. Arrays have shape (samples, baselines), and the instrumental phase is taken out.

    `noise` is the 1σ in each channel of all that is left. `heard` is None for a pass that was marked or has no
    amplitude.
    """

    outline: Pass
    span: slice
    signal: Complexes
    noise: Floats
    heard: Heard | None
    spectrum: Spectrum | None = None


def measured_gain(source: SourceFit, time_s: Floats) -> Bools:
    measured = np.zeros(len(time_s), bool)
    for stretch in source.attenuation:
        measured |= (time_s >= stretch.start_s) & (time_s <= stretch.end_s) & (not stretch.logged)
    return measured


def isolate(source: SourceFit, channels: Channels, one: Pass) -> Isolated:
    span, heard = one._samples(source.samples.time_s), one.heard
    white, zero, slow = (
        np.array([getattr(r, name) for r in channels.receivers]) for name in ("white_noise", "zero_sigma", "slow_noise")
    )
    gain, signal = source.samples.gain[span, None], channels.satellite[span]
    if heard is None or channels.removed_rad is None:
        return Isolated(one, span, signal, np.hypot(np.hypot(white, zero) / gain, slow), None)
    removed_rad = channels.removed_rad[span]
    signal = (signal - heard.others * np.exp(-1j * removed_rad)) * source.samples.good[span]
    noise = np.hypot(np.maximum(np.hypot(white, zero) / gain * (gain < 1), heard.noise), heard.confusion)
    return Isolated(one, span, signal, noise, replace(heard, guide_rad=heard.guide_rad - removed_rad))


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
    if not (
        outline := followed_pass(detector, mixture.components[0], Watch(setup, samples.step_s, source.height_km))
        if mixture.components
        else None
    ):
        return None
    span = outline._samples(time_s)
    own = Isolated(
        outline,
        span,
        signal[span],
        emission.noise + 0 * signal[span].real,
        outline.heard,
        at_rows(emission.spectrum, span),
    )
    return replace(source, setup=setup, samples=samples, attenuation=()), replace(channels, receivers=receivers), own
