"""Step 2 of the preprint: correct the channels and take the instrumental phase from the calibrator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Complexes, Floats
from fringetrack.numerics.least_squares import covariance_from
from fringetrack.numerics.series import robust_sigma, variance_inflation
from fringetrack.reduction._receiver.background import NOISE_FLOOR, lay_out
from fringetrack.reduction._receiver.fit import LOG_GAIN, PHASE, QUADRATURE, SIGNIFICANT, Prior, ReceiverFit, free_fit
from fringetrack.reduction._scene.unwrapping import COHERENT, unwrap
from fringetrack.reduction.source import SourceFit
from fringetrack.settings import Detection
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.frames import wrap_rad

# A calibrator that does worse than this gives way to constants known beforehand.
POOR_PHASE_SIGMA_RAD = np.radians(3)
# How well a gain ratio, or a quadrature error in radians, is taken to hold when it comes without an error.
STATED_SIGMA = 0.01


@dataclass(frozen=True)
class Constant:
    """A value, its 1σ error, and in words where it came from."""

    value: float
    sigma: float
    origin: str


@dataclass(frozen=True)
class KnownConstants:
    """What a calibration or the configuration says of one baseline."""

    instrumental_phase_rad: Constant | None = None
    gain_ratio: Constant | None = None
    quadrature_error_rad: Constant | None = None


@dataclass(frozen=True)
class CalibratorTrack:
    """The calibrator's phase beyond the geometric one, unwrapped, with errors that allow for correlation.

    Each column of `shared_rad` (bins, k) is a further 1σ error that the bins have in common, because the
    zero levels and channel constants are uncertain.
    """

    time_s: Floats
    phase_rad: Floats
    sigma_rad: Floats
    shared_rad: Floats


@dataclass(frozen=True)
class Receiver:
    """One baseline's constants; None where unknown. The noises are in the recording's units, for each channel."""

    name: str
    instrumental_phase_rad: Constant | None
    gain_ratio: Constant | None
    quadrature_error_rad: Constant | None
    fringe_rate_ratio: Constant | None = None
    white_noise: float = 0.0
    slow_noise: float = 0.0
    slow_noise_scale_s: float = 0.0
    zero_sigma: float = 0.0
    beam_offset_rad: float = 0.0
    track: CalibratorTrack | None = None


@dataclass(frozen=True)
class Channels:
    """The arrays have shape (samples, baselines).

    `satellite` is the corrected signal less the calibrator, with attenuation undone and the instrumental
    phase, where known, taken out. `zero` is as recorded; `calibrator` is corrected and unattenuated.
    `removed_rad` is the instrumental phase that was taken out.
    """

    receivers: tuple[Receiver, ...]
    zero: Complexes
    calibrator: Complexes
    satellite: Complexes
    warnings: tuple[str, ...]
    removed_rad: Floats | None = None


def _shared_errors_rad(fit: ReceiverFit) -> Floats:
    """How the fitted phase in each bin moves with everything else that was fitted."""
    own = np.zeros(len(fit.parameters), bool)
    own[PHASE] = own[fit.phase_shapes] = True
    cross = fit.covariance[own][:, ~own]
    variance, axes = np.linalg.eigh(cross @ covariance_from(fit.covariance[~own][:, ~own]) @ cross.T)
    shapes = fit.layout.shapes
    errors_rad = np.column_stack([np.ones(len(shapes)), shapes * fit.drifting]) @ axes * np.sqrt(variance.clip(0))
    # Where the phase was held steady, the zero levels have taken up any drift, so only its mean is known.
    return errors_rad if fit.drifting else np.column_stack([errors_rad[:, -1], shapes])


def _track(fit: ReceiverFit) -> CalibratorTrack | None:
    layout, model = fit.layout, fit.binned_gain() * fit.binned_fringe
    # Noise correlated over many bins swells `bin_sigma` without making any one bin's phase unsafe.
    scatter = robust_sigma(fit.binned_residual()[fit.used]) if fit.used.any() else np.inf
    bins = fit.used & layout.in_beam & (np.abs(model) > SIGNIFICANT * scatter)
    if bins.sum() < 8 or not fit.calibrator_seen:
        return None
    phase_rad = fit.excess_phase_rad()[bins] + np.angle(1 + fit.binned_residual()[bins] / model[bins])
    time_s = layout.binned(layout.sample_time_s, fit.quiet)[bins]
    return CalibratorTrack(time_s, phase_rad, fit.bin_sigma[bins] / np.abs(model[bins]), _shared_errors_rad(fit)[bins])


def _beam_offset_rad(fit: ReceiverFit) -> float:
    """In a drift scan, how far from the nominal axis the calibrator peaks."""
    setup, layout = fit.source.setup, fit.layout
    if setup.pointing_enu is None or setup.beam_fwhm_rad is None or not (fit.used & layout.in_beam).any():
        return 0.0
    along_sigmas = layout.shapes[np.abs(fit.binned_gain()).argmax(), 0]
    return float(abs(along_sigmas) * setup.beam_fwhm_rad / np.sqrt(8 * np.log(2)))


def _fit_with_known_constants(known: KnownConstants, fit: ReceiverFit) -> ReceiverFit | None:
    """A new fit that starts from constants known beforehand, if there are any and the calibrator needs them."""
    good_enough = fit.calibrator_seen and fit.mean_phase_sigma_rad < POOR_PHASE_SIGMA_RAD
    if known == KnownConstants() or good_enough or fit.source.rate_scale[fit.baseline] < 0:
        return None
    prior = Prior()
    if gain := known.gain_ratio:
        prior = replace(prior, log_gain=(float(np.log(gain.value)), gain.sigma / gain.value))
    if quadrature := known.quadrature_error_rad:
        prior = replace(prior, quadrature_rad=(quadrature.value, quadrature.sigma))
    if phase := known.instrumental_phase_rad:
        prior = replace(prior, phase_rad=(phase.value, phase.sigma))
    return ReceiverFit(fit.source, fit.layout, fit.baseline, prior, drifting=False).solve()


def _describe(fit: ReceiverFit, name: str, used: KnownConstants) -> Receiver:
    sigma, (gain_ratio, quadrature_rad) = np.sqrt(np.diag(fit.covariance)), fit.constants
    seen, backwards = fit.calibrator_seen, fit.source.rate_scale[fit.baseline] < 0
    sources = ["calibrator"] * seen + ["satellite"] * bool(fit.source.passes)

    def origin(given: Constant | None, fitted_sigma: float, prior_sigma: float) -> str:
        if given:
            return given.origin
        return " and ".join(sources) if sources and fitted_sigma < 0.7 * prior_sigma else "assumed"

    phase = None
    if used.instrumental_phase_rad:
        phase = Constant(float(wrap_rad(fit.parameters[PHASE])), sigma[PHASE], used.instrumental_phase_rad.origin)
    elif seen and not backwards:
        phase = Constant(_mean_phase_rad(fit), fit.mean_phase_sigma_rad, "calibrator")

    residual, single_output = (
        fit.signals(fit.quiet)[1] * fit.source.samples.gain[fit.quiet],
        bool(fit.source.single_output),
    )
    residual = residual.real if single_output else residual
    white, total = fit.white_noise(), robust_sigma(residual) if len(residual) else 0.0
    zeros = [fit.at_pass(one)[2:] for one in fit.source.passes] or [np.eye(len(sigma))[fit.zero_cos.start :]]
    zero_variance = np.concatenate([np.diag(own @ fit.covariance @ own.T).reshape(2, -1) for own in zeros], 1)
    ratio = Constant(
        gain_ratio, gain_ratio * sigma[LOG_GAIN], origin(used.gain_ratio, sigma[LOG_GAIN], Prior().log_gain[1])
    )
    quadrature = Constant(
        quadrature_rad,
        sigma[QUADRATURE],
        origin(used.quadrature_error_rad, sigma[QUADRATURE], Prior().quadrature_rad[1]),
    )
    return Receiver(
        name=name,
        instrumental_phase_rad=phase,
        gain_ratio=None if single_output else ratio,
        quadrature_error_rad=None if single_output else quadrature,
        white_noise=white,
        slow_noise=float(np.sqrt(max(total**2 - white**2, 0))),
        slow_noise_scale_s=fit.source.samples.step_s * variance_inflation(residual) / 2,
        zero_sigma=float(np.sqrt(zero_variance[: 2 - single_output].mean())),
        beam_offset_rad=_beam_offset_rad(fit) if seen else 0.0,
    )


def _track_from_phase(source: SourceFit, b: int) -> CalibratorTrack | None:
    """Where the recording holds phase alone: what is left of it outside the passes, if that is steady."""
    samples, setup, used = source.samples, source.setup, source.samples.good[:, b].copy()
    if setup.source is None:
        return None
    stated_rad = geometric_phase_rad(setup.baselines_enu_m[b], setup.source_enu(samples.time_s), setup.wavelength_m)
    excess = samples.visibility[:, b] * np.exp(-1j * (stated_rad + samples.internal_phase_rad[:, b]))
    for one in source.passes:
        used &= (samples.time_s < one.start_s) | (samples.time_s > one.end_s)
    if used.sum() < 8 or np.abs(np.mean(excess[used][1:] * excess[used][:-1].conj())) < COHERENT:
        return None
    phase_rad = unwrap(samples.time_s, excess, used, samples.step_s)[0][used]
    sigma_rad = max(robust_sigma(np.diff(phase_rad, 2)) / np.sqrt(6), NOISE_FLOOR)
    return CalibratorTrack(samples.time_s[used], phase_rad, np.full(used.sum(), sigma_rad), np.zeros((used.sum(), 1)))


def _mean_phase_rad(fit: ReceiverFit) -> float:
    return float(np.angle(fit.bin_weights() @ np.exp(1j * fit.excess_phase_rad())))


def _warnings(receiver: Receiver, source: SourceFit, baseline: int) -> list[str]:
    name, ratio, phase = receiver.name, receiver.fringe_rate_ratio, receiver.instrumental_phase_rad
    if source.rate_scale[baseline] < 0:
        return [
            f"The calibrator's fringe on {name} runs backwards: SIN and COS, or the baseline's sign, look swapped. "
            "Put `conjugate: true` under `session` or in the sidecar. Until then the tracks are not to be trusted."
        ]
    warnings = []
    if ratio and abs(ratio.value - 1) > SIGNIFICANT * ratio.sigma:
        warnings.append(
            f"The calibrator's fringe on {name} runs {100 * abs(ratio.value - 1):.2g}% "
            f"{'faster' if ratio.value > 1 else 'slower'} than the baseline predicts (± {100 * ratio.sigma:.1g}%). "
            "Check the baseline, the frequency and the clock, or run `fringetrack calibrate`."
        )
    remedy = "Name a calibration, or give instrumental_phase_deg in the configuration."
    if phase is None and source.setup.source is None and source.setup.beam_fwhm_rad is None and not source.phase_only:
        return []  # antennas that see the whole sky need none: each pass gives its own
    if phase is None:
        cause = f"{source.setup.source.name} could not be measured" if source.setup.source else "there is no calibrator"
        cause = "the recording holds phase alone" if source.phase_only else cause
        warnings.append(f"The instrumental phase of {name} is unknown, because {cause}. {remedy}")
    elif phase.origin == "calibrator" and phase.sigma > 2 * POOR_PHASE_SIGMA_RAD:
        warnings.append(
            f"The instrumental phase of {name} is only good to {np.degrees(phase.sigma):.0f}°, because the "
            f"calibrator's fringe is too slow or too weak. {remedy}"
        )
    return warnings


def correct(
    source: SourceFit,
    known: Mapping[str, KnownConstants] | None = None,
    detection: Detection = Detection(),
) -> Channels:
    """Measure every baseline's constants and isolate the satellite. `known` helps where the calibrator fails."""
    samples, receivers, unsettled = source.samples, [], []
    zero, calibrator, satellite = (np.zeros(samples.flags.shape, complex) for _ in range(3))
    removed_rad = np.zeros(samples.flags.shape)
    layout = (
        None
        if source.phase_only or not source.setup.baseline_names
        else lay_out(samples, source.setup, source.pass_s, detection.drift_per_hour)
    )
    for b, name in enumerate(source.setup.baseline_names):
        given = (known or {}).get(name, KnownConstants())
        removed_rad[:, b] = given.instrumental_phase_rad.value if given.instrumental_phase_rad else 0.0
        if layout is None:
            receivers.append(
                Receiver(name, given.instrumental_phase_rad, None, None, track=_track_from_phase(source, b))
            )
            satellite[:, b] = samples.visibility[:, b]
        else:
            fit, drifting = free_fit(source, layout, b)
            track = None if source.single_output else (drifting and _track(drifting)) or _track(fit)
            helped = _fit_with_known_constants(given, fit)
            fit = helped or fit
            unsettled += [name] * (fit.calibrator_seen and not fit.converged)
            receiver = _describe(fit, name, given if helped else KnownConstants())
            ratio = Constant(*drifting.rate_ratio(), "calibrator") if drifting else None
            receivers.append(replace(receiver, fringe_rate_ratio=ratio, track=track))
            zero[:, b], satellite[:, b] = layout.sampled(fit.binned_zero()), fit.signals(slice(None))[1]
            calibrator[:, b] = layout.sampled(fit.binned_gain()) * fit.fringe
            if measured := receiver.instrumental_phase_rad:
                # A drifting phase is followed only while the calibrator is there to show it.
                follow = fit.drifting and layout.in_beam.all()
                removed_rad[:, b] = layout.sampled(fit.excess_phase_rad()) if follow else measured.value
    # Which way a single output's phase turns is not known yet, so nothing can be taken out of it here.
    removed_rad *= not source.single_output
    satellite *= np.exp(-1j * (removed_rad + samples.internal_phase_rad * (not source.single_output))) * samples.good
    warnings = [text for b, receiver in enumerate(receivers) for text in _warnings(receiver, source, b)]
    warnings += [
        f"The fit of the channels of {name} did not converge, so its constants are rough." for name in unsettled
    ]
    return Channels(tuple(receivers), zero, calibrator, satellite, tuple(warnings), removed_rad)
