"""A pass's phases and amplitude as series with a noise model, ready for generalised least squares."""

from dataclasses import dataclass, replace

import numpy as np

from fringetrack._model.terms import HELD
from fringetrack._radio.spectrum import Spectrum
from fringetrack.arrays import Bools, Floats, Ints
from fringetrack.numerics.noise import correlation, fit_covariance, whitener
from fringetrack.numerics.series import _bridged, group_means, polynomial_basis, robust_sigma, running_median
from fringetrack.reduction._scene.crossing import PEAK_ERROR
from fringetrack.reduction._search.mixture import REMAINDER
from fringetrack.reduction.phase import PassPhase, Phases

MOST_POINTS = 120
# Five lobes need no more than this, and their phase bends little within a block.
_MOST_POINTS_IN_A_BEAM = 90
# Beyond this the lobes depend on details of the dish that the beam model does not have.
OUTERMOST_LOBE = 2
FREE_OFFSET_RAD = 100.0
# As shares of the carrier: the coarsest frequency that says anything, and a first guess at a crystal's wander.
_DOPPLER_RESOLUTION, _OSCILLATOR_WANDER = 2e-6, 3e-9
_ANY_PHASE_RAD = 100.0
# A gap that may be a real silence, and the time in which a small crystal settles.
_SILENCE_S, _WARMING_S = 5.0, 20.0
# Two dishes that are a little out of focus differ by this much in a side lobe.
_SIDE_LOBE_OFFSET_RAD = 0.4
# A first guess at how the scatter divides among white noise and three time scales; the data then decide.
PHASE_SHARES = np.array([0.3, 0.7, 0.5, 0.3])
AMPLITUDE_SHARES = np.array([0.3, 0.7, 0.7, 0.7])
# A first guess at the beam model's error, as a fraction of the on-axis voltage.
USUAL_BEAM_ERROR = 0.004
ROUGH_BEAM_ERROR = 0.05
BEAM_SHAPE = 4
# For an emitter that is not steady: the longest fade that is bridged, in half-power widths; the least amplitude
# that counts; and what the bridged curve's logarithm may still be wrong by, on each time scale.
_LONGEST_FADE, _UNSTEADY_FLOOR = 0.7, 0.04
_FADE_SIGMAS = np.array([0.05, 0.15, 0.3, 0.4])


@dataclass(frozen=True)
class Series:
    """Values at some of the pass's points, `index`, and what is known of their noise.

    `offsets` (n, k) are shifts of unknown size, each column scaled to its 1σ; a phase's first marks its main
    piece. The noise is `known`
    plus the `shapes` times their `variances`; `white` turns residuals into independent unit ones.
    """

    index: Ints
    values: Floats
    offsets: Floats
    known: Floats
    shapes: Floats
    typical_variances: Floats
    variances: Floats
    white: Floats

    def refitted(self, residuals: Floats, trend: Floats) -> "Series":
        """With the noise estimated from these residuals, allowing for what `trend` could have absorbed."""
        trend = np.column_stack([trend, self.offsets])
        noise, variances = fit_covariance(residuals, trend, self.known, self.shapes, self.typical_variances)
        return replace(self, variances=variances, white=whitener(noise + self.offsets @ self.offsets.T))

    def with_constant_known(self) -> "Series":
        """For a phase with no calibration, whose constant is to be a parameter and no longer noise."""
        root = np.linalg.inv(self.white)
        return replace(self, white=whitener(root @ root.T - _ANY_PHASE_RAD**2))

    @property
    def scatter(self) -> float:
        """The standard deviation of the noise that does not depend on the signal's strength."""
        return float(np.sqrt(self.variances[: len(PHASE_SHARES)].sum()))


@dataclass(frozen=True)
class Measurements:
    """`amplitude` holds ½ ln(A² + floor²) with A = 1 at the peak, which stays smooth through the nulls."""

    time_s: Floats
    phases: tuple[Series, ...]
    amplitude: Series | None
    amplitude_floor: float
    frequency: Series | None = None

    @property
    def every_series(self) -> list[Series]:
        return [*self.phases, *filter(None, [self.amplitude, self.frequency])]


