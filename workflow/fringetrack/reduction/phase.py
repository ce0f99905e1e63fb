"""Step 3 of the preprint: the satellite's phase, and every whole turn that it might hide."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats, Ints, Vectors
from fringetrack.numerics.series import polynomial_basis, robust_sigma, running_mean, running_median
from fringetrack.recording import Spectrum
from fringetrack.reduction.channels import Channels, Receiver
from fringetrack.reduction.passes import FEWEST_LOBE_SAMPLES, FEWEST_PASS_SAMPLES, Pass
from fringetrack.reduction.samples import filter_response
from fringetrack.reduction.source import SourceFit
from fringetrack.reduction.unwrapping import COHERENT, coherence, fringe_rate_rad_s, unwrap
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.setup import Setup

NO_LOBE = 99
# No satellite moves fast enough to be heard further than this fraction from its carrier.
DOPPLER_REACH = 4e-5
USABLE_SIGMA = 3.0
# Near a null the two dishes' patterns disagree, even in sign. These are fractions of the lobe's peak.
MAIN_LOBE_EDGE, SIDE_LOBE_EDGE = 0.02, 0.3
CORE_LEVEL = 0.1
SMALLEST_SIGMA_RAD = 1e-4
# A curve that stays this near the phase gives its rate well enough.
FOLLOWED_RAD = 0.2


@dataclass(frozen=True)
class PassPhase:
    """One pass. Two-dimensional arrays have shape (samples, baselines), and NaN where not usable.

    `phase_rad` is the geometric phase for n = 0, the fringe nearest the beam's axis at `peak_s`;
    the true one is 2πn more, for some n in that baseline's `turns`. That holds on `piece` 0 only:
    each other piece, such as a side lobe, has an unknown offset of its own.
    `core` marks the main lobe above a tenth of its peak. `offset_sigma_rad` is the instrumental
    phase's error, and π where it is unknown.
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

    def of(self, found: PassPhase) -> "Phases":
        """With the set-up at this pass's own frequency, where that was measured."""
        if found.spectrum is None:
            return self
        wavelength_m = LIGHT_M_S / found.spectrum.nominal_hz
        return replace(self, setup=replace(self.setup, emitter_wavelength_m=wavelength_m, carrier_sigma=DOPPLER_REACH))

    def pinned(self, found: PassPhase) -> bool:
        """Whether a beam or a calibrated phase ties the pass to a place on the sky."""
        return self.has_beam or bool(found.calibrated.any())

    @property
    def has_beam(self) -> bool:
        return self.setup.beam_fwhm_rad is not None


def field_radius_rad(setup: Setup) -> float:
    """How far from the beam's axis a pass can be at its peak: the first null, or the horizon."""
    return min(FIRST_NULL_PER_FWHM * setup.beam_fwhm_rad, np.pi / 2) if setup.beam_fwhm_rad else np.pi / 2


def field_axis_enu(setup: Setup, time_s: Floats) -> Vectors:
    return setup.beam_axis_enu(time_s) if setup.beam_fwhm_rad else np.tile([0.0, 0.0, 1.0], (len(time_s), 1))


def _undo_smearing(source: SourceFit, time_s: Floats, signal: Complexes, usable: Bools) -> Complexes:
    step_s = source.samples.step_s
    if source.phase_only or usable.sum() < FEWEST_PASS_SAMPLES:
        return signal
    log_amplitude = running_mean(np.interp(time_s, time_s[usable], np.log(np.abs(signal[usable]))), 2)
    growth_per_s = np.gradient(log_amplitude, time_s).clip(-0.5 / step_s, 0.5 / step_s)
    rate_rad_s = fringe_rate_rad_s(time_s, signal, usable, step_s).clip(-4 / step_s, 4 / step_s)
    return signal / filter_response(source.setup, source.samples, growth_per_s + 1j * rate_rad_s)


