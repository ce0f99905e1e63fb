"""Released finders that the scene has replaced. They work as they did, and take no new features."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import running_median, runs
from fringetrack.reduction._receiver.attenuation import ABOVE_QUIET, BELOW_PEAK, SMALLEST_STEP
from fringetrack.reduction._scene.passes import (
    FEWEST_LOBE_SAMPLES,
    FEWEST_PASS_SAMPLES,
    VISIBLE_SIGMA,
    Excess,
    Pass,
    _pass_from,
)
from fringetrack.reduction._scene.unwrapping import COHERENT, coherence
from fringetrack.sky.setup import Setup

# Of reduction.passes

# Two humps are separate lobes when the level between them falls by this factor.
NULL_DEPTH = 2.0


# An evenly lit dish's first side lobe is 1.8% of its peak, and 25% of what a pass near the null sees.
STRONGEST_SIDE_LOBE = 0.25


USUAL_SIDE_LOBE = 0.03


LOBE_SPACING_FWHM = 1.6


def _nulls(level: Floats) -> list[int]:
    """The lowest point of each dip that is deep on both sides."""
    nulls, peak, low, lowest = [], 0.0, np.inf, -1
    for k, value in enumerate(level.tolist()):
        if lowest >= 0 and value > NULL_DEPTH * low:
            nulls.append(lowest)
            peak, low, lowest = value, np.inf, -1
        peak = max(peak, value)
        if value < min(low, peak / NULL_DEPTH):
            low, lowest = value, k
    return nulls


def _humps(level: Floats, with_nulls: bool) -> list[slice]:
    humps = []
    for first, stop in runs(level > VISIBLE_SIGMA):
        edges = [0, *(_nulls(level[first:stop]) if with_nulls else ()), stop - first]
        humps += [slice(first + a, first + b) for a, b in pairwise(edges) if b - a >= FEWEST_LOBE_SAMPLES]
    return humps


def _side_lobes(excess: Excess, humps: list[slice], main: int, side: int, taken: Bools, setup: Setup) -> list[int]:
    """Neighbouring humps on one side that are weak and carry on the main lobe's fringe."""
    assert setup.beam_fwhm_rad is not None
    width_s, peak = excess.half_power_s(humps[main]), excess.level[humps[main]].max()
    # From one lobe to the next, the rate changes by up to three times the angle travelled.
    turned_rad = LOBE_SPACING_FWHM * setup.beam_fwhm_rad
    tolerance_rad = 3 * turned_rad * setup.phase_per_angle * setup.beam_fwhm_rad / width_s * excess.step_s
    chain, k = [main], main
    while 0 <= (k := k + side) < len(humps) and not taken[k]:
        near, far = humps[chain[-1]], humps[k]
        earlier, later = (near, far)[::side]
        if excess.time_s[later.start] - excess.time_s[earlier.stop - 1] > (0.75 if len(chain) == 1 else 1.5) * width_s:
            break
        if np.ptp(excess.time_s[far]) < width_s / 4:
            continue  # a ripple in a null, too short for a lobe
        middle = (near.start + near.stop) // 2
        facing = slice(middle, near.stop) if side > 0 else slice(near.start, middle + 1)
        change = (excess.fringe_rate_rad_s(far) - excess.fringe_rate_rad_s(facing)) * excess.step_s
        too_strong = excess.level[far].max() > min(STRONGEST_SIDE_LOBE * peak, NULL_DEPTH * excess.level[near].max())
        if too_strong or np.any(np.abs(np.angle(np.exp(1j * change))) > tolerance_rad):
            break
        chain.append(k)
    return chain[1:]


def find_passes(excess: Excess, setup: Setup, threshold_sigma: float) -> list[Pass]:
    """The strongest hump is a main lobe and claims its side lobes; then the strongest that is left."""
    humps = _humps(excess.level, with_nulls=setup.beam_fwhm_rad is not None)
    peaks = np.array([excess.level[span].max() for span in humps])
    starts_s = excess.time_s[[span.start for span in humps]]
    taken, passes = np.zeros(len(humps), bool), []
    for main in np.argsort(-peaks, kind="stable"):
        span = humps[main]
        if peaks[main] < threshold_sigma:
            break
        if taken[main] or excess.good[span].sum() < FEWEST_PASS_SAMPLES:
            continue
        steady = coherence(excess.time_s[span], excess.residual[span], excess.good[span], excess.step_s)
        if np.average(steady.max(1), weights=excess.level[span]) < COHERENT:
            continue  # a burst of noise
        lobes = {0: span}
        taken[main] = True
        if setup.beam_fwhm_rad:
            for side in (-1, 1):
                for order, k in enumerate(_side_lobes(excess, humps, main, side, taken, setup), 1):
                    lobes[side * order], taken[k] = humps[k], True
            # Far lobes that the chain did not reach are not passes of their own.
            reach_s = 2 * np.ptp(excess.time_s[span]) + 6 * excess.half_power_s(span)
            taken |= (np.abs(starts_s - starts_s[main]) < reach_s) & (peaks < USUAL_SIDE_LOBE * peaks[main])
        passes.append(_pass_from(excess.time_s, lobes))
    return sorted(passes, key=lambda found: found.start_s)


# Of reduction.attenuation
ABOVE_NOISE = np.log(5.0)
EDGE_SAMPLES = 4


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
