"""From one reading of a stretch to its rivals: add, split, merge, drop or relabel an emitter.

A move only proposes. Its starts come from cheap searches, and are sorted under a guess at the noise.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.fft import fft, fftfreq
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from fringetrack.arrays import Complexes, Floats
from fringetrack.reduction._scene.crossing import MISSES, crossing_gain, weigh_crossings
from fringetrack.reduction._scene.emitters import (
    ABOUT_THERE,
    LOW_PASS_SLOWER,
    Crosser,
    Emitter,
    Interferer,
    Overflight,
    Swell,
)
from fringetrack.reduction._scene.stretch import Reading, Stretch
from fringetrack.reduction._search.detection import SIDE_LOBE
from fringetrack.reduction._search.dictionary import Pair, best_pairs, best_words
from fringetrack.reduction._search.pass_bank import best_approaches
from fringetrack.sky.beam import FIRST_NULL_PER_FWHM
from fringetrack.sky.frames import unit
from fringetrack.sky.setup import overhead_rate_rad_s

# So many starts of a kind are fitted, for so many steps.
TRIED, STEPS = 4, 10
# A dictionary's crossings, in the beam widths of the one that they replace: times, speeds and fringe rates. The steps
# lose about a tenth of a match.
MIDDLES, SPEEDS, RATE_STEP_RAD = np.arange(-14, 15) * 0.2, np.array([0.35, 0.5, 0.7, 1.0, 1.4, 2.0]), 1.5
# Two fringes that differ by more than this are found apart by the search.
NEAR_RATES_RAD = np.arange(-8, 9) * RATE_STEP_RAD
# A hump is smoothed over this many blocks, and an interferer is on where it has this share of its peak.
SMOOTHED, ON = 1.5, 0.2
# Two satellites of equal strength keep 2/π of their sum in phase with either. Hiss keeps less than this.
STEADY = 0.5


class Moves:
    """Those that change the emitter `one` of a reading. With None, they only add."""

    def __init__(self, stretch: Stretch, reading: Reading, one: Emitter | None) -> None:
        self.stretch, self.reading, self.one, self.slots = stretch, reading, one, stretch.slots
        self.others = [other for other in reading.emitters if other is not one]

    @cached_property
    def left(self) -> Complexes:
        """What the others leave."""
        shares, flicker = self.stretch.shares(self.reading, self.slots)
        return (self.stretch.signal - sum((shares[other] for other in self.others), flicker)) * self.stretch.good

    def _best(self, starts: Sequence[Sequence[Emitter]], count: int = 1) -> list[Reading]:
        """The readings that fit best with these emitters beside the others."""
        fits = [self.stretch.fit(self.stretch.joined(self.reading, self.others, new), None, STEPS) for new in starts]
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
        left = stretch.signal - sum(stretch.share(other, self.reading.values) for other in self.others)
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
    """Those for a satellite in a beam. `x` counts its widths from its middle, as they were fitted."""

    one: Crosser

    def __init__(self, stretch: Stretch, reading: Reading, one: Crosser) -> None:
        super().__init__(stretch, reading, one)
        self.own = one.own(reading.values)
        self.at, self.width = one.fitted(self.own)
        self.x, scale = (self.slots - self.at) / self.width, self.width / one.width
        self.c1, self.c2 = (self.own["c1"] + self.own["slip"]) * scale, self.own["c2"] * scale**2

    @property
    def is_slow(self) -> bool:
        """Whether its fringe makes less than half a turn in a beam width."""
        return bool(np.abs(self.c1).max() < np.pi)

    def _dictionary(self, reach: float, speeds: Floats) -> tuple[Floats, Floats, Floats]:
        """Middles, speeds, and their beams times the weights, shape (baselines, crossings, points)."""
        middle, speed = (own.ravel() for own in np.meshgrid(MIDDLES[np.abs(MIDDLES) < reach], speeds))
        beams = crossing_gain((self.x - middle[:, None]) * speed[:, None], Crosser.MISS.mean)
        return middle, speed, beams * self.stretch.weights[:, None]

    def _new(self, middle: float, speed: float, c1: Floats, c2: Floats) -> Crosser:
        new = self.stretch.new(Crosser, self.at + middle * self.width, self.width / speed)
        return replace(new, start={"c1": c1 / speed, "c2": c2 / speed**2})

    def _companion(self, of: Emitter, at: float) -> Crosser:
        return replace(self.stretch.new(Crosser, at, of.width), family=of.family)

    def split(self) -> list[Reading]:
        """Two for one: strangers, or two of one family. One that has a family already adds to it."""
        related = any(other.family == self.one.family for other in self.others)
        middle, speed, beams = self._dictionary(np.inf, np.ones(1) if related else SPEEDS[1:])
        since, rates_rad = self.x - middle[:, None], np.zeros(1) if related else NEAR_RATES_RAD
        shapes = beams * np.exp(1j * since * (self.c1[..., None] + self.c2[..., None] * since))
        signal, fringes = self.left * self.stretch.weights, np.exp(1j * np.outer(rates_rad, self.x))
        strangers, families = best_pairs(signal, shapes, fringes, np.abs(middle) < ABOUT_THERE.sigma, speed, 2 * TRIED)

        def pair(words: Pair, alike: bool) -> list[Emitter]:
            a, b = (self._new(middle[k], speed[k], self.c1 + rates_rad[rate, None], self.c2) for k, rate in words)
            a = self._companion(self.one, a.at) if related else a
            return [a, self._companion(a, b.at) if alike else b]

        kinds = [(families[:TRIED], True)] + [(strangers, False)] * (not related)
        return [best for found, alike in kinds for best in self._best([pair(words, alike) for words in found])]

    def multiply(self) -> list[Reading]:
        """A family, with a satellite for each of its humps."""
        level = gaussian_filter1d(np.abs(self.left).mean(0), SMOOTHED)
        tops = np.flatnonzero(
            (level == maximum_filter1d(level, int(4 * SMOOTHED) + 1)) & (level > SIDE_LOBE * level.max())
        )
        if not 1 < len(tops) <= TRIED:
            return []
        top, *others = self.slots[tops[np.argsort(-level[tops])]]
        apart = np.abs(np.subtract(others, top)).min()
        # Its phase holds until the next hump's takes over, half way there.
        level = level * (np.abs(self.slots - top) < 3 * apart / 4)
        first = self.stretch.hump(self.slots, level, np.unwrap(np.angle(self.left)).T, apart / 2)
        return self._best([[first, *(self._companion(first, at) for at in others)]])

    def unite(self) -> list[Reading]:
        """Of the family of another that has nearly its fringe rate."""
        for other in sorted(self.others, key=lambda other: -other.peak):
            if isinstance(other, Crosser) and other.family != self.one.family:
                apart_rad = other.own(self.reading.values)["c1"] * self.width / other.width - self.c1
                if np.abs(apart_rad).max() < 2 * RATE_STEP_RAD:
                    return self._best([[self._companion(other, self.at)]])
        return []

    def accompany(self) -> list[Reading]:
        """One more at any fringe rate, from what lies across this one's phasor, where its own keying puts nothing."""
        middle, speed, beams = self._dictionary(2 * ABOUT_THERE.sigma, SPEEDS[2:-1])
        across = 1j * np.exp(1j * self.one.history(self.own, self.slots)[1])
        signal, fastest = across * (self.left * across.conj()).real, np.pi / np.diff(self.x).min()
        rates = np.arange(-fastest, fastest, RATE_STEP_RAD)
        # It shows as well on the other side of this one's rate, so the best two are tried.
        found = best_words(signal * self.stretch.weights, beams, np.exp(1j * np.outer(rates, self.x)), 2)
        news = [[self._new(middle[k], speed[k], rates[m], 0 * rates[m])] for k, m in found]
        return Moves(self.stretch, self.reading, None)._best(news, 2)

    def restart(self) -> list[Reading]:
        """A single output's fringe cannot be followed where it is slow, so every rate and bend is tried."""
        middle, speed, beams = self._dictionary(2 * ABOUT_THERE.sigma, SPEEDS)
        # The weights that follow a real signal's size would favour its zeros.
        beams, weights = beams / (self.stretch.weights[:, None] + 1e-300), 1.0 * self.stretch.good
        rates = np.arange(RATE_STEP_RAD / 6, np.pi / np.diff(self.x).min(), RATE_STEP_RAD / 2)
        rate, bend = (
            own.ravel() for own in np.meshgrid(rates, self.one.priors["c2"].sigma.max() * np.arange(-5, 6) / 2)
        )
        fringes = np.exp(1j * self.x * (rate[:, None] + bend[:, None] * self.x))
        found = best_words(self.left.real * weights, beams, fringes, 2 * TRIED)
        return self._best(
            [[self._new(middle[k], speed[k], rate[m] + 2 * bend[m] * middle[k], bend[m])] for k, m in found], TRIED
        )

    def reshape(self) -> list[Reading]:
        """Other cuts through the beam: the best for its amplitude through the main lobe, and through side lobes."""
        stretch, good, starts = self.stretch, self.stretch.good.all(0), list[list[Emitter]]()
        slots, phase_rad = self.slots[good], self.one.history(self.own, self.slots)[1].T[good]
        amplitude = (self.left.T[good] * np.exp(-1j * phase_rad)).real.mean(1)
        if not amplitude.max() > 0:
            return []
        crossing = weigh_crossings(slots, amplitude, stretch.noise / np.sqrt(stretch.size) + 0 * slots, self.one.speeds)
        for lobes in (MISSES < FIRST_NULL_PER_FWHM, MISSES > FIRST_NULL_PER_FWHM):
            table = np.where(lobes[:, None], crossing.log_likelihood, -np.inf)
            at, miss, speed = replace(crossing, log_likelihood=table).best
            new = replace(stretch.new(Crosser, at, 1 / speed), start={"miss": miss})
            starts.append([new.following(slots, phase_rad, stretch.phase_weights(amplitude.clip(0)))])
        return self._best(starts, 2)

    def relabel(self) -> list[Reading]:
        """No satellite, but something that was on for as long, or that swelled as it did."""
        stretch, away = self.stretch, np.abs(self.x) - np.abs(self.x).min()
        level = gaussian_filter1d(np.abs(self.left).mean(0), SMOOTHED / 3)
        first, last = np.flatnonzero((level >= ON * level[away < 0.5].max()) & (away < 2))[[0, -1]]
        spectrum = np.abs(fft(self.left[:, first : last + 1], 8 * (last + 1 - first)))
        rate_rad = 2 * np.pi * fftfreq(len(spectrum.T), np.diff(self.slots).min())[spectrum.argmax(1)]
        on = self.slots[[first, last]]
        switched = stretch.new(Interferer, on.mean(), np.ptp(on) + stretch.size).turning(rate_rad)
        swelling = stretch.new(Swell, self.at, self.width).turning(rate_rad)
        # Only what stands still, or has no steady phase, can swell like a satellite and be none.
        along = self.left * np.exp(-1j * self.one.history(self.own, self.slots)[1])
        unsteady = np.abs(along[:, away < 1].sum(1)).sum() < STEADY * np.abs(along[:, away < 1]).sum()
        news = [switched, *[swelling] * bool(unsteady or not swelling.moving.any())]
        return [stretch.joined(self.reading, self.others, [new]) for new in news]
