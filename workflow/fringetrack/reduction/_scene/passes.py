"""Passes and their lobes, and what else stands out of the background."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats
from fringetrack.numerics.series import running_mean, running_median, runs
from fringetrack.reduction._scene.crossing import Crossing
from fringetrack.reduction._scene.unwrapping import COHERENT, coherence, phase_steps
from fringetrack.settings import MarkedPass

VISIBLE_SIGMA = 3.0
FEWEST_PASS_SAMPLES = 8
FEWEST_LOBE_SAMPLES = 4
_TRAIN_SAMPLES = 35
# A steady target is heard for this share of the time, within this factor in strength, and turns more than a drift can.
_FILLS, _EVEN, _FEWEST_TURNS = 0.8, 4.0, 5


@dataclass(frozen=True)
class Lobe:
    """`order` is 0 for the main lobe, negative before it and positive after."""

    order: int
    start_s: float
    end_s: float


@dataclass(frozen=True)
class Disturbance:
    """Something in a recording that is no satellite. `size` is in its units, or a jump's in degrees or decibels."""

    kind: str
    start_s: float
    end_s: float
    size: float


@dataclass(frozen=True)
class Ripple:
    """What wrong constants of one baseline did to a pass: `design @ constants = values ± 1`.

    The constants are the log gain ratio, the quadrature error, and the zero levels of COS and SIN at the pass.
    """

    design: Floats
    values: Floats


@dataclass(frozen=True)
class Heard:
    """A satellite's place in the scene. Arrays have shape (samples, baselines), and the internal phase is taken out.

    `guide_rad` is its smooth phase, and `others` all else that was heard above the background. `noise` is the 1σ in
    each channel of the background at its fringe rate, and `confusion` that of what the other emitters leave.
    `shared_rad` (samples, baselines, k) are errors of its phase that its samples do not show, each column 1σ.
    It is `contested` where readings without it have a fair chance, and `in_family` where another flies with it.
    It shows a `poor_beam` if its phase is rough with nothing else to blame, or if most passes' is.
    `straightened` (samples,) is the slot at which it would have been in each place, had its speed not changed.
    `side_lobes` says that a steady emitter which missed the main lobe explains it.
    """

    guide_rad: Floats
    others: Complexes
    noise: Floats
    confusion: Floats
    shared_rad: Floats | None = None
    contested: bool | None = None
    in_family: bool | None = None
    poor_beam: bool | None = None
    ripples: tuple[Ripple, ...] | None = None
    straightened: Floats | None = None
    side_lobes: bool | None = None


@dataclass(frozen=True)
class Pass:
    """`followed` and `heard` are set where its fringe was found by coherence, and `crossing` where it traced a beam."""

    start_s: float
    end_s: float
    lobes: tuple[Lobe, ...]
    marked: bool = False
    followed: bool | None = None
    crossing: Crossing | None = None
    heard: Heard | None = None

    def _samples(self, time_s: Floats) -> slice:
        return slice(*np.searchsorted(time_s, [self.start_s - 1e-6, self.end_s + 1e-6]))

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
    spikes = excess.good & (size > 1.5 * np.maximum(usual, excess.level) + threshold_sigma / 2)
    # A keyed emitter's bursts are as short, but they come in a train: a spike with two like it nearby is kept.
    tall = [(first, size[first:stop].max()) for first, stop in runs(spikes)]
    for (first, height), (_, stop) in zip(tall, runs(spikes), strict=True):
        near = (other for at, other in tall if abs(at - first) < _TRAIN_SAMPLES)
        spikes[first:stop] = sum(other > height / 30 for other in near) < 3 and stop - first < 3
    return spikes


def busy_samples(level: Floats, threshold_sigma: float) -> Bools:
    """Everything above the threshold, with its skirts and a margin for lobes below the noise."""
    busy = np.zeros(len(level), bool)
    for first, stop in runs(level > VISIBLE_SIGMA):
        if level[first:stop].max() > threshold_sigma / 2:
            margin = int(np.sum(level[first:stop] > level[first:stop].max() / 2)) // 2 + 2
            busy[max(first - margin, 0) : stop + margin] = True
    return busy


def _pass_from(time_s: Floats, lobes: dict[int, slice]) -> Pass:
    found = tuple(Lobe(order, time_s[span.start], time_s[span.stop - 1]) for order, span in sorted(lobes.items()))
    return Pass(found[0].start_s, found[-1].end_s, found)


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


def steady_target(time_s: Floats, signal: Complexes, good: Bools, step_s: float) -> Pass | None:
    """One fringe of even strength that fills the recording, as when the dishes follow a distant probe."""
    steady = coherence(time_s, signal, good, step_s).max(1) > COHERENT
    turns = np.abs(np.angle(phase_steps(time_s, signal, good, step_s))[steady].sum(0)).max() / (2 * np.pi)
    if steady.mean() < _FILLS or turns < _FEWEST_TURNS:
        return None
    faint, bright = np.quantile(
        running_median(np.abs(signal[steady & good]).mean(1), _TRAIN_SAMPLES), [1 - _FILLS, 0.995]
    )
    first, last = np.flatnonzero(steady)[[0, -1]]
    return _pass_from(time_s, {0: slice(first, last + 1)}) if bright < _EVEN * faint else None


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
