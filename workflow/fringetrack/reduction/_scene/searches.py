"""Moves that seek satellites afresh in a dictionary of beam crossings.

A fit that took several satellites for one, or one burst for a satellite, has the wrong width and fringe. So the
dictionary is laid about the extent and the mean fringe rate of the signal itself.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from fringetrack.arrays import Complexes, Floats
from fringetrack.reduction._scene.crossing import SILENT_LEVEL, SILENT_SHARE, crossing_gain
from fringetrack.reduction._scene.emitters import ABOUT_THERE, Beacon, Crosser, Emitter
from fringetrack.reduction._scene.moves import MOST_EMITTERS, STEPS, TRIED, Moves
from fringetrack.reduction._scene.proposals import extent
from fringetrack.reduction._scene.stretch import Reading, Stretch
from fringetrack.reduction._search.dictionary import best_families, best_pairs, best_words

# Crossings, in widths of the extent: their times, speeds and fringe rates. The steps lose about a tenth of a match.
MIDDLES, SPEEDS, RATE_STEP_RAD = np.arange(-16, 17) / 8, np.sqrt(2) ** np.arange(-2, 4), 1.5
# Two fringes that differ by more than this are found apart by the search.
NEAR_RATES_RAD = np.arange(-8, 9) * RATE_STEP_RAD
# More than this make humps that the search finds apart.
LARGEST_FAMILY = 4
# In a beam width. A key that is slower shows under three bursts, which say nothing of a period.
SLOWEST_KEY_RAD = 2.5 * np.pi


class Searches(Moves):
    """For the signal of the emitter `one`, and of its `kin`. `x` counts widths of that from its middle.

    It is `silent` for a part of that time if it is keyed, unless another fills the gaps.
    """

    one: Emitter

    def __init__(self, stretch: Stretch, reading: Reading, one: Emitter, kin: Sequence[Emitter] = ()) -> None:
        super().__init__(stretch, reading, one)
        self.others = [other for other in self.others if other not in kin]
        self.own, level = one.own(stretch.values(replace(reading, emitters=(one,)))), np.abs(self.left).mean(0)
        self.at, self.width = extent(self.slots, level, *one.fitted(self.own), stretch.noise)
        self.width = max(self.width, stretch.size)
        self.x = (self.slots - self.at) / self.width
        middle = level[(np.abs(self.x) < 2 / 3) & stretch.good.all(0)]
        self.silent = bool(np.sum(middle < SILENT_LEVEL * middle.max(initial=0)) > SILENT_SHARE * len(middle))
        self.keyed = self.silent or reading.keyed(one)
        self.bend_rad = stretch.new(Crosser, self.at, self.width).priors["c2"].sigma.max()
        self.fastest_rad = np.pi / np.diff(self.x).min()

    def _crossings(self, middles: Floats, speeds: Floats) -> tuple[Floats, Floats, Floats]:
        """Each one's middle, its speed, and its beam widths from the axis at every point."""
        # One burst of what is keyed would match a narrow beam best.
        speeds = speeds[speeds <= SPEEDS[2]] if self.silent else speeds
        middle, speed = (own.ravel() for own in np.meshgrid(middles, speeds))
        return middle, speed, (self.x - middle[:, None]) * speed[:, None]

    def _weighted(self, along: Floats) -> Floats:
        return crossing_gain(along, Crosser.MISS.mean) * self.stretch.weights[:, None]

    def _new(self, middle: float, speed: float, c1: Floats, c2: Floats | float = 0.0) -> Crosser:
        new = self.stretch.new(Crosser, self.at + middle * self.width, self.width / speed)
        return replace(new, start={"c1": c1 / speed, "c2": c2})

    def _fringes(self, rates_rad: Floats) -> Complexes:
        return np.exp(1j * np.outer(rates_rad, self.x))

    def _slowed(self) -> tuple[Complexes, Floats]:
        """The weighted signal without its mean fringe rate, and that rate."""
        steps = (self.left[:, 1:] * self.left[:, :-1].conj())[:, np.abs(self.x[1:]) < MIDDLES[-1]]
        rate_rad = np.angle(steps.sum(1)) * self.fastest_rad / np.pi
        return self.left * self.stretch.weights * self._fringes(-rate_rad), rate_rad

    def strangers(self) -> list[Reading]:
        """Two for one, each with its own speed and fringe."""
        signal, rate_rad = self._slowed()
        middle, speed, along = self._crossings(MIDDLES[::2], SPEEDS[1:-1])
        leading, fringes = np.abs(middle) < ABOUT_THERE.sigma, self._fringes(NEAR_RATES_RAD)
        found = best_pairs(signal, self._weighted(along), fringes, leading, 2 * TRIED)
        news = [[self._new(middle[k], speed[k], rate_rad + NEAR_RATES_RAD[m]) for k, m in two] for two in found]
        return self._best(news)

    def family(self) -> list[Reading]:
        """Several with one speed and one fringe: two, and then one more for as long as that fits better."""
        (signal, rate_rad), bends_rad, starts = self._slowed(), self.bend_rad * np.arange(-1, 2), []
        most = min(MOST_EMITTERS - len(self.others), LARGEST_FAMILY)
        for speed in SPEEDS[1:]:
            along, rates_rad = (self.x - MIDDLES[:, None]) * speed, NEAR_RATES_RAD * speed / 2
            shapes = self._weighted(along)[:, None] * np.exp(1j * bends_rad[:, None, None] * along**2)
            for members, bend, rate in best_families(signal, shapes, self._fringes(rates_rad), most)[1:]:
                first = self._new(MIDDLES[members[0]], speed, rate_rad + rates_rad[rate], bends_rad[bend])
                others = (self.stretch.companion(first, self.at + MIDDLES[k] * self.width) for k in members[1:])
                starts.append([first, *others])
        found = list[Reading]()
        for size in range(2, most + 1):
            rivals = self._best([own for own in starts if len(own) == size]) + (self._grown(found[-1]) if found else [])
            best = max(rivals, key=lambda one: one.log_evidence, default=None)
            if best is None or (found and best.log_evidence < found[-1].log_evidence):
                break
            # Members that overlap can stand in for each other, so their fit has a long valley.
            found.append(self.stretch.fit(best, None, 3 * STEPS))
        return found

    def _grown(self, reading: Reading) -> list[Reading]:
        """With a companion of its last emitter where that takes most of what is left."""
        stretch, last = self.stretch, reading.emitters[-1]
        left = stretch.left(reading) * stretch.weights
        news = [stretch.companion(last, self.at + middle * self.width) for middle in MIDDLES[::2]]
        values = stretch.values(replace(reading, emitters=tuple(news)))
        words = np.array([stretch.share(one, values) * stretch.weights for one in news])
        taken = (np.abs((words.conj() * left).sum(-1)) ** 2 / ((np.abs(words) ** 2).sum(-1) + 1e-30)).sum(1)
        return Moves(stretch, reading, None)._best([[news[k]] for k in np.argsort(-taken)[:TRIED]])

    def accompany(self) -> list[Reading]:
        """One more at any fringe rate, from what lies across this one's phasor, where its own keying puts nothing."""
        middle, speed, along = self._crossings(MIDDLES[4:-4:2], SPEEDS[1:-1])
        across = 1j * np.exp(1j * self.one.history(self.own, self.slots)[1])
        signal = across * (self.left * across.conj()).real * self.stretch.weights
        rates_rad = np.arange(-self.fastest_rad, self.fastest_rad, RATE_STEP_RAD)
        # It shows as well on the other side of this one's rate, so the best two are tried.
        found = best_words(signal, self._weighted(along), self._fringes(rates_rad), 2)
        news = [[self._new(middle[k], speed[k], rates_rad[m])] for k, m in found]
        return Moves(self.stretch, self.reading, None)._best(news, 2)

    def _any_fringe(self, signal: Complexes, count: int) -> list[Crosser]:
        """The crossings at any rate and bend that match it best."""
        middle, speed, along = self._crossings(MIDDLES[6:-6:2], SPEEDS[:-1])
        # A single output's mirror image is the same reading, and weights that follow its size would favour its zeros.
        real, beams = self.stretch.single_output, crossing_gain(along, Crosser.MISS.mean) * self.stretch.good[:, None]
        rates_rad = np.arange(RATE_STEP_RAD / 6 if real else -self.fastest_rad, self.fastest_rad, RATE_STEP_RAD / 2)
        bends_rad = self.bend_rad * np.arange(-5, 6) / 2
        chirps = np.exp(1j * np.outer(bends_rad, self.x**2)).astype(np.complex64)
        fringes = (chirps[:, None] * self._fringes(rates_rad).astype(np.complex64)).reshape(-1, len(self.x))
        news = []
        for k, m in best_words(signal.real if real else signal, beams, fringes, count):
            rate, bend = rates_rad[m % len(rates_rad)], bends_rad[m // len(rates_rad)]
            news.append(self._new(middle[k], speed[k], rate + 2 * bend * middle[k], bend / speed[k] ** 2))
        return news

    def restart(self) -> list[Reading]:
        """One whose fringe could not be followed: a single output's, or across silences."""
        news = [[one] for one in self._any_fringe(self.left, TRIED * (1 + self.stretch.single_output))]
        return self._best(news, TRIED if self.stretch.single_output else 1)

    def _beacons(self, one: Crosser, signal: Complexes, carrier: Complexes) -> list[list[Beacon]]:
        """With the two strongest periods in what a `signal` has in phase with its fringe, as the `carrier` has that."""
        stretch, x = self.stretch, (self.slots - one.at) / one.width
        word = stretch.share(one, stretch.values(Reading((one,)))).conj()
        in_phase = (signal * word / (carrier * word).sum(1, keepdims=True)).real.mean(0)
        keys_rad = np.arange(SLOWEST_KEY_RAD, max(np.pi / np.diff(x).min(), 2 * SLOWEST_KEY_RAD), RATE_STEP_RAD / 6)
        terms = np.exp(1j * np.outer(keys_rad, x)) @ in_phase
        size = np.abs(terms)
        # The terms are a square wave's, since the carrier may be shared.
        starts = (
            {"key_rad": keys_rad[k], "a1": np.cos(np.angle(terms[k])), "b1": np.sin(np.angle(terms[k]))}
            for k in np.argsort(-size * (size == maximum_filter1d(size, 3)))[:2]
        )
        return [[replace(stretch.new(Beacon, one.at, one.width), start={**one.start, **own})] for own in starts]

    def _carriers(self, signal: Complexes) -> list[Crosser]:
        """The best three that are a turn apart in a beam width, since the strongest line may be a side band."""
        kept = list[Crosser]()
        for one in self._any_fringe(signal, 10 * TRIED):
            apart_rad = (np.abs(one.start["c1"] - own.start["c1"] * one.width / own.width).max() for own in kept)
            kept += [one] * bool(min(apart_rad, default=np.inf) > 2 * np.pi)
        return kept[:3]

    def beacons(self) -> list[Reading]:
        """One that is keyed with a steady period, and then another in what that leaves."""
        stretch, crossings = self.stretch, self._carriers(self.left)
        found = self._best([new for one in crossings for new in self._beacons(one, self.left, self.left)])
        if not found or len(found[0].emitters) >= MOST_EMITTERS:
            return found
        # Where the two have nearly one rate, the first has taken all but the side bands of the second.
        left = stretch.left(found[0])
        news = self._beacons(crossings[0], left, self.left)
        news += [new for one in self._carriers(left) for new in self._beacons(one, left, left)]
        return found + [stretch.fit(one, None, 2 * STEPS) for one in Moves(stretch, found[0], None)._best(news, 2)]
