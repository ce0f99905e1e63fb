"""Which reading of a stretch is believed: moves propose rivals, and the simplest that has fair odds stands."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
from scipy.special import softmax

from fringetrack.arrays import Floats
from fringetrack.reduction._scene.emitters import Beacon, Crosser, Emitter
from fringetrack.reduction._scene.interferers import Hiss, Interferer, Swell
from fringetrack.reduction._scene.moves import MOST_EMITTERS, BeamMoves, Moves
from fringetrack.reduction._scene.searches import NEAR_RATES_RAD, Searches
from fringetrack.reduction._scene.stretch import SETTLED, Reading, Stretch
from fringetrack.reduction._scene.trial import LOG_FAIR_ODDS, WELL_KNOWN, Trial

# After so many readings, emitters are only dropped.
MOST_READINGS = 16
# A crossing may have missed a part of its signal, if that is this much wider.
NARROW = 1.5
# At this many times the noise, a satellite's side lobes begin to show.
STRONG = 30.0

Move = Callable[[], list[Reading]]


def _kinds(reading: Reading) -> set[type]:
    return set(map(type, reading.emitters))


class Judge:
    """The readings that have been `tried`, the best for each count of emitters, and the one that is `chosen`."""

    def __init__(self, stretch: Stretch, proposed: list[Crosser]) -> None:
        """`proposed` are in order of strength, and the first is read alone."""
        self.stretch, self.proposed, self.poor_beam = stretch, proposed, False
        self.tried, self.champions = list[Reading](), dict[int, Trial]()
        self._searched = set[tuple[type, frozenset[Emitter]]]()
        self._weigh(Moves(stretch, Reading(), None).extend(proposed[0]) if proposed else [Reading()])

    @property
    def reading(self) -> Reading:
        return self.chosen.reading

    @property
    def phase_is_rough(self) -> bool:
        has_phase = self.reading.emitters and not self.stretch.single_output
        return bool(has_phase and self.chosen.rough() and self.chosen.by_phase[1])

    def _weigh(self, starts: list[Reading]) -> None:
        for start in starts:
            count = len(start.emitters)
            rivals = [one.reading.log_evidence for own, one in self.champions.items() if own <= count or not count]
            self.tried.append(new := self.stretch.settled(start, max(rivals, default=-np.inf)))
            best = self.champions[count].reading if count in self.champions else None
            # The same kinds again must be better by more than a fit's last steps.
            if not best or new.log_evidence > best.log_evidence + SETTLED * (_kinds(new) == _kinds(best)):
                self.champions[count] = Trial(self.stretch, new)
        self._doubt_hiss()
        self.chosen, simpler = self.champions[min(self.champions)], -np.inf
        for count, trial in sorted(self.champions.items())[1:]:
            needed = (count - len(self.reading.emitters)) * LOG_FAIR_ODDS
            if trial.reading.log_evidence > simpler and trial.log_odds(self.chosen, self.poor_beam) > needed:
                self.chosen = trial
            simpler = max(simpler, trial.reading.log_evidence)

    def _doubt_hiss(self) -> None:
        """It can mimic any blend. Where satellites explain more, there is at least one, however unsure their count."""
        if 1 not in self.champions or _kinds(hiss := self.champions[1].reading) != {Hiss}:
            return
        satellites = sorted(
            (one for one in self.tried if _kinds(one) <= {Crosser, Beacon}), key=lambda one: one.log_evidence
        )
        if satellites[-1].log_evidence > hiss.log_evidence + LOG_FAIR_ODDS * len(satellites[-1].emitters):
            self.champions[1] = Trial(self.stretch, [one for one in satellites if len(one.emitters) == 1][-1])

    def _searches(self, trial: Trial, moves: Moves) -> Iterator[Move]:
        """A search sees only what the other emitters leave, so it is made once for each set of them."""
        stretch, key = self.stretch, (type(moves), frozenset(moves.others))
        if key in self._searched or moves.one is None:
            return
        self._searched.add(key)
        reading, alone = trial.reading, Searches(stretch, trial.reading, moves.one)
        if alone.keyed and not stretch.single_output:
            within = [other for other in moves.others if abs(other.at - alone.at) < alone.width]
            yield Searches(stretch, reading, moves.one, within).beacons
            if self.chosen is not trial and not self.chosen.rough():
                return
        if stretch.single_output or not isinstance(moves, BeamMoves):
            yield alone.restart
            return
        if alone.silent or alone.width > NARROW * moves.width:
            yield alone.restart
        if len(reading.emitters) < MOST_EMITTERS and not self.poor_beam and trial.by_phase[1]:
            yield alone.strangers
            yield Searches(stretch, reading, moves.one, moves.kin(NEAR_RATES_RAD[-1])).family
            yield alone.accompany

    def _moves(self, one: Emitter | None) -> Iterable[Move]:
        """Only what could explain more is tried."""
        stretch, reading, count = self.stretch, self.reading, len(self.reading.emitters)
        rough, moves = self.chosen.rough(one), Moves(stretch, reading, one)
        if not stretch.watch.setup.beam_fwhm_rad:
            # An overflight that was sought before the others were known may have taken a part of two.
            return [moves.drop, *[moves.overfly] * (rough and count > 1 if one else count < MOST_EMITTERS)]
        if not isinstance(one, Crosser):
            # What swells may be a slow satellite, and what moves may be one or two that are keyed.
            in_doubt = type(one) in (Swell, Hiss) or (isinstance(one, Interferer) and one.moving.any())
            return chain([moves.drop], self._searches(self.chosen, moves) if in_doubt else ())
        moves = BeamMoves(stretch, reading, one)
        odd = rough or abs(moves.own["miss"].item()) > WELL_KNOWN
        if count == 1 and not odd and one.peak > STRONG * stretch.noise and not moves.is_slow:
            return []  # a strong, smooth crossing whose fringe turns is nothing else
        both_outputs = [] if stretch.single_output else [moves.unite, *[moves.reshape] * odd]
        return chain([moves.drop, moves.relabel, *both_outputs], self._searches(self.chosen, moves) if odd else ())

    def decide(self, poor_beam: bool) -> None:
        """Each emitter, the faintest first, is put to every move, and dropped again when the others have changed."""
        self.poor_beam, seen = poor_beam, dict[Emitter | None, Reading]()
        if self.stretch.single_output:
            self._weigh(Searches(self.stretch, self.reading, self.proposed[0]).restart())
        for last, new in pairwise(self.proposed):
            # What is no satellite must be known as such before another is weighed beside it.
            if last in self.reading.emitters and (moves := BeamMoves(self.stretch, self.reading, last)).is_slow:
                self._weigh(moves.relabel())
            room = len(self.reading.emitters) < MOST_EMITTERS
            self._weigh(Moves(self.stretch, self.reading, None).extend(new) if room else [])
        first = len(self.tried)
        while len(self.tried) < first + 2 * MOST_READINGS:
            reading = self.reading
            waiting = [
                one
                for one in (None, *sorted(reading.emitters, key=lambda one: one.peak))
                if seen.get(one) is not reading
            ]
            if not waiting:
                break
            one = min(waiting, key=lambda one: one in seen)
            spent = len(self.tried) > first + MOST_READINGS or (one and one in seen)
            for move in [Moves(self.stretch, reading, one).drop] if spent else self._moves(one):
                self._weigh(move())
            seen[one] = reading

    def chances(self) -> Floats:
        """Of each reading that was tried."""
        odds = {
            count: own.log_odds(self.chosen, self.poor_beam) - own.reading.log_evidence
            for count, own in self.champions.items()
        }
        return softmax([one.log_evidence + odds[len(one.emitters)] for one in self.tried])
