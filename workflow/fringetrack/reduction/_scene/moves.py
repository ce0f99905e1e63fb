"""From one reading of a stretch to its rivals: add, drop, reshape or relabel an emitter, or join it to a family.

A move only proposes. Its starts come from cheap searches, and are sorted under a guess at the noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.fft import fft, fftfreq
from scipy.ndimage import gaussian_filter1d

from fringetrack.arrays import Complexes
from fringetrack.reduction._scene.crossing import crossing_gain
from fringetrack.reduction._scene.emitters import LOW_PASS_SLOWER, Crosser, Emitter, Overflight
from fringetrack.reduction._scene.interferers import Echo, Hiss, Interferer, Swell
from fringetrack.reduction._scene.proposals import extent
from fringetrack.reduction._scene.stretch import Reading, Stretch
from fringetrack.reduction._search.detection import SIDE_LOBE
from fringetrack.reduction._search.pass_bank import best_approaches
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.frames import unit
from fringetrack.sky.setup import overhead_rate_rad_s

# None is added to so many.
MOST_EMITTERS = 6
# So many starts of a kind are fitted, for so many steps.
TRIED, STEPS = 4, 10
# A null is a wall to the fit, so each part of the first side lobe has a start of its own. They are in beam widths.
SIDE_MISSES = FIRST_NULL_PER_FWHM + np.arange(1, 5) * 0.15
# An interferer's level is smoothed over this many blocks, and it is on where that has this share of its peak.
SMOOTHED, ON = 0.5, 0.2
# Two satellites of equal strength keep 2/π of their sum in phase with either. Hiss keeps less than the first
# of these, or if it is brief the second: a fringe that is fitted to n independent values keeps `BY_CHANCE` over √n.
STEADY, BY_CHANCE = (0.5, 0.8), 3.0


class Moves:
    """Those that change the emitter `one` of a reading. With None, they only add."""

    def __init__(self, stretch: Stretch, reading: Reading, one: Emitter | None) -> None:
        self.stretch, self.reading, self.one, self.slots = stretch, reading, one, stretch.slots
        self.others = [other for other in reading.emitters if other is not one]

    @cached_property
    def left(self) -> Complexes:
        """What the others leave."""
        if not self.reading.emitters:
            return self.stretch.signal
        shares, flicker = self.stretch.shares(self.reading, self.slots)
        return (self.stretch.signal - sum((shares[other] for other in self.others), flicker)) * self.stretch.good

    def _best(self, starts: Sequence[Sequence[Emitter]], count: int = 1) -> list[Reading]:
        """The readings that fit best with these emitters beside the others."""
        fits = (self.stretch.fit(self.stretch.joined(self.reading, self.others, new), None, STEPS) for new in starts)
        distinct = {round(one.log_evidence): one for one in fits if np.isfinite(one.log_evidence)}
        return [distinct[key] for key in sorted(distinct, reverse=True)[:count]]

    def drop(self) -> list[Reading]:
        return [Reading(tuple(self.others), self.reading.values, self.reading.variances)] if self.one else []

    def extend(self, new: Emitter) -> list[Reading]:
        """With one that the search proposed. The others may have bent to take it in, so all are fitted afresh."""
        return self._best([[new]]) if self.others else [self.stretch.joined(self.reading, [], [new])]

    def overfly(self) -> list[Reading]:
        """The best whole pass in what the others' orbits leave."""
        stretch, spacing = self.stretch, float(np.median(np.diff(self.slots)))
        # Roughness that stood in for a missing satellite has let the others drift, so they are fitted without it.
        self.reading = stretch.fit(Reading(tuple(self.others), self.reading.values), None, STEPS)
        left = stretch.left(self.reading)
        fastest, slowest = (
            overhead_rate_rad_s(height) * stretch.watch.step_s * spacing for height in stretch.watch.height_km
        )
        wave_vectors_rad, rates_rad = stretch.watch.setup.wave_vectors_rad, (slowest / LOW_PASS_SLOWER, fastest)
        # Weighing by 1/σ, and not its square, keeps the search on the strong middles of the passes.
        found = best_approaches(left.T, stretch.weights.min(0), wave_vectors_rad, rates_rad, TRIED)
        news = (
            (stretch.new(Overflight, self.slots[k], spacing / np.sqrt(motion @ motion)), s, motion)
            for k, s, motion in found
        )
        best = self._best([[new.circling(direction, unit(motion))] for new, direction, motion in news])
        return [stretch.fit(one, None, 2 * STEPS) for one in best]