def is_steady(pass_phase: PassPhase) -> bool:
    return pass_phase.crossing is None or pass_phase.crossing.emitter == "steady"


def _slow_noise(phases: Phases, pass_phase: PassPhase) -> Floats:
    """On each baseline: the background's flicker, as far as it has not been subtracted."""
    slow = np.array([receiver.slow_noise for receiver in phases.receivers])
    if pass_phase.noise is None:
        return slow
    # What is left is at least what the Wiener filter spares under the satellite.
    spared = 2 * REMAINDER * np.nanmax(pass_phase.amplitude, axis=0)
    return np.minimum(slow, np.maximum(np.median(pass_phase.noise[pass_phase.core], axis=0), spared))


def _series(index: Ints, values: Floats, offsets: Floats, known: Floats, shapes: Floats, typical: Floats) -> Series:
    noise = known + np.tensordot(typical, shapes, 1) + offsets @ offsets.T
    return Series(index, values, offsets, known, shapes, typical, typical, whitener(noise))


def _shapes(time_s: Floats, step_s: float, duration_s: float, share: Floats, beam: Floats) -> Floats:
    """White noise, scintillation and fading, all scaled by `share`; then an error in the beam's pattern."""
    shortest_s, longest_s = 2 * step_s, max(duration_s / 2, 4 * step_s)
    scales_s = (shortest_s, np.sqrt(shortest_s * longest_s), longest_s)
    steady = [np.eye(len(time_s)), *(correlation(time_s, scale_s) for scale_s in scales_s)]
    # A beam is smooth, so its error must not be able to pass for quick noise.
    pattern = np.exp(-0.5 * ((time_s[:, None] - time_s) / (longest_s / 1.5)) ** 2)
    return np.array([*(shape * np.outer(share, share) for shape in steady), pattern * np.outer(beam, beam)])


class _Points:
    """The pass's samples averaged in blocks, so that a long pass costs no more than a short one."""

    def __init__(self, pass_phase: PassPhase, step_s: float, rough_beam: bool, most: int) -> None:
        # A lobe too faint to have a phase is mostly the background's error, which would pass for the beam's.
        heard = np.isin(pass_phase.lobe, pass_phase.lobe[(pass_phase.piece >= 0).any(1)])
        near = pass_phase.time_s[
            pass_phase.core
            if rough_beam or not pass_phase.turns
            else heard & (np.abs(pass_phase.lobe) <= OUTERMOST_LOBE)
        ]
        self.beam_error = ROUGH_BEAM_ERROR if rough_beam else USUAL_BEAM_ERROR
        self.span = slice(
            np.searchsorted(pass_phase.time_s, near[0]), np.searchsorted(pass_phase.time_s, near[-1], "right")
        )
        self.sample_time_s = pass_phase.time_s[self.span]
        # A curve's points are uneven in time.
        count = len(self.sample_time_s) if pass_phase.turns else 2 * np.ptp(self.sample_time_s) / step_s
        self.size = int(np.ceil(count / most))
        # Counted from the core, so that a sample more or less at a faint end does not move every block.
        self.block = np.floor(
            np.rint((self.sample_time_s - pass_phase.time_s[pass_phase.core][0]) / step_s) / self.size
        )
        self.time_s, self.step_s = group_means(self.block, self.sample_time_s), step_s * self.size

    def mean(self, values: Floats, usable: Bools) -> tuple[Ints, Floats]:
        """The blocks that are at least half usable, and the mean in each with its holes filled."""
        values, usable = values[self.span], usable[self.span]
        if not usable.any():
            return np.zeros(0, int), np.zeros(0)
        first, last = np.flatnonzero(usable)[[0, -1]]
        beyond = np.ones(len(usable))
        beyond[first : last + 1] = 0
        index = np.flatnonzero((group_means(self.block, 1.0 * usable) >= 0.5) & (group_means(self.block, beyond) == 0))
        filled = np.interp(self.sample_time_s, self.sample_time_s[usable], values[usable])
        return index, group_means(self.block, filled)[index]


