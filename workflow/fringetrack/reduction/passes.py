"""Telling passes, their lobes and impulses apart in what the background leaves over."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import running_mean, running_median, runs
from fringetrack.reduction.unwrapping import COHERENT, coherence, phase_steps
from fringetrack.settings import MarkedPass
from fringetrack.sky.setup import Setup

VISIBLE_SIGMA = 3.0
FEWEST_PASS_SAMPLES = 8
FEWEST_LOBE_SAMPLES = 4
# Two humps are separate lobes when the level between them falls by this factor.
NULL_DEPTH = 2.0
# An evenly lit dish's first side lobe is 1.8% of its peak, and 25% of what a pass near the null sees.
STRONGEST_SIDE_LOBE = 0.25
USUAL_SIDE_LOBE = 0.03
LOBE_SPACING_FWHM = 1.6


@dataclass(frozen=True)
class Lobe:
    """`order` is 0 for the main lobe, negative before it and positive after."""

    order: int
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Pass:
    start_s: float
    end_s: float
    lobes: tuple[Lobe, ...]
    marked: bool = False

    @property
    def main_lobe(self) -> Lobe:
        return next(lobe for lobe in self.lobes if lobe.order == 0)


@dataclass(frozen=True)
class Excess:
    """What the background leaves: `residual` (samples, baselines) in units of the noise, and its smoothed size."""

    time_s: Floats
    step_s: float
    residual: Complexes
    good: Bools
    level: Floats

    def fringe_rate_rad_s(self, span: slice) -> Floats:
        steps = phase_steps(self.time_s[span], self.residual[span], self.good[span], self.step_s)
        return np.angle(steps.sum(0)) / self.step_s

    def half_power_s(self, span: slice) -> float:
        return float(np.ptp(self.time_s[span][self.level[span] >= self.level[span].max() / 2])) + self.step_s


def find_impulses(excess: Excess, threshold_sigma: float) -> Bools:
    """Samples that stand far above their neighbours: too short for any beam to have shaped them."""
    size = np.abs(excess.residual).max(1)
    usual = running_median(np.interp(excess.time_s, excess.time_s[excess.good], size[excess.good]), 3)
    return excess.good & (size > 1.5 * np.maximum(usual, excess.level) + threshold_sigma / 2)


def busy_samples(level: Floats, threshold_sigma: float) -> Bools:
    """Everything above the threshold, with its skirts and a margin for lobes below the noise."""
    busy = np.zeros(len(level), bool)
    for first, stop in runs(level > VISIBLE_SIGMA):
        if level[first:stop].max() > threshold_sigma / 2:
            margin = int(np.sum(level[first:stop] > level[first:stop].max() / 2)) // 2 + 2
            busy[max(first - margin, 0) : stop + margin] = True
    return busy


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


def _pass_from(time_s: Floats, lobes: dict[int, slice]) -> Pass:
    found = tuple(Lobe(order, time_s[span.start], time_s[span.stop - 1]) for order, span in sorted(lobes.items()))
    return Pass(found[0].start_s, found[-1].end_s, found)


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


def coherent_passes(
    time_s: Floats, signal: Complexes, good: Bools, step_s: float, slowest_rate_rad_s: Floats, join_s: float
) -> list[Pass]:
    """Passes where amplitude says nothing: stretches in which the phase turns steadily."""
    steady = coherence(time_s, signal, good, step_s).max(1) > COHERENT
    steps = phase_steps(time_s, signal, good, step_s)
    rate_rad_s = np.abs(np.angle(np.stack([running_mean(column, 7) for column in steps.T], 1))) / step_s
    spans: list[slice] = []
    for first, stop in runs(steady):
        if stop - first < 2 * FEWEST_PASS_SAMPLES:
            continue
        turned_rad = np.ptp(np.unwrap(np.angle(signal[first:stop][good[first:stop]]), axis=0), axis=0)
        allowed_rad = slowest_rate_rad_s * (time_s[stop - 1] - time_s[first])
        if not np.any((np.median(rate_rad_s[first:stop], 0) >= slowest_rate_rad_s) & (turned_rad >= allowed_rad)):
            continue
        if spans and time_s[first] - time_s[spans[-1].stop - 1] < join_s:
            first = spans.pop().start
        spans.append(slice(first, stop))
    return [_pass_from(time_s, {0: span}) for span in spans]


def marked_pass(marked: MarkedPass, found: list[Pass]) -> Pass:
    """An observer's pass. Without marked lobes, it keeps those that were found inside it."""
    if marked.main_lobe is not None:
        spans = sorted((lobe.from_s, lobe.to_s) for lobe in (marked.main_lobe, *marked.side_lobes))
        main = spans.index((marked.main_lobe.from_s, marked.main_lobe.to_s))
        lobes = [Lobe(k - main, *span) for k, span in enumerate(spans)]
    else:
        within = [p for p in found if marked.from_s <= (p.main_lobe.start_s + p.main_lobe.end_s) / 2 <= marked.to_s]
        lobes = [
            Lobe(lobe.order, max(lobe.start_s, marked.from_s), min(lobe.end_s, marked.to_s))
            for lobe in (within[0].lobes if len(within) == 1 else (Lobe(0, marked.from_s, marked.to_s),))
            if lobe.end_s > marked.from_s and lobe.start_s < marked.to_s
        ]
    return Pass(marked.from_s, marked.to_s, tuple(lobes), marked=True)
