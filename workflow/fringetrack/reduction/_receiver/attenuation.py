"""Attenuation that nobody logged, and what a switch reveals about the zero levels."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import running_median
from fringetrack.reduction._receiver.samples import Samples, flag_switches

# The smallest sudden change that is taken for a switch: 4 dB, more than scintillation makes in two samples.
SMALLEST_STEP = np.log(2.5)
# An operator switches only for a signal well above the usual level and near the top of the pass.
ABOVE_QUIET = np.log(3.0)
ABOVE_NOISE = np.log(5.0)
BELOW_PEAK = np.log(10.0)
EDGE_SAMPLES = 4


@dataclass(frozen=True)
class AttenuatedStretch:
    start_s: float
    end_s: float
    attenuation_db: float
    logged: bool


@dataclass(frozen=True)
class EdgeFit:
    """`zero_offset` is what the assumed zero levels lack; `zero_sigma` is its rough error."""

    gain: float
    zero_offset: complex
    zero_sigma: float


def _sudden_drops(log_level: Floats) -> Floats:
    """For each sample, by how much more the level falls just after it than it was falling before."""
    windows = sliding_window_view(np.pad(log_level, (4, 4), mode="edge"), 9)
    before, after = windows[:, :5], windows[:, 6:]
    falling = np.maximum(before[:, 2] - before[:, 4], 0)
    # An impulse drops too, but it arrived in a single step, where a beam's skirt climbs over several.
    climbs = np.sort(np.diff(before, axis=1), axis=1)
    impulse = (climbs[:, -1] > SMALLEST_STEP / 2) & (climbs[:, -2:].sum(1) > 0.85 * climbs.clip(0).sum(1))
    drops = np.median(before[:, 2:], axis=1).clip(max=before[:, 4]) - np.median(after, axis=1) - falling
    return np.where(impulse & (np.abs(before.min(1) - np.median(after, axis=1)) < SMALLEST_STEP / 2), 0, drops)


def _is_skirt(log_level: Floats, steady: Floats, log_top: float, log_noise: float) -> bool:
    """Whether these samples, counted outwards from a sudden change, fall away as a main lobe does.

    Noise, impulses and a beam's nulls change suddenly too. But the first two do not last, and a null has a
    higher lobe beside it.
    """
    lasts = np.median(log_level[: EDGE_SAMPLES + 1]) > log_noise + ABOVE_NOISE
    return bool(lasts and steady.max() < log_top + SMALLEST_STEP / 2)


def _overshadows(stretch: tuple[int, int], other: tuple[int, int]) -> bool:
    length = stretch[1] - stretch[0]
    return length > 2 * (other[1] - other[0]) and max(other[0] - stretch[1], stretch[0] - other[1]) < length


def find_unlogged(time_s: Floats, signal: Complexes, good: Bools, longest_s: float) -> list[tuple[int, int]]:
    """(first, one past the last) sample of each stretch between a sudden drop and a sudden rise.

    `signal` (samples, baselines) is without its zero levels.
    """
    index, good_s = np.flatnonzero(good), time_s[good]
    if len(index) < 4 * EDGE_SAMPLES:
        return []
    level = np.log(np.linalg.norm(signal[index], axis=1) + 1e-300)
    steady = running_median(level, 3)
    above_quiet = level - np.percentile(steady, 25)
    noise = np.log(np.percentile(np.linalg.norm(np.diff(signal[index], axis=0), axis=1), 25) + 1e-300)
    drops, rises = _sudden_drops(level), _sudden_drops(level[::-1])[::-1]
    found: list[tuple[int, int]] = []
    rise_at = np.flatnonzero((above_quiet > -SMALLEST_STEP / 2) & (rises > SMALLEST_STEP))
    resume = 0
    for before in np.flatnonzero((above_quiet > ABOVE_QUIET) & (drops > SMALLEST_STEP)):
        later = rise_at[rise_at > before + EDGE_SAMPLES + 1]
        later = later[good_s[later] - good_s[before] <= longest_s]
        if before < resume or not len(later):
            continue
        # The first strong rise. Failing one, an operator who was slow switched back to the quiet level.
        after = later[np.argmax(above_quiet[later] > ABOVE_QUIET)]
        around = slice(*np.searchsorted(good_s, good_s[[before, after]] + np.array([-0.5, 0.5]) * longest_s))
        if level[before] < steady[around].max() - BELOW_PEAK:
            continue
        reach = after - before + 2 * EDGE_SAMPLES
        outwards = slice(before, before - reach if before >= reach else None, -1), slice(after, after + reach)
        top = max(level[side][:2].max() for side in outwards)
        if not all(_is_skirt(level[side], steady[side], top, noise) for side in outwards):
            continue
        # The switch falls within the steepest of the next few steps.
        first = before + 1 + int(np.diff(level[before : before + 4]).argmin())
        last = after - 3 + int(np.diff(level[after - 3 : after + 1]).argmax())
        found.append((int(index[first]), int(index[last]) + 1))
        resume = after
    # Nulls beside an attenuated main lobe can pass the tests above, because the lobe is hidden.
    return [one for one in found if not any(_overshadows(other, one) for other in found)]


def fit_edges(
    time_s: Floats, signal: Complexes, good: Bools, stretch: tuple[int, int], gain: float | None
) -> EdgeFit | None:
    """Carry one baseline's signal across both switches, and compare it with what is seen inside.

    Inside, `signal = zero_offset + gain · outside`. `gain` is solved for when None.
    """
    first, stop = stretch
    predicted, seen = [], []
    inner = first + np.flatnonzero(good[first:stop])
    for outside, inside in (
        (np.arange(first - 1 - EDGE_SAMPLES, first - 1), inner[:2]),
        (np.arange(stop + 1, stop + 1 + EDGE_SAMPLES), inner[-2:]),
    ):
        if outside[0] < 0 or outside[-1] >= len(good) or not good[outside].all() or not signal[outside].all():
            continue
        inside = inside[np.abs(time_s[inside] - time_s[outside].mean()) < 2.5 * np.ptp(time_s[outside])]
        logarithm = np.log(np.abs(signal[outside])) + 1j * np.unwrap(np.angle(signal[outside]))
        centre_s = time_s[outside].mean()
        slope, middle = np.polyfit(time_s[outside] - centre_s, logarithm, 1)
        # The main lobe bends over to a peak halfway between the switches.
        bend = -abs(slope.real) / abs(time_s[first] + time_s[stop - 1] - 2 * centre_s)
        ahead_s = time_s[inside] - centre_s
        predicted.append(np.exp(middle + slope * ahead_s + bend * (ahead_s**2 - time_s[outside].var())))
        seen.append(signal[inside])
    if sum(map(len, seen)) < 2:
        return None
    carried, values = np.concatenate(predicted), np.concatenate(seen)
    if gain is None:
        centred = carried - carried.mean()
        # The slight pull towards the plain ratio decides where the fringe stands still.
        pull = 0.02 * np.vdot(carried, carried).real
        ratio = np.abs(values).sum() / np.abs(carried).sum()
        gain = float((np.vdot(centred, values).real + pull * ratio) / (np.vdot(centred, centred).real + pull))
        gain = gain if gain > 0 else float(ratio)
    return EdgeFit(gain, complex(np.mean(values - gain * carried)), 0.3 * gain * float(np.abs(carried).mean()))


def _is_a_fade(signal: Complexes, calibrator: Complexes, first: int, stop: int) -> bool:
    """An attenuator cuts into a rising signal, dims the calibrator too, and leaves the pass's hump. Fades do not."""
    level, inner = np.linalg.norm(signal, axis=1), slice(first + 1, stop - 1)
    if stop - first < 2 * EDGE_SAMPLES:
        return True
    before = level[max(first - 1 - EDGE_SAMPLES, 0) : first - 1]
    falling = len(before) > 1 and before[-1] < 0.75 * before.max()
    # Before the switch there are only side lobes, which are lower.
    earlier = level[max(2 * first - stop - 4 * EDGE_SAMPLES, 0) : max(first - 1, 1)][::-1]
    humped = np.any((earlier > 0.8 * earlier[:2].max()) & (np.minimum.accumulate(earlier) < 0.25 * earlier[:2].max()))
    calibrator_alone = np.median(np.linalg.norm(signal - calibrator, axis=1)[inner]) < 0.5 * np.median(level[inner])
    middle = level[first + (stop - first) // 3 : stop - (stop - first) // 3]
    return bool(falling or humped or calibrator_alone or middle.min() < 0.5 * level[[first + 1, stop - 2]].min())


def undo_unlogged(samples: Samples, zero: Complexes, calibrator: Complexes, pass_s: float) -> tuple[Samples, Bools]:
    signal = (samples.visibility - zero) / samples.gain[:, None]
    unlogged, gain = np.zeros(len(samples.time_s), bool), samples.gain.copy()
    for first, stop in find_unlogged(samples.time_s, signal, np.asarray(samples.good.all(1)), 2 * pass_s):
        if np.ptp(samples.gain[max(first - 2, 0) : stop + 2]) > 0 or _is_a_fade(signal, calibrator, first, stop):
            continue
        good = samples.good.copy()
        good[[first, stop - 1]] = False
        fits = [fit_edges(samples.time_s, signal[:, b], good[:, b], (first, stop), None) for b in range(good.shape[1])]
        gains = [fit.gain for fit in fits if fit]
        inner = (
            np.abs(signal[[first + 1, stop - 2]]).sum()
            / np.abs(signal[[first - 2, min(stop + 1, len(gain) - 1)]]).sum()
        )
        if (measured := np.mean(gains) if gains else inner) < np.exp(-SMALLEST_STEP):
            gain[first:stop] *= measured
            unlogged[first:stop] = True
    return replace(samples, gain=gain, flags=flag_switches(samples.flags, gain)), unlogged


def attenuated_stretches(samples: Samples, unlogged: Bools) -> tuple[AttenuatedStretch, ...]:
    edges = np.r_[0, np.flatnonzero(np.diff(samples.gain)) + 1, len(samples.gain)]
    return tuple(
        AttenuatedStretch(samples.time_s[a], samples.time_s[b - 1], -10 * np.log10(samples.gain[a]), not unlogged[a])
        for a, b in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        if samples.gain[a] != 1
    )
