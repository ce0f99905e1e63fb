"""Step 3 of the preprint: the satellite's phase, and every whole turn that it might hide."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fringetrack._radio.spectrum import Emission, Spectrum
from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.reduction._scene.crossing import Crossing
from fringetrack.reduction._scene.curves import curves_of
from fringetrack.reduction._scene.field import count_turns
from fringetrack.reduction._scene.isolation import Isolated, at_frequency, isolate, isolate_emission, measured_gain
from fringetrack.reduction._scene.pass_phase import (
    CORE_LEVEL,
    FOLLOWED_RAD,
    NO_LOBE,
    beam_shape,
    follows,
    levels,
    numbered_pieces,
    scatter_rad,
    unwrapped,
    usable_samples,
)
from fringetrack.reduction._scene.passes import FEWEST_PASS_SAMPLES, Disturbance
from fringetrack.reduction.channels import Channels, Receiver
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.setup import Setup

# Where another satellite leaves more than this share of the signal, it can pull the phase by whole turns.
_MOST_CONFUSION = 0.3
_MOST_SAMPLES = 4000
_SELDOM = 0.2


@dataclass(frozen=True)
class PassPhase:
    """One pass. Two-dimensional arrays have shape (samples, baselines), and NaN where not usable.

    `phase_rad` is the geometric phase for n = 0, the fringe nearest the beam's axis at `peak_s`;
    the true one is 2πn more, for some n in that baseline's `turns`. That holds on `piece` 0 only:
    each other piece, such as a side lobe, has an unknown offset of its own.
    `core` marks the main lobe above a tenth of its peak. `offset_sigma_rad` is the instrumental
    phase's error, and π where it is unknown. `noise` is the 1σ of all that is added to the signal, and `confusion`
    the other satellites' part of that. With a single output, the phase may as well be `mirror_rad` less `phase_rad`,
    and `shared_rad` (samples, baselines, k) are errors of its shape that the samples do not show, each column 1σ.
    It is `contested` where another count of satellites explains the signal about as well, and `in_family` where
    another flies close by in its plane. With a `poor_beam`, the phase of its skirts is not geometric.
    A Doppler curve has no baselines. Its `glimpses` are visibilities too far apart for their turns to be counted.
    """

    time_s: Floats
    lobe: Ints
    core: Bools
    gain: Floats
    gain_measured: Bools
    amplitude: Floats
    phase_rad: Floats
    sigma_rad: Floats
    piece: Ints
    peak_s: float
    half_power_s: float
    offset_sigma_rad: Floats
    turns: tuple[Ints, ...]
    spectrum: Spectrum | None = None
    crossing: Crossing | None = None
    noise: Floats | None = None
    confusion: Floats | None = None
    mirror_rad: Floats | None = None
    shared_rad: Floats | None = None
    contested: bool | None = None
    glimpses: Complexes | None = None
    in_family: bool | None = None
    poor_beam: bool | None = None

    @property
    def calibrated(self) -> Bools:
        return self.offset_sigma_rad < np.pi

    def residual_rad(self, model_rad: Floats) -> Floats:
        """Measured minus model, less whole turns on a calibrated main piece, and less the mean on any other."""
        residual_rad = self.phase_rad - model_rad
        for b, piece in enumerate(self.piece.T):
            for k in range(piece.max() + 1):
                if np.isfinite(part := residual_rad[piece == k, b]).any():
                    turns = np.nanmean(part) / (2 * np.pi)
                    residual_rad[piece == k, b] -= (
                        2 * np.pi * (np.round(turns) if k == 0 and self.calibrated[b] else turns)
                    )
        return residual_rad

    def local_fit(self, baseline: int) -> tuple[Floats, Floats]:
        """Phase, rate and acceleration at `peak_s`, with their σ, from the main piece of the core."""
        used = self.core & (self.piece[:, baseline] == 0)
        if used.sum() < FEWEST_PASS_SAMPLES:
            used = self.piece[:, baseline] == 0
        while True:
            scale_s = np.ptp(self.time_s[used]) / 2
            x, sigma_rad = (self.time_s[used] - self.peak_s) / scale_s, self.sigma_rad[used, baseline]
            degree = min(3 if np.ptp(x * scale_s) < 300 else 5, used.sum() - 1)
            design = np.vander(x, degree + 1, increasing=True) / sigma_rad[:, None]
            covariance, whitened = np.linalg.pinv(design.T @ design), self.phase_rad[used, baseline] / sigma_rad
            terms = covariance @ design.T @ whitened
            # No polynomial follows an arc from horizon to horizon, so close in on the peak until one does.
            nearer = used & (np.abs(self.time_s - self.peak_s) < scale_s / 2)
            misfit = np.abs(design @ terms - whitened) / np.maximum(3, FOLLOWED_RAD / sigma_rad)
            if np.median(misfit) < 1 or nearer.sum() < 4 * FEWEST_PASS_SAMPLES:
                break
            used = nearer
        to_derivatives = np.array([1, 1 / scale_s, 2 / scale_s**2])
        return terms[:3] * to_derivatives, np.sqrt(np.diag(covariance)[:3]) * to_derivatives


@dataclass(frozen=True)
class Phases:
    setup: Setup
    phase_only: bool
    step_s: float
    receivers: tuple[Receiver, ...]
    passes: tuple[PassPhase, ...]
    warnings: tuple[str, ...]
    disturbances: tuple[Disturbance, ...] | None = None

    def of(self, found: PassPhase) -> "Phases":
        """As for this pass alone: at its own frequency and with its own noise, where those were measured."""
        if found.spectrum is None or found.noise is None:
            return self
        if not found.turns:
            alone = replace(
                self.setup, baseline_names=(), baselines_enu_m=np.zeros((0, 3)), beam_fwhm_rad=None, source=None
            )
            step_s = float(np.median(np.diff(found.time_s)))
            return replace(self, setup=at_frequency(alone, found.spectrum), receivers=(), step_s=step_s)
        pairs = zip(self.receivers, np.median(found.noise, axis=0), strict=True)
        receivers = tuple(replace(one, white_noise=noise, slow_noise=0.0, zero_sigma=0.0) for one, noise in pairs)
        setup = at_frequency(self.setup, found.spectrum)
        return replace(self, setup=setup, receivers=receivers, step_s=float(np.median(np.diff(found.time_s))))

    def pinned(self, found: PassPhase) -> bool:
        """Whether a beam or a calibrated phase ties the pass to a place on the sky."""
        return bool(found.turns) and (self.has_beam or bool(found.calibrated.any()))

    @property
    def has_beam(self) -> bool:
        return self.setup.beam_fwhm_rad is not None


def _peak(time_s: Floats, shape: Floats, step_s: float) -> tuple[float, float]:
    """The middle of the part above half power, and how long that lasts."""
    top = shape >= shape.max() / 2
    weights = np.gradient(time_s)[top] * (shape[top] - shape.max() / 2.01)
    return float(np.average(time_s[top], weights=weights)), float(np.ptp(time_s[top]) + step_s)


def _thinned(one: PassPhase) -> PassPhase:
    """A target that is followed for hours needs no more points in its tracks than a long pass does."""
    if (every := len(one.time_s) // _MOST_SAMPLES + 1) == 1 or one.spectrum:
        return one
    long: dict[str, Any] = {
        name: value
        for name, value in vars(one).items()
        if isinstance(value, np.ndarray) and len(value) == len(one.time_s)
    }
    return replace(one, **{name: value[::every] for name, value in long.items()})


def _extract(source: SourceFit, channels: Channels, own: Isolated) -> PassPhase | None:
    samples, setup, one, heard = source.samples, source.setup, own.outline, own.heard
    time_s, good, signal = samples.time_s[own.span], samples.good[own.span], own.signal.copy()
    lobe = np.full(len(time_s), NO_LOBE)
    for part in one.lobes:
        lobe[(time_s >= part.start_s - 1e-6) & (time_s <= part.end_s + 1e-6)] = part.order
    if good.sum(0).min() < FEWEST_PASS_SAMPLES or not (lobe == 0).any():
        return None
    shaped = setup.beam_fwhm_rad is not None and not source.phase_only
    steady = one.crossing is None or one.crossing.emitter == "steady"
    level = levels(time_s, signal, good, steady)
    shape = beam_shape(level, lobe == 0, steady) if shaped else 1.0 * (lobe == 0)
    core, (peak_s, half_power_s) = shape >= CORE_LEVEL * shape.max(), _peak(time_s, shape, samples.step_s)

    phase_rad, sigma_rad, piece = np.zeros(good.shape), np.zeros(good.shape), np.full(good.shape, -1)
    for b in range(good.shape[1]):
        usable = (
            good[:, b]
            & (signal[:, b] != 0)
            & usable_samples(one, time_s, lobe, core, level[:, b], own.noise[:, b], shaped)
        )
        clear = usable & (heard.confusion[:, b] <= _MOST_CONFUSION * level[:, b]) if heard else usable
        usable = clear if clear.sum() > usable.sum() / 3 else usable
        guide_rad = heard.guide_rad[:, b] if heard else None
        signal[:, b], phase_rad[:, b], unbroken = unwrapped(source, time_s, signal[:, b], usable, guide_rad, shaped)
        if guide_rad is not None:
            unbroken = np.where(follows(phase_rad[:, b] - guide_rad, unbroken >= 0, lobe), 0, -1)
        piece[:, b] = numbered_pieces(unbroken, lobe, shape)
        if not (anchor := piece[:, b] == 0).any():
            return None
        additive_rad = own.noise[:, b] / (level[:, b] + 1e-300) * (piece[:, b] >= 0)
        bright = anchor & core if (anchor & core).sum() >= FEWEST_PASS_SAMPLES else anchor
        sigma_rad[:, b] = np.hypot(
            additive_rad, scatter_rad(time_s[bright], phase_rad[bright, b], additive_rad[bright])
        )
    phase_rad[piece < 0] = sigma_rad[piece < 0] = np.nan
    if not shaped and len(anchored_s := time_s[(piece == 0).all(1)]):
        peak_s = float(np.median(anchored_s))

    known = [receiver.instrumental_phase_rad for receiver in channels.receivers]
    instrumental_rad = np.array([phase.value if phase else 0.0 for phase in known]) * bool(source.single_output)
    pass_phase = PassPhase(
        time_s=time_s,
        lobe=lobe,
        core=core,
        gain=samples.gain[own.span],
        gain_measured=measured_gain(source, time_s),
        amplitude=np.where(good & (not source.phase_only), np.abs(signal), np.nan),
        phase_rad=phase_rad - instrumental_rad,
        sigma_rad=sigma_rad,
        piece=piece,
        peak_s=peak_s,
        half_power_s=half_power_s,
        offset_sigma_rad=np.array([phase.sigma if phase else np.pi for phase in known]),
        turns=(),
        spectrum=own.spectrum,
        crossing=one.crossing,
        noise=own.noise if heard else None,
        confusion=heard.confusion if heard and heard.confusion.any() else None,
        mirror_rad=-2 * instrumental_rad if source.single_output else None,
        shared_rad=heard.shared_rad if heard else None,
        contested=True if heard and heard.contested else None,
        in_family=True if heard and heard.in_family else None,
        poor_beam=True if heard and heard.poor_beam else None,
    )
    return count_turns(setup, _thinned(pass_phase))


def _curve_passes(emission: Emission) -> Iterator[PassPhase]:
    for time_s, spectrum, closest_s in curves_of(emission):
        ones, none, rows = np.ones(len(time_s)), np.zeros((len(time_s), 0)), np.searchsorted(emission.time_s, time_s)
        yield PassPhase(
            time_s=time_s,
            lobe=np.zeros(len(time_s), int),
            core=ones > 0,
            gain=ones,
            gain_measured=ones < 0,
            amplitude=none,
            phase_rad=none,
            sigma_rad=none,
            piece=none.astype(int),
            peak_s=closest_s,
            half_power_s=float(np.ptp(time_s)),
            offset_sigma_rad=np.zeros(0),
            turns=(),
            spectrum=spectrum,
            noise=none,
            glimpses=emission.visibility[rows] if emission.visibility.size else None,
        )


def extract_phases(source: SourceFit, channels: Channels) -> Phases:
    """Each pass's unwrapped phase and amplitude, with errors and the admitted turns."""
    passes, warnings = list[PassPhase](), []
    parts = [(source, channels, isolate(source, channels, one)) for one in source.passes]
    for one in source.emissions or ():
        heard = np.isfinite(one.spectrum.shift_hz)
        # A fringe cannot be followed across long silences, but the Doppler shift can.
        part = isolate_emission(source, channels, one) if one.visibility.size and heard.mean() > _SELDOM else None
        parts += [part] if part else []
        passes += _curve_passes(one) if not part and (heard.mean() <= _SELDOM or not one.visibility.size) else ()
    for own_source, own_channels, own in sorted(
        parts, key=lambda part: part[2].outline.main_lobe.start_s + part[2].outline.main_lobe.end_s
    ):
        if (phase := _extract(own_source, own_channels, own)) is not None:
            first_s, last_s = (-np.inf, np.inf) if source.own_span_s is None or own.spectrum else source.own_span_s
            passes += [phase] * bool(first_s < phase.peak_s - phase.half_power_s / 2 <= last_s)
        else:
            warnings.append(
                f"The signal from {own.outline.start_s:.0f} s to {own.outline.end_s:.0f} s has too "
                "little steady phase on some baseline to be followed as a pass. If it is one, mark it and its bad "
                "stretches in the sidecar."
            )
    return Phases(
        source.setup,
        source.phase_only,
        source.samples.step_s,
        channels.receivers,
        tuple(sorted(passes, key=lambda one: one.peak_s) if any(not one.turns for one in passes) else passes),
        tuple(warnings),
        tuple(sorted(source.disturbances or (), key=lambda one: one.start_s)) or None,
    )