class BeamMoves(Moves):
    """Those that start from a satellite in a beam, as it was fitted."""

    one: Crosser

    def __init__(self, stretch: Stretch, reading: Reading, one: Crosser) -> None:
        super().__init__(stretch, reading, one)
        self.own = one.own(reading.values)
        self.at, self.width = one.fitted(self.own)
        self.c1 = (self.own["c1"] + self.own["slip"]) * self.width / one.width

    @property
    def is_slow(self) -> bool:
        """Whether its fringe makes less than half a turn in a beam width."""
        return bool(np.abs(self.c1).max() < np.pi)

    def _apart_rad(self, other: Emitter) -> float:
        """How far another satellite's fringe gains on this one's in a beam width."""
        if not isinstance(other, Crosser):
            return np.inf
        return float(np.abs(other.own(self.reading.values)["c1"] * self.width / other.width - self.c1).max())

    def kin(self, within_rad: float) -> list[Emitter]:
        """The other satellites that have nearly its fringe rate, the strongest first."""
        return sorted(
            (other for other in self.others if self._apart_rad(other) < within_rad), key=lambda one: -one.peak
        )

    def unite(self) -> list[Reading]:
        """Of the family of another that has nearly its fringe rate."""
        strangers = [other for other in self.kin(np.pi) if other.family != self.one.family]
        return self._best([[self.stretch.companion(other, self.at)] for other in strangers[:1]])

    def reshape(self) -> list[Reading]:
        """Where its side lobes are too tall: other cuts that are bright for as long, through them and the main lobe."""
        stretch, phase_rad = self.stretch, self.one.history(self.own, self.slots)[1].T
        away = np.abs(self.slots - self.at) / self.width
        level = gaussian_filter1d(np.abs(self.left).mean(0), SMOOTHED) * (away < self.one.FITTED)
        if level[away > 1].max(initial=0) < SIDE_LOBE * level.max():
            return []
        bright, along, starts = self.slots[level >= level.max() / 2][[0, -1]], np.linspace(0, self.one.FITTED), []
        for miss in (self.one.MISS.mean, *SIDE_MISSES):
            gain = crossing_gain(along, miss)
            width = (np.ptp(bright) + stretch.size) / (2 * along[gain >= gain.max() / 2][-1])
            new = replace(stretch.new(Crosser, bright.mean(), width), start={"miss": miss})
            starts.append([new.following(self.slots, phase_rad, stretch.phase_weights(level + 1e-300))])
        return self._best(starts[:1]) + self._best(starts[1:], 2)

    def relabel(self) -> list[Reading]:
        """No satellite, but something that was on for as long, or that swelled and stood still, or an echo, or hiss."""
        stretch, away = self.stretch, np.abs(self.slots - self.at) / self.width
        away -= away.min()
        level = gaussian_filter1d(np.abs(self.left).mean(0), SMOOTHED)
        first, last = np.flatnonzero((level >= ON * level[away < 0.5].max()) & (away < 2))[[0, -1]]
        spectrum = np.abs(fft(self.left[:, first : last + 1], 8 * (last + 1 - first)))
        rate_rad = 2 * np.pi * fftfreq(len(spectrum.T), np.diff(self.slots).min())[spectrum.argmax(1)]
        on = self.slots[[first, last]]
        switched = stretch.new(Interferer, on.mean(), np.ptp(on) + stretch.size).turning(rate_rad)
        swelling = stretch.new(Swell, self.at, self.width).turning(rate_rad)
        news = [switched, *[swelling] * (not swelling.moving.any())]
        echo = stretch.new(Echo, on.mean(), np.ptp(on) + stretch.size).turning(rate_rad)
        news += [echo] * bool(level[first : last + 1].argmax() < (last - first) / 3)
        # Hiss can be fitted as a narrow crossing of its loudest moment, so its phase is judged over its whole extent.
        at, width = extent(self.slots, level, self.at, self.width, stretch.noise)
        along = self.left * np.exp(-1j * self.one.history(self.own, self.slots)[1]) * (np.abs(self.slots - at) <= width)
        by_chance = BY_CHANCE * np.sqrt(max(Hiss.SLOTS) / width)
        if np.abs(along.sum(1)).sum() < np.clip(by_chance, *STEADY) * np.abs(along).sum():
            news.append(stretch.new(Hiss, at, width).turning(0 * rate_rad))
        return [stretch.joined(self.reading, self.others, [new]) for new in news]