def _phase_series(phases: Phases, pass_phase: PassPhase, points: _Points, b: int, duration_s: float) -> Series:
    pieces = [
        points.mean(pass_phase.phase_rad[:, b], pass_phase.piece[:, b] == k)
        for k in range(pass_phase.piece[:, b].max() + 1)
    ]
    index, values = (np.concatenate(part) for part in zip(*pieces, strict=True))
    piece = np.repeat(np.arange(len(pieces)), [len(part[0]) for part in pieces])
    index, order = np.unique(index, return_index=True)
    values, piece, time_s = values[order], piece[order], points.time_s[index]
    # A fringe that was followed through the nulls has kept its count of turns.
    apart_rad = FREE_OFFSET_RAD if pass_phase.noise is None else _SIDE_LOBE_OFFSET_RAD
    own = (piece[:, None] == np.arange(len(pieces))) * np.r_[HELD, [apart_rad] * (len(pieces) - 1)]
    offsets = np.column_stack(
        [own, np.full(len(piece), pass_phase.offset_sigma_rad[b] if pass_phase.calibrated[b] else _ANY_PHASE_RAD)]
    )
    if pass_phase.shared_rad is not None:
        shared = (np.interp(time_s, pass_phase.time_s, mode) for mode in pass_phase.shared_rad[:, b].T)
        offsets = np.column_stack([offsets, *shared])

    usable, receiver = pass_phase.piece[:, b] >= 0, phases.receivers[b]
    known, beam, extra = np.zeros((len(index),) * 2), np.zeros(len(index)), []
    if not phases.phase_only:
        level = np.interp(
            time_s,
            pass_phase.time_s[usable],
            running_median(pass_phase.amplitude[usable, b], 2 * is_steady(pass_phase)),
        )
        recorded = level * np.interp(time_s, pass_phase.time_s[usable], pass_phase.gain[usable])
        # A steady error beside a turning signal shows as a ripple at the fringe rate.
        ripple = np.cos(values[:, None] - values)
        slow = (
            correlation(time_s, receiver.slow_noise_scale_s + points.step_s) * _slow_noise(phases, pass_phase)[b] ** 2
        )
        known = ripple * slow / np.outer(level, level) + np.diag((receiver.white_noise / recorded) ** 2 / points.size)
        if pass_phase.confusion is not None:
            others = np.interp(time_s, pass_phase.time_s, pass_phase.confusion[:, b]) / level
            extra.append(np.outer(others, others) * correlation(time_s, 2 * points.step_s))
        extra.append(ripple * receiver.zero_sigma**2 / np.outer(recorded, recorded))
        beam = np.sqrt(level.max() / level) * phases.has_beam
    scatter_rad = np.nanmin(pass_phase.sigma_rad[:, b])
    shapes = _shapes(time_s, points.step_s, duration_s, np.ones(len(index)), beam)
    # A side lobe that is really something else must be able to fail alone.
    lobe = np.rint(np.interp(time_s, pass_phase.time_s[usable], pass_phase.lobe[usable]))
    extra += [shapes[3] * np.outer(lobe == k, lobe == k) * (scatter_rad / 2) ** 2 for k in np.unique(lobe[lobe != 0])]
    typical = np.r_[PHASE_SHARES * scatter_rad, points.beam_error, np.ones(len(extra))] ** 2
    return _series(index, values, offsets, known, np.array([*shapes, *extra]), typical)


def mean_amplitude(found: PassPhase) -> tuple[Floats, Floats]:
    """The baselines' geometric mean with 1 at its peak, as they share the fading, and each one's scale to it."""
    logarithm = np.log(found.amplitude + 1e-300)
    mean = logarithm.mean(1)
    usable = np.isfinite(mean) & found.core
    peak = running_median(mean[usable], 2).max()
    return np.exp(mean - peak), np.exp(-peak - np.median((logarithm - mean[:, None])[usable], axis=0))


