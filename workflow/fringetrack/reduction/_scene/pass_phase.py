"""One pass's phase and amplitude from the corrected signal: isolate it, choose its samples, unwrap, and count turns."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import _bridged, polynomial_basis, robust_sigma, running_mean, running_median
from fringetrack.reduction._receiver.samples import filter_response
from fringetrack.reduction._scene.crossing import crossing_gain
from fringetrack.reduction._scene.passes import FEWEST_LOBE_SAMPLES, FEWEST_PASS_SAMPLES, Pass
from fringetrack.reduction._scene.unwrapping import COHERENT, coherence, fringe_rate_rad_s, unwrap
from fringetrack.reduction.source import SourceFit
from fringetrack.sky.frames import wrap_rad

NO_LOBE = 99
USABLE_SIGMA, SKIRT_SIGMA = 3.0, 2.0
# Near a null the two dishes' patterns disagree, even in sign. These are fractions of the lobe's peak.
MAIN_LOBE_EDGE, SIDE_LOBE_EDGE = 0.02, 0.3
CORE_LEVEL = 0.1
SMALLEST_SIGMA_RAD = 1e-4
# A curve that stays this near the phase gives its rate well enough.
FOLLOWED_RAD = 0.2


def levels(time_s: Floats, signal: Complexes, good: Bools, steady: bool) -> Floats:
    """Each sample's amplitude without its noise. An unsteady emitter's changes must not be smoothed away."""
    filled = np.stack([np.interp(time_s, time_s[ok], np.abs(s[ok])) for s, ok in zip(signal.T, good.T, strict=True)], 1)
    return np.stack([running_median(column, 2 if steady else 1) for column in filled.T], 1)


def beam_shape(level: Floats, main: Bools, steady: bool) -> Floats:
    """The amplitude over the main lobe, with fades and silences bridged, and zero elsewhere."""
    shape = np.exp(np.log(level + 1e-300).mean(1))
    return main * (shape if steady else gaussian_filter1d(_bridged(shape, main.sum() // 3), 1.0))


def usable_samples(
    one: Pass, time_s: Floats, lobe: Ints, core: Bools, level: Floats, noise: Floats, shaped: bool
) -> Bools:
    """Of one baseline."""
    steady = one.crossing is None or one.crossing.emitter == "steady"
    usable = (lobe != NO_LOBE) & ((level > USABLE_SIGMA * noise) | (core & (level > (1 if steady else 2) * noise)))
    for part in one.lobes if shaped else ():
        inside = lobe == part.order
        peak = level[inside].max(initial=0)
        # A side lobe barely above the noise may be the calibrator's scintillation.
        real = part.order == 0 or peak > 2 * USABLE_SIGMA * noise[inside].min(initial=np.inf)
        usable[inside] &= (level[inside] >= (SIDE_LOBE_EDGE if part.order else MAIN_LOBE_EDGE) * peak) & real
    if steady and one.crossing:
        # A faint pass's skirts are chosen by the beam's shape: chosen by their size, they would be the noise's peaks.
        closest_s, miss, speed_per_s = one.crossing.best
        gain = crossing_gain(speed_per_s * (time_s - closest_s), miss) / crossing_gain(0.0, miss)
        usable &= (
            (gain * np.quantile(level[core], 0.9) > SKIRT_SIGMA * noise)
            | (gain > 0.5)
            | (level > 2 * USABLE_SIGMA * noise)
        )
    if not steady:
        # A sample that holds a switch of the key belongs to an unknown part of its own interval.
        around = np.maximum(np.r_[level[1:], 0], np.r_[0, level[:-1]])
        usable &= level > 0.5 * around
    return usable


def unwrapped(
    source: SourceFit, time_s: Floats, signal: Complexes, usable: Bools, guide_rad: Floats | None, shaped: bool
) -> tuple[Complexes, Floats, Ints]:
    """One baseline's signal without the smearing of its averaging, its phase, and each sample's unbroken piece."""
    step_s = source.samples.step_s
    if guide_rad is None and not shaped:
        usable = usable & (coherence(time_s, signal[:, None], usable, step_s)[:, 0] > COHERENT)
    if not source.phase_only and usable.sum() >= FEWEST_PASS_SAMPLES:
        log_amplitude = running_mean(np.interp(time_s, time_s[usable], np.log(np.abs(signal[usable]))), 2)
        growth_per_s = np.gradient(log_amplitude, time_s).clip(-0.5 / step_s, 0.5 / step_s)
        rate_rad_s = (
            fringe_rate_rad_s(time_s, signal, usable, step_s) if guide_rad is None else np.gradient(guide_rad, time_s)
        )
        exponent_per_s = growth_per_s + 1j * rate_rad_s.clip(-4 / step_s, 4 / step_s)
        signal = signal / filter_response(source.setup, source.samples, exponent_per_s)
    if guide_rad is None:
        return signal, *unwrap(time_s, signal, usable, step_s)
    guide_rad = guide_rad + np.angle(np.sum((signal * np.exp(-1j * guide_rad))[usable]))
    away_rad = wrap_rad(np.angle(signal) - guide_rad)
    return signal, guide_rad + away_rad, np.where(usable & (np.abs(away_rad) < 0.75 * np.pi), 0, -1)


def follows(away_rad: Floats, usable: Bools, lobe: Ints) -> Bools:
    """The usable samples, less the side lobes whose phase wanders from the fringe, being something else's."""
    wanders = (k for k in np.unique(lobe[usable]) if abs(np.exp(1j * away_rad[usable & (lobe == k)]).mean()) < COHERENT)
    return usable & ~np.isin(lobe, [k for k in wanders if k])


def numbered_pieces(piece: Ints, lobe: Ints, weight: Floats) -> Ints:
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


def scatter_rad(time_s: Floats, phase_rad: Floats, additive_rad: Floats) -> float:
    """The part of the phase noise that does not shrink with the signal, such as scintillation."""
    degree = int(np.clip(np.ptp(phase_rad) ** 0.5 / 2 + 3, 3, max(len(time_s) // 4, 1)))
    basis = polynomial_basis(time_s, degree)
    residual = phase_rad - basis @ np.linalg.lstsq(basis, phase_rad, rcond=None)[0]
    variance = robust_sigma(residual) ** 2 * len(time_s) / max(len(time_s) - degree - 1, 1)
    # Residuals far smoother than noise are the curve's own misfit, as on an arc from horizon to horizon.
    smooth = variance > FOLLOWED_RAD**2 and robust_sigma(np.diff(residual)) ** 2 < variance / 10
    if smooth and len(time_s) >= 8 * FEWEST_PASS_SAMPLES:
        halves = (np.array_split(values, 2) for values in (time_s, phase_rad, additive_rad))
        return float(np.mean([scatter_rad(*half) for half in zip(*halves, strict=True)]))
    return float(max(np.sqrt(max(variance - np.median(additive_rad) ** 2, variance / 4)), SMALLEST_SIGMA_RAD))
