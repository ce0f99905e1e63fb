"""Legs into objects: joined by a name, a manoeuvre or the operator, each with an id that it keeps."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from fringetrack.orbits._linking.legs import MANOEUVRE_SIGMA, Leg, fit_leg, manoeuvre_unix_s
from fringetrack.orbits._naming.arcs import at_epoch, states_teme
from fringetrack.orbits._naming.identity import Candidate
from fringetrack.orbits.catalog import ElementSet

# Analysts' numbers, which public catalogues leave free.
FIRST_OWN_NUMBER = 90000
# One pass's odds against an object are not believed beyond this.
LEAST_PROBABILITY = 1e-3
Key = tuple[str, int]


@dataclass(frozen=True)
class LinkedObject:
    """`legs` are in order of time. `name` is None for one that no catalogue lists."""

    serial: int
    legs: tuple[Leg, ...]
    name: Candidate | None = None
    operator: bool = False

    @property
    def id(self) -> str:
        return object_id(self.serial)

    @property
    def keys(self) -> list[Key]:
        return [one.key for leg in self.legs for one in leg.members]

    @cached_property
    def elements(self) -> ElementSet:
        """At its last pass."""
        leg, name = self.legs[-1], self.name
        number, called = (name.norad_id, name.name) if name else (FIRST_OWN_NUMBER + self.serial, self.id)
        return replace(at_epoch(leg.elements, leg.times_unix_s[-1]), norad_id=number, name=called)

    @property
    def manoeuvres_unix_s(self) -> list[float]:
        return list(filter(None, (manoeuvre_unix_s(*pair) for pair in pairwise(self.legs) if _differ(*pair))))


def object_id(serial: int) -> str:
    return f"FT-{serial:04d}"


def _differ(before: Leg, after: Leg) -> bool:
    """In mean motion, beyond their errors and what drag does between them."""
    ends = np.array([before.times_unix_s[0], after.times_unix_s[-1]])
    old, new = states_teme([before.elements, after.elements], ends)[..., :3]
    sigma_km = np.hypot(before.errors_km(ends), after.errors_km(ends))[:, 0]
    return bool(np.any(np.linalg.norm(new - old, axis=1) > MANOEUVRE_SIGMA * sigma_km))


def ranking(passes: Sequence[tuple[Sequence[Candidate], float]]) -> list[Candidate]:
    """One transmitter's candidates, from each pass's own and its chance of an unlisted one. What is left is unlisted.

    The passes share an element set's error, so n of them count as √n, of which the most decisive is one whole.
    """
    known = {one.norad_id: one for candidates, _ in passes for one in candidates}
    table = np.full((len(passes), len(known) + 1), LEAST_PROBABILITY)
    for row, (candidates, unlisted) in zip(table, passes, strict=True):
        own = {one.norad_id: one.probability for one in candidates}
        row += [*(own.get(number, 0.0) for number in known), unlisted]
    weights = np.full(len(passes), 1 / (1 + np.sqrt(len(passes))))
    weights[table.max(1).argmax()] = 1
    log_odds = weights @ np.log(table)
    probability = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    ranked = (replace(one, probability=float(p)) for one, p in zip(known.values(), probability, strict=False))
    return sorted(ranked, key=lambda one: -one.probability)


def _cut(legs: Iterable[Leg], splits: set[Key]) -> Iterable[Leg]:
    for leg in legs:
        places = [k for k, one in enumerate(leg.members) if k and one.key in splits]
        for first, last in pairwise([0, *places, len(leg.members)]):
            own = leg.members[first:last]
            yield (fit_leg(own, leg.elements, leg.listed) or replace(leg, members=own)) if places else leg


def _follows(leg: Leg, chain: list[Leg]) -> bool:
    listed = next((one.listed for one in chain if one.listed), None)
    if listed and leg.listed:
        return listed.norad_id == leg.listed.norad_id
    return manoeuvre_unix_s(chain[-1], leg) is not None


def assemble(
    legs: Iterable[Leg], earlier: dict[Key, int], next_serial: int, splits: set[Key], joins: dict[Key, str]
) -> list[LinkedObject]:
    """`earlier` gives the serial of the object that each pass was in. An object begins anew at each of the `splits`."""
    chains = list[list[Leg]]()
    for leg in sorted(_cut(legs, splits), key=lambda one: one.times_unix_s[0]):
        chain = (
            None if leg.members[0].key in splits else next((one for one in chains[::-1] if _follows(leg, one)), None)
        )
        if chain is None:
            chains.append(chain := [])
        chain.append(leg)
    by_serial, serials = defaultdict[int, list[Leg]](list), count(next_serial)
    known, moved = {object_id(serial): serial for serial in earlier.values()}, []
    for chain in chains:
        keys = [one.key for leg in chain for one in leg.members]
        if target := next((known[joins[key]] for key in keys if joins.get(key) in known), None):
            moved.append((target, chain))
            continue
        held = Counter(earlier[key] for key in keys if key in earlier and earlier[key] not in by_serial)
        by_serial[held.most_common(1)[0][0] if held else next(serials)] += chain
    for serial, chain in moved:
        by_serial[serial] += chain
    objects = []
    for serial, own in by_serial.items():
        own = sorted(own, key=lambda one: one.times_unix_s[-1])
        listed = next((one.listed for one in own[::-1] if one.listed), None)
        one = LinkedObject(serial, tuple(own), Candidate(listed.norad_id, listed.name, 1.0, 0.0) if listed else None)
        objects.append(replace(one, operator=bool({*splits, *joins} & set(one.keys))))
    return objects