def _pieces(piece: Ints, lobe: Ints, weight: Floats) -> Ints:
    """Number the pieces afresh: none spans two lobes, short ones go, and the main lobe's best is 0."""
    numbered = np.full(len(piece), -1)
    kept = [
        members
        for part, order in np.unique(np.column_stack([piece, lobe])[piece >= 0], axis=0)
        if (members := (piece == part) & (lobe == order)).sum() >= FEWEST_LOBE_SAMPLES
    ]
    kept.sort(key=lambda members: (lobe[members][0] != 0, -weight[members].sum()))
    if kept and lobe[kept[0]][0] == 0:
        for number, members in enumerate(kept):
            numbered[members] = number
    return numbered


def _scatter_rad(time_s: Floats, phase_rad: Floats, additive_rad: Floats) -> float:
    """The part of the phase noise that does not shrink with the signal, such as scintillation."""
    degree = int(np.clip(np.ptp(phase_rad) ** 0.5 / 2 + 3, 3, max(len(time_s) // 4, 1)))
    basis = polynomial_basis(time_s, degree)
    residual = phase_rad - basis @ np.linalg.lstsq(basis, phase_rad, rcond=None)[0]
    variance = robust_sigma(residual) ** 2 * len(time_s) / max(len(time_s) - degree - 1, 1)
    # Residuals far smoother than noise are the curve's own misfit, as on an arc from horizon to horizon.
    smooth = variance > FOLLOWED_RAD**2 and robust_sigma(np.diff(residual)) ** 2 < variance / 10
    if smooth and len(time_s) >= 8 * FEWEST_PASS_SAMPLES:
        halves = (np.array_split(values, 2) for values in (time_s, phase_rad, additive_rad))
        return float(np.mean([_scatter_rad(*half) for half in zip(*halves, strict=True)]))
    return float(max(np.sqrt(max(variance - np.median(additive_rad) ** 2, variance / 4)), SMALLEST_SIGMA_RAD))


def _extract(source: SourceFit, channels: Channels, found: Pass) -> PassPhase | None:
    samples, setup = source.samples, source.setup
    span = slice(np.searchsorted(samples.time_s, found.start_s), np.searchsorted(samples.time_s, found.end_s, "right"))
    time_s, gain, good = samples.time_s[span], samples.gain[span], samples.good[span]
    if good.sum(0).min() < FEWEST_PASS_SAMPLES:
        return None
    signal, lobe = channels.satellite[span].copy(), np.full(len(time_s), NO_LOBE)
    for part in found.lobes:
        lobe[(time_s >= part.start_s) & (time_s <= part.end_s)] = part.order
    level = np.stack(
        [
            running_median(np.interp(time_s, time_s[ok], np.abs(s[ok])), 2)
            for s, ok in zip(signal.T, good.T, strict=True)
        ],
        1,
    )
    shaped = setup.beam_fwhm_rad is not None and not source.phase_only
    mean_level = np.exp(np.log(level + 1e-300).mean(1)) * (lobe == 0) if shaped else 1.0 * (lobe == 0)
    if not mean_level.any():
        return None
    core, top = mean_level >= CORE_LEVEL * mean_level.max(), mean_level >= mean_level.max() / 2
    peak_s = float(
        np.average(time_s[top], weights=np.gradient(time_s)[top] * (mean_level[top] - mean_level.max() / 2.01))
    )

    phase_rad, sigma_rad, piece = np.full(good.shape, np.nan), np.full(good.shape, np.nan), np.full(good.shape, -1)
    for b, receiver in enumerate(channels.receivers):
        additive = np.hypot(np.hypot(receiver.white_noise, receiver.zero_sigma) / gain, receiver.slow_noise)
        usable = good[:, b] & (lobe != NO_LOBE) & (signal[:, b] != 0)
        usable &= (level[:, b] > USABLE_SIGMA * additive) | (core & (level[:, b] > additive))
        if shaped:
            for part in found.lobes:
                inside = lobe == part.order
                edge = SIDE_LOBE_EDGE if part.order else MAIN_LOBE_EDGE
                peak = level[inside, b].max(initial=0)
                # A side lobe barely above the noise may be the calibrator's scintillation.
                real = part.order == 0 or peak > 2 * USABLE_SIGMA * additive[inside].min(initial=np.inf)
                usable[inside] &= (level[inside, b] >= edge * peak) & real
        else:
            usable &= coherence(time_s, signal[:, [b]], usable, samples.step_s)[:, 0] > COHERENT
        signal[:, b] = _undo_smearing(source, time_s, signal[:, b], usable)
        phase_rad[:, b], rough_piece = unwrap(time_s, signal[:, b], usable, samples.step_s)
        piece[:, b] = _pieces(rough_piece, lobe, mean_level)
        anchor = piece[:, b] == 0
        if not anchor.any():
            return None
        additive_rad = additive / (level[:, b] + 1e-300) * (piece[:, b] >= 0)
        bright = anchor & core if (anchor & core).sum() >= FEWEST_PASS_SAMPLES else anchor
        sigma_rad[:, b] = np.hypot(
            additive_rad, _scatter_rad(time_s[bright], phase_rad[bright, b], additive_rad[bright])
        )
    phase_rad[piece < 0] = sigma_rad[piece < 0] = np.nan
    anchored_s = time_s[(piece == 0).all(1)]
    if not shaped and len(anchored_s):
        peak_s = float(np.median(anchored_s))

    gain_measured = np.zeros(len(time_s), bool)
    for stretch in source.attenuation:
        gain_measured |= (time_s >= stretch.start_s) & (time_s <= stretch.end_s) & (not stretch.logged)
    offset_sigma_rad = [
        r.instrumental_phase_rad.sigma if r.instrumental_phase_rad else np.pi for r in channels.receivers
    ]
    return _count_turns(
        setup,
        PassPhase(
            time_s=time_s,
            lobe=lobe,
            core=core,
            gain=gain,
            gain_measured=gain_measured,
            amplitude=np.where(good & (not source.phase_only), np.abs(signal), np.nan),
            phase_rad=phase_rad,
            sigma_rad=sigma_rad,
            piece=piece,
            peak_s=peak_s,
            half_power_s=float(np.ptp(time_s[top]) + samples.step_s),
            offset_sigma_rad=np.array(offset_sigma_rad),
            turns=(),
        ),
    )


def _count_turns(setup: Setup, pass_phase: PassPhase) -> PassPhase:
    """Put n = 0 on the fringe nearest the beam's axis, and list the fringes that cross the main lobe."""
    axis_enu, radius_rad = field_axis_enu(setup, np.array([pass_phase.peak_s]))[0], field_radius_rad(setup)
    phase_rad, turns = pass_phase.phase_rad.copy(), []
    for b, (wave_vector, size) in enumerate(zip(setup.wave_vectors_rad, setup.phase_per_angle, strict=True)):
        at_peak_rad, on_axis_rad = pass_phase.local_fit(b)[0][0], wave_vector @ axis_enu
        shift_rad = 2 * np.pi * np.round((on_axis_rad - at_peak_rad) / (2 * np.pi))
        phase_rad[:, b] += shift_rad
        cone_rad = np.arccos(np.clip(on_axis_rad / size, -1, 1))
        reach_rad = size * np.cos(np.clip([cone_rad + radius_rad, cone_rad - radius_rad], 0, np.pi))
        low, high = (reach_rad - at_peak_rad - shift_rad) / (2 * np.pi)
        turns.append(np.arange(min(int(np.ceil(low)), 0), max(int(np.floor(high)), 0) + 1))
    return replace(pass_phase, phase_rad=phase_rad, turns=tuple(turns))


def extract_phases(source: SourceFit, channels: Channels) -> Phases:
    """Each pass's unwrapped phase and amplitude, with errors and the admitted turns."""
    passes, warnings = [], []
    for found in source.passes:
        if (phase := _extract(source, channels, found)) is not None:
            passes.append(phase)
        else:
            warnings.append(
                f"The signal from {found.start_s:.0f} s to {found.end_s:.0f} s has too little steady phase on some "
                "baseline to be followed as a pass. If it is one, mark it and its bad stretches in the sidecar."
            )
    return Phases(
        source.setup, source.phase_only, source.samples.step_s, channels.receivers, tuple(passes), tuple(warnings)
    )
