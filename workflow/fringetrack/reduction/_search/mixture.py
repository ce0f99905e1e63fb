"""What the background leaves, as a sum of satellites: V = Σ_k a_k(t)·exp(iφ_k(t)) + noise.

Each φ_k is a followed fringe. Each envelope a_k is complex and slow, and is fitted with the others subtracted.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from fringetrack.arrays import Bools, Complexes, Floats, Ints

# What is left of a subtracted satellite, as a share of it: scintillation too quick for its envelope.
REMAINDER = 0.04
# The channels' gains and quadrature are rarely wrong by enough to make a mirror image stronger than this.
USUAL_MIRROR = 0.1
# Nothing is followed across a longer gap, so it need not be laid out in full.
LONGEST_GAP_SAMPLES = 400


@dataclass(eq=False)
class Component:
    """A followed fringe, and its `share` of the signal."""

    span: slice
    phase_rad: Floats
    smoothing: float
    share: Complexes = field(default_factory=lambda: np.zeros(1, complex))

    @property
    def rate_rad(self) -> Floats:
        return np.gradient(self.phase_rad, axis=0)

    @property
    def smooth_phase_rad(self) -> Floats:
        """The fringe's phase with its envelope's, which holds through fades."""
        envelope = gaussian_filter1d(self.share * np.exp(-1j * self.phase_rad), self.smoothing, axis=0)
        return self.phase_rad + np.angle(envelope)

    @property
    def level(self) -> Floats:
        """The envelope's size, held across short fades."""
        return maximum_filter1d(np.abs(self.share), 2 * int(self.smoothing) + 1, axis=0)


def even_slots(time_s: Floats, step_s: float) -> Ints:
    """Each sample's place on an even grid, on which lost samples leave holes."""
    return np.r_[0, np.cumsum(np.rint(np.diff(time_s) / step_s).clip(1, LONGEST_GAP_SAMPLES))].astype(int)


def overlap(a: slice, b: slice) -> tuple[slice, slice]:
    """The samples that two spans share, counted from the start of each."""
    first = max(a.start, b.start)
    stop = max(min(a.stop, b.stop), first)
    return slice(first - a.start, stop - a.start), slice(first - b.start, stop - b.start)


def response(change_rad: Floats, smoothing: float) -> Floats:
    """What an envelope takes in of a fringe whose turn a sample differs by this much."""
    return 1 - (1 - np.exp(-0.5 * (np.angle(np.exp(1j * change_rad)) * smoothing) ** 2)) ** 2


class Mixture:
    """Arrays have shape (slots, baselines). With a single output the mirror image is as strong as the satellite."""

    def __init__(self, time_s: Floats, step_s: float, signal: Complexes, good: Bools, single_output: bool) -> None:
        self.step_s, self.slots, self.single_output = step_s, even_slots(time_s, step_s), single_output
        self.sample_time_s, self.time_s = time_s, np.interp(np.arange(self.slots[-1] + 1), self.slots, time_s)
        self.good, self.signal = self.spread(good), self.spread(np.where(good, signal, 0))
        self.model, self.components = np.zeros_like(self.signal), list[Component]()

    def spread(self, values: Floats) -> Floats:
        laid_out = np.zeros((len(self.time_s), *values.shape[1:]), values.dtype)
        laid_out[self.slots] = values
        return laid_out

    def between(self, first: float, last: float) -> slice:
        """These slots, as far as the recording has them."""
        first, last = np.clip([first, last], 0, len(self.time_s) - 1)
        return slice(int(first), int(last) + 1)

    def residual(self, span: slice) -> Complexes:
        model = self.model[span]
        return (self.signal[span] - model - self.single_output * model.conj()) * self.good[span]

    def own_signal(self, group: list[Component], span: slice, with_images: bool = False) -> Complexes:
        """With all the others subtracted."""
        signal = self.residual(span)
        for one in group:
            here, there = overlap(span, one.span)
            signal[here] += ((one.share + with_images * one.share.conj()) * self.good[one.span])[there]
        return signal

    def refit(self, one: Component) -> None:
        good = 1.0 * self.good[one.span]
        weight = gaussian_filter1d(good, one.smoothing, axis=0, mode="constant") + 1e-3

        def smooth(values: Complexes) -> Complexes:
            return gaussian_filter1d(values * good, one.smoothing, axis=0, mode="constant") / weight

        turned = self.own_signal([one], one.span) * np.exp(-1j * one.phase_rad)
        envelope = smooth(turned)
        envelope += smooth(turned - envelope)  # a second pass flattens the filter's top
        # Where a single output's fringe is slow, the satellite and its image are the same curve and share it.
        shared = 1 + self.single_output * response(2 * one.rate_rad, one.smoothing)
        change = (envelope * np.exp(1j * one.phase_rad) - one.share) / shared
        self.model[one.span] += change
        one.share = one.share + change

    def add(self, one: Component) -> None:
        self.components.append(one)
        for _ in range(3 if self.single_output else 1):
            self.refit(one)

    def remove(self, one: Component) -> None:
        self.model[one.span] -= one.share
        self.components = [other for other in self.components if other is not one]

    def neighbours(self, one: Component) -> list[Component]:
        others = (other for other in self.components if other is not one)
        return [other for other in others if other.span.start < one.span.stop and one.span.start < other.span.stop]

    def confusion(self, one: Component) -> Floats:
        """The size of what the other satellites, and its own image, leave in one's signal."""
        power = np.zeros(one.phase_rad.shape)
        for other in self.neighbours(one):
            here, there = overlap(one.span, other.span)
            taken = response(one.rate_rad[here] - other.rate_rad[there], min(one.smoothing, other.smoothing))
            weaker = np.minimum(other.level[there], one.level[here])
            power[here] += (REMAINDER * other.level[there]) ** 2 + (taken * weaker / 2) ** 2
        if self.single_output:
            power += (response(2 * one.rate_rad, one.smoothing) * np.abs(one.share) / 4) ** 2
        return np.sqrt(power)
