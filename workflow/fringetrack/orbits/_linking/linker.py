"""Which passes belong together. Every link is weighed on the pass's own phases and Doppler shifts."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from fringetrack.orbits._linking.legs import MEASURED_A_PASS, SPAN_S, Leg, Member, fit_leg
from fringetrack.orbits._linking.passes import Observed
from fringetrack.orbits._linking.search import SHORTEST_RETURN_S, Proposal, Search, Sightings
from fringetrack.orbits._naming.arcs import Arc, measure_arc
from fringetrack.orbits._naming.comparison import Comparison
from fringetrack.orbits._naming.identity import Match
from fringetrack.orbits.catalog import ElementSet
from fringetrack.sky.time import DAY_S

FEWEST_UNNAMED, FEWEST_NAMED = 4, 2
# Strangers reach odds of K less than once in K tries (Markov's inequality), so this bounds the false-link rate.
LEAST_ODDS = 1e6
# One pass adds at most six degrees of freedom, and χ² passes this once in 25,000.
MOST_ADDED_CHI2 = 30.0
# Beyond this error, the prediction is no place to linearise about.
FARTHEST_KM = 100.0
# Passes this far from a new one are searched with it.
REACH_S = 8 * DAY_S
# A crystal keeps its frequency to about this share, in sunlight and shadow.
SAME_CARRIER = 2e-5
SIGHTING_FLOOR_KM, MOST_TRIES = 1.0, 3
Key = tuple[str, int]


def _same_carrier(carriers_hz: Iterable[float]) -> bool:
    known = [one for one in carriers_hz if np.isfinite(one)]
    return not known or np.abs(np.array(known) / np.median(known) - 1).max() < SAME_CARRIER


def matched(leg: Leg, one: Observed) -> Match | None:
    along_km, across_km, up_km = leg.errors_km(np.array([one.unix_s]))[0]
    return one.against(leg.elements, along_km, max(across_km, up_km)) if along_km < FARTHEST_KM else None


class Linker:
    """`pool` holds the passes that are still free, and `matches` what tied each of the others to its orbit."""

    def __init__(self, passes: Iterable[Observed]) -> None:
        self.pool = {one.key: one for one in sorted(passes, key=lambda one: (one.unix_s, one.key))}
        self.matches, self._compared = dict[Key, Match](), dict[Key, Comparison]()

    def _member(self, one: Observed, match: Match) -> Member:
        self.matches[one.key], self._compared[one.key] = match, one.compared(match)
        return Member(*one.key, one.lone_carrier_hz, measure_arc(self._compared[one.key], match.elements, match.shift))

    def _tried(self, leg: Leg, one: Observed) -> Member | None:
        return self._member(one, match) if (match := matched(leg, one)) else None

    def _again(self, leg: Leg, keys: Iterable[Key]) -> Leg | None:
        """With these passes linearised anew, about the orbit that they have helped to fit."""
        members = {one.key: one for one in leg.members}
        for key in keys:
            arc = measure_arc(self._compared[key], leg.elements)
            members[key] = replace(members[key], arc=arc)
        return fit_leg(list(members.values()), leg.elements, leg.listed)

    def _with(self, leg: Leg, one: Observed) -> Leg | None:
        """The leg with one more pass, if it has room for it."""
        listed, apart_s = one.match.elements if one.match else leg.listed, np.abs(leg.times_unix_s - one.unix_s)
        rival = leg.listed and listed and listed.norad_id != leg.listed.norad_id
        if rival or not SHORTEST_RETURN_S < apart_s.min() < SPAN_S:
            return None
        if one.match and leg.listed:
            member: Member | None = self._member(one, one.match)
        elif _same_carrier([one.lone_carrier_hz, *(other.carrier_hz for other in leg.members[-5:])]):
            member = self._tried(leg, one)
        else:
            return None
        listed = listed if one.unix_s > leg.times_unix_s[-1] or not leg.listed else leg.listed
        grown = member and fit_leg([*leg.members, member], leg.elements, listed)
        grown = grown and self._again(grown, [one.key])
        return grown if grown and grown.chi2 < leg.chi2 + MOST_ADDED_CHI2 else None

    def extended(self, leg: Leg) -> Leg:
        """With every free pass that belongs to it, the nearest in time first. Each is tried again once it has grown."""
        for _ in range(2):
            size, left = len(leg.members), [one for one in self.pool.values() if _could_be(one, leg)]
            while left:
                times_unix_s = leg.times_unix_s
                one = left.pop(int(np.argmin([np.abs(times_unix_s - one.unix_s).min() for one in left])))
                if grown := self._with(leg, one):
                    leg = grown
                    del self.pool[one.key]
                self._compared.pop(one.key, None)
            if len(leg.members) == size:
                break
        return leg

    def named_legs(self) -> list[Leg]:
        """Each begins with a pass that a catalogue named."""
        legs = []
        for one in list(self.pool.values()):
            if one.key not in self.pool or not one.match:
                continue
            number = one.match.elements.norad_id
            if not any(other is not one and number in _suspected(other) for other in self.pool.values()):
                continue
            leg = fit_leg([self._member(one, one.match)], one.match.elements, one.match.elements)
            if leg and len((leg := self.extended(leg)).members) >= FEWEST_NAMED:
                del self.pool[one.key]
                legs.append(leg)
        return legs

    def _confirmed(self, passes: Sequence[Observed], seen: Sightings, about: ElementSet) -> Leg | None:
        """A proposal, fitted by SGP4 to its sightings and then to its phases. The worst pass may have to go."""
        rough = [
            Member(*one.key, one.lone_carrier_hz, Arc(one.unix_s, state, white, np.zeros(len(white))))
            for one, state, white in zip(passes, seen.state, seen.whitening(SIGHTING_FLOOR_KM)[0], strict=True)
        ]
        if not _same_carrier(one.carrier_hz for one in rough) or not (first := fit_leg(rough, about)):
            return None
        members = [member for one in passes if (member := self._tried(first, one))]
        for leave_one in (False, True):
            trials = [members[:k] + members[k + 1 :] for k in range(len(members))] if leave_one else [members]
            legs = (fit_leg(one, first.elements) for one in trials if len(one) >= FEWEST_UNNAMED)
            leg = min(filter(None, legs), key=lambda one: one.chi2, default=None)
            for _ in range(2):
                leg = leg and self._again(leg, [one.key for one in leg.members])
            if leg and leg.chi2 < MOST_ADDED_CHI2 + MEASURED_A_PASS * len(leg.members):
                return leg
        return None

    def _proposals(self, passes: list[Observed], fresh: set[Key]) -> list[tuple[Proposal, Sightings]]:
        every, found = Sightings.joined([one.sightings(k) for k, one in enumerate(passes)]), []
        for k, one in enumerate(passes):
            if one.key in fresh:
                near = every[np.flatnonzero(np.abs(every.unix_s - one.unix_s) < REACH_S)]
                with np.errstate(all="ignore"):
                    found += [(own, near[own.rows]) for own in Search(near).proposals(k, FEWEST_UNNAMED)]
        return sorted((one for one in found if one[0].log_odds > np.log(LEAST_ODDS)), key=lambda one: -one[0].log_odds)

    def unnamed_legs(self, fresh: set[Key]) -> list[Leg]:
        """Each holds one of the `fresh` passes. What an object leaves is searched again."""
        legs, failures, size = list[Leg](), defaultdict[Key, int](int), -1
        while size < len(legs):
            size, passes = len(legs), [one for one in self.pool.values() if one.orbits and not one.match]
            for proposal, seen in self._proposals(passes, fresh) if len(passes) >= FEWEST_UNNAMED else ():
                own = [passes[k] for k in seen.owner]
                if any(one.key not in self.pool for one in own) or min(failures[one.key] for one in own) >= MOST_TRIES:
                    continue
                leg = self._confirmed(own, seen, proposal.elements)
                leg = leg and self.extended(leg)
                # So few passes that hardly pin the orbit may also fit another count of revolutions.
                if leg and (len(leg.members) > FEWEST_UNNAMED or leg.next_day_sigma_km < FARTHEST_KM):
                    for member in leg.members:
                        self.pool.pop(member.key, None)
                    legs.append(leg)
                else:
                    failures.update({one.key: failures[one.key] + 1 for one in own})
        return legs


def _suspected(one: Observed) -> list[int]:
    return [candidate.norad_id for candidate in one.identity.candidates] if one.identity else []


def _could_be(one: Observed, leg: Leg) -> bool:
    """A pass that was held against a catalogue can be a listed object's only if that was among its candidates."""
    if any(member.key == one.key for member in leg.members):
        return False
    return not (leg.listed and one.identity) or leg.listed.norad_id in _suspected(one)