def _peak_series(pass_phase: PassPhase, points: _Points, unfaded_s: Floats) -> tuple[Series, float]:
    """Of an emitter that comes and goes, only the peaks trace the beam."""
    amplitude, scale = mean_amplitude(pass_phase)
    known = np.isfinite(amplitude)
    index, first = np.unique(np.abs(points.time_s - unfaded_s[:, None]).argmin(1), return_index=True)
    level = np.interp(unfaded_s[first], pass_phase.time_s[known], amplitude[known])
    level, noise = level / level.max(), 0.0 if pass_phase.noise is None else np.median(scale * pass_phase.noise)
    slope = level / (level**2 + _UNSTEADY_FLOOR**2)
    shapes = _shapes(points.time_s[index], points.step_s, np.ptp(unfaded_s), level * slope, 2 * np.sqrt(level) * slope)
    typical = np.r_[AMPLITUDE_SHARES * PEAK_ERROR, points.beam_error] ** 2
    values, errors = np.log(np.hypot(level, _UNSTEADY_FLOOR)), np.diag((noise * slope) ** 2 + (PEAK_ERROR / 2) ** 2)
    return _series(index, values, np.zeros((len(index), 0)), errors, shapes, typical), _UNSTEADY_FLOOR


def _amplitude_series(
    phases: Phases, pass_phase: PassPhase, points: _Points, least_floor: float
) -> tuple[Series, float]:
    if pass_phase.crossing and pass_phase.crossing.unfaded_s is not None:
        return _peak_series(pass_phase, points, pass_phase.crossing.unfaded_s)
    amplitude, scale = mean_amplitude(pass_phase)
    white, zero = (np.mean(scale * [getattr(r, n) for r in phases.receivers]) for n in ("white_noise", "zero_sigma"))
    slow, steady = np.mean(scale * _slow_noise(phases, pass_phase)), is_steady(pass_phase)
    if not steady:
        # Fades and silences say nothing of the beam, so they are bridged, and no null is believed.
        known = np.isfinite(amplitude)
        filled = np.interp(pass_phase.time_s, pass_phase.time_s[known], amplitude[known])
        bridged = _bridged(filled, int(pass_phase.half_power_s / phases.step_s * _LONGEST_FADE))
        amplitude, least_floor = np.where(known, bridged, np.nan), max(least_floor, _UNSTEADY_FLOOR)
    noise_power = white**2 + slow**2
    # Amplitudes whose voltage is within ten times the beam model's error count linearly, not by their logarithm.
    floor = float(max(3 * np.sqrt(noise_power), (10 * points.beam_error) ** 2, least_floor))
    logarithm = 0.5 * np.log(amplitude**2 - 2 * noise_power + floor**2)
    index, values = points.mean(logarithm, np.isfinite(amplitude))
    time_s, usable = points.time_s[index], np.isfinite(amplitude)
    gain = np.interp(time_s, pass_phase.time_s[usable], pass_phase.gain[usable])
    level = np.sqrt(np.maximum(np.exp(2 * running_median(values, 1)) - floor**2, 0) + noise_power)
    slope = level / (level**2 + floor**2)
    known = np.diag((white * slope / gain) ** 2 / points.size)
    # The background beats against the satellite's fringe, so its noise can show on any time scale.
    beating = np.hypot(slow, zero / gain * (gain < gain.max())) * slope
    slow_s = np.mean([receiver.slow_noise_scale_s for receiver in phases.receivers]) + points.step_s
    beats = [np.outer(beating, beating) * correlation(time_s, scale_s) / 2 for scale_s in (points.step_s, slow_s)]

    core = np.interp(time_s, pass_phase.time_s, 1.0 * pass_phase.core) > 0.5
    basis = polynomial_basis(time_s[core], min(4, core.sum() // 3)) if core.sum() > 3 else np.zeros((core.sum(), 0))
    scatter = robust_sigma(values[core] - basis @ np.linalg.lstsq(basis, values[core], rcond=None)[0])
    if pass_phase.confusion is not None:
        others = np.interp(time_s, pass_phase.time_s, (scale * pass_phase.confusion).mean(1)) * slope
        beats.append(np.outer(others, others) * correlation(time_s, 2 * points.step_s))
    shares = AMPLITUDE_SHARES * max(scatter, 0.01) if steady else _FADE_SIGMAS
    typical = np.r_[shares, points.beam_error, np.ones(len(beats))] ** 2
    shapes = _shapes(time_s, points.step_s, pass_phase.half_power_s, level * slope, 2 * np.sqrt(level) * slope)
    # Attenuation that had to be measured may be a few decibels out.
    offsets = np.interp(time_s, pass_phase.time_s[usable], 1.0 * pass_phase.gain_measured[usable])[:, None]
    return _series(index, values, offsets, known, np.array([*shapes, *beats]), typical), floor


def _frequency_series(spectrum: Spectrum, points: _Points, duration_s: float, alone: bool) -> Series | None:
    """None where the channels are too coarse to show a Doppler shift, unless that is `alone` in the pass."""
    known = np.isfinite(spectrum.shift_hz) & ((spectrum.sigma_hz < _DOPPLER_RESOLUTION * spectrum.nominal_hz) | alone)
    weights = np.where(known, spectrum.sigma_hz**-2.0, 0)[points.span]
    total = np.bincount(np.unique(points.block, return_inverse=True)[1], weights)
    if len(index := np.flatnonzero(total)) < 2 * len(PHASE_SHARES) and not alone:
        return None
    # A block's mean belongs to the moment of its weight, and is moved along the curve to the block's own.
    mean_hz, mean_s = (
        group_means(points.block, part, weights)[index]
        for part in (np.nan_to_num(spectrum.shift_hz)[points.span], points.sample_time_s)
    )
    time_s = points.time_s[index]
    values = mean_hz + running_median(np.gradient(mean_hz, mean_s), 2 * (not alone)) * (time_s - mean_s)
    shapes = np.array(
        [np.diag(1 / total[index]), *_shapes(time_s, points.step_s, duration_s, np.ones(len(index)), 0 * time_s)[1:4]]
    )
    typical = np.r_[1.0, np.full(3, _OSCILLATOR_WANDER * spectrum.nominal_hz)] ** 2
    if alone:
        # A transmitter that is switched on starts off its carrier, and settles as it warms.
        burst = np.cumsum(np.r_[0, np.diff(time_s) > max(_SILENCE_S, 3 * points.step_s)])
        same = burst[:, None] == burst
        warming = np.exp((time_s[same.argmax(1)] - time_s) / _WARMING_S)
        shapes = np.array([*shapes, np.outer(warming, warming) * same, same])
        typical = np.r_[typical, 9 * typical[-1], typical[-1]]
    return _series(index, values, np.zeros((len(index), 0)), np.diag(0.1 / total[index]), shapes, typical)


def measure(
    phases: Phases, found: PassPhase, rough_beam: bool = False, least_floor: float = 0.0, brief: bool = False
) -> Measurements:
    """A rough beam is trusted only in its core. Amplitude is left out where there is no beam for it to trace.

    `brief` gives fewer points, for a search that makes hundreds of fits.
    """
    shaped = phases.has_beam and not phases.phase_only
    points = _Points(found, phases.step_s, rough_beam, _MOST_POINTS_IN_A_BEAM if shaped and brief else MOST_POINTS)
    duration_s = found.half_power_s if shaped else found.half_power_s / 4
    series = tuple(_phase_series(phases, found, points, b, duration_s) for b in range(len(phases.receivers)))
    frequency = _frequency_series(found.spectrum, points, duration_s, not found.turns) if found.spectrum else None
    if not (shaped and np.isfinite(found.amplitude[found.core]).all(1).sum() > 4):
        return Measurements(points.time_s, series, None, 0.0, frequency)
    return Measurements(points.time_s, series, *_amplitude_series(phases, found, points, least_floor), frequency)
