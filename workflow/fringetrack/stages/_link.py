"""Every session's passes → objects.json, the station's own catalogue, and a page for each object.

Only what lies near a changed session is opened, so a night costs in step with its passes.
"""

import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.errors import StoreError
from fringetrack.formats._elements.omm import format_omm
from fringetrack.formats._export.tables import format_json
from fringetrack.orbits._linking.legs import SPAN_S, Leg
from fringetrack.orbits._linking.linker import REACH_S, Key, Linker, matched
from fringetrack.orbits._linking.objects import LinkedObject, assemble, ranking
from fringetrack.orbits._linking.passes import Observed
from fringetrack.orbits._naming.identity import Candidate, Identities, Membership
from fringetrack.orbits.solutions import Orbits
from fringetrack.reduction.phase import Phases
from fringetrack.report._pages.objects import entries_of, object_page, object_record, objects_page
from fringetrack.settings import CatalogSettings
from fringetrack.stages import _objects as stored
from fringetrack.stages.fingerprints import code_fingerprint
from fringetrack.store import hdf5
from fringetrack.store.atomic import remove_partials, write_text
from fringetrack.store.versions import FORMAT_VERSION

MOST_VOTERS = 25
# So many changed sessions are held in memory at once. More are linked in turns, as if night by night.
MOST_AT_ONCE = 300


@dataclass(frozen=True)
class Word:
    """The operator's: at this pass an object is `split`, or the pass's object is to `join` another."""

    action: str
    unix_s: float
    object_id: str | None = None


def _passes(out: Path, session: str) -> list[Observed]:
    """Not those that the operator has rejected or named, nor any that contradict their set-up."""
    folder = out / "sessions" / session
    if not (folder / "identify.h5").exists() or (provenance := hdf5.read_provenance(folder / "identify.h5")).error:
        return []
    identities = hdf5.read(folder / "identify.h5", Identities)
    if not identities.passes:
        return []
    phases, orbits = hdf5.read(folder / "phase.h5", Phases), hdf5.read(folder / "orbit.h5", Orbits)
    settings = CatalogSettings.model_validate(json.loads(provenance.settings)["catalog"])
    return [
        Observed(session, k, phases, orbits.passes[k], identity, settings)
        for k, identity in enumerate(identities.passes)
        if not ((said := identities.verdicts and identities.verdicts[k]) and (said.ruling or said.kind == "fixed"))
        and ((identity and identity.match) or not (identities.suspect or (identity and identity.suspect)))
    ]


def _readable_passes(out: Path, session: str) -> dict[int, Observed]:
    """One damaged session must not keep the others from being linked."""
    with suppress(StoreError):
        return {one.index: one for one in _passes(out, session)}
    return {}


def _stamp(out: Path, session: str, words: list[Word]) -> str:
    try:
        stat = os.stat(f"{out}/sessions/{session}/identify.h5")  # noqa: PTH116 (pathlib is slow over a whole archive)
    except OSError:
        return ""
    return f"{stat.st_mtime_ns} {stat.st_size} {list(map(astuple, words))}"


@lru_cache(maxsize=2**17)
def _start_unix_s(out: Path, session: str) -> float:
    with suppress(StoreError):
        return hdf5.read_provenance(out / "sessions" / session / "identify.h5").first_unix_s or 0.0
    return 0.0


def _near(unix_s: np.ndarray, others_unix_s: list[float], reach_s: float) -> np.ndarray:
    edges = np.sort(others_unix_s)
    return np.searchsorted(edges, unix_s - reach_s) < np.searchsorted(edges, unix_s + reach_s)


class _Relinking:
    """`table` holds each pass's time and its object's serial."""

    def __init__(self, out: Path, sessions: Iterable[str], words: dict[str, list[Word]]) -> None:
        self.out, self.words, links = out, words, stored.read_links(out)
        self.passes_of = cache(partial(_readable_passes, out))
        old, code = json.loads(links.stamps), code_fingerprint("orbits/_linking/objects", "orbits/_linking/linker")[:8]
        self.stamps = {name: code + _stamp(out, name, words.get(name, [])) for name in sessions}
        names, rows = list(old), zip(*(column.tolist() for column in astuple(links)[:4]), strict=True)
        self.table = {(names[session], index): (unix_s, serial) for session, index, unix_s, serial in rows}
        changed = {name for name in old | self.stamps if old.get(name) != self.stamps.get(name)}
        self.changed = self._first_of(changed)
        self.waiting = changed - self.changed
        self.stamps |= dict.fromkeys(self.waiting, "")
        self.records: dict[str, dict[str, Any]] = json.loads(links.records)
        self.curves = {name: own for name, own in json.loads(links.curves).items() if name not in self.changed}
        self.next_serial, self.news = links.next_serial, list[str]()
        self.retired, self.files = set[int](), list[tuple[LinkedObject, str]]()

    def _first_of(self, changed: set[str]) -> set[str]:
        """The earliest, with every other changed session that shares an object with them."""
        if len(changed) <= MOST_AT_ONCE:
            return changed
        first, size = set(sorted(changed, key=lambda name: (_start_unix_s(self.out, name), name))[:MOST_AT_ONCE]), 0
        first |= changed - self.stamps.keys()
        while size < (size := len(first)):
            serials = {serial for (name, _), (_, serial) in self.table.items() if name in first} - {stored.NONE}
            first |= {name for (name, _), (_, serial) in self.table.items() if serial in serials} & changed
        return first

    def observed(self, key: Key) -> Observed:
        return self.passes_of(key[0])[key[1]]

    def _gathered(self) -> tuple[list[Leg], Linker, set[Key], dict[int, LinkedObject]]:
        """The legs that may grow, the free passes, those of them that are fresh, and the objects that were opened."""
        broken = {serial for (name, _), (_, serial) in self.table.items() if name in self.changed} - {stored.NONE}
        self.table = {key: row for key, row in self.table.items() if key[0] not in self.changed}
        new = [one for name in sorted(self.changed & self.stamps.keys()) for one in self.passes_of(name).values()]
        self.table |= {one.key: (one.unix_s, stored.NONE) for one in new}
        for one in (one for one in new if one.identity and np.isfinite(one.lone_carrier_hz)):
            assert one.identity is not None
            row = [
                one.unix_s,
                one.lone_carrier_hz,
                list(map(astuple, one.identity.candidates)),
                one.identity.unlisted_probability,
            ]
            self.curves.setdefault(one.session, []).append(row)
        keys, (unix_s, serial) = list(self.table), np.reshape(list(self.table.values()), (-1, 2)).T
        fresh = {one.key for one in new} | {key for key, own in zip(keys, serial, strict=True) if own in broken}
        fresh_unix_s = [self.table[key][0] for key in fresh]
        suspected = {c.norad_id for one in map(self.observed, fresh) if one.identity for c in one.identity.candidates}
        blind = any(not one.identity for one in map(self.observed, fresh))
        near = {int(own) for own in serial[_near(unix_s, fresh_unix_s, SPAN_S)]} - {stored.NONE}
        wanted = {own for own in near if blind or self.records[str(own)]["norad_id"] in (None, *suspected)}
        # An object that has long been silent takes up its id again.
        wanted |= {int(own) for own, record in self.records.items() if record["norad_id"] in suspected}
        joined = {word.object_id for own in self.words.values() for word in own}
        wanted |= {int(own) for own, record in self.records.items() if record["id"] in joined}
        wanted -= {serial for (name, _), (_, serial) in self.table.items() if name in self.waiting}
        opened = {own: stored.read_object(self.out, own) for own in sorted(wanted | broken)}
        free = [keys[k] for k in np.flatnonzero((serial == stored.NONE) & _near(unix_s, fresh_unix_s, REACH_S))]
        free = [key for key in free if key[0] not in self.waiting]
        legs = [leg for own, one in opened.items() if own not in broken for leg in one.legs]
        return legs, Linker(map(self.observed, {*fresh, *free})), fresh, opened

    def _ruled(self, action: str) -> dict[Key, str]:
        found = {}
        for name, word in ((name, word) for name, own in self.words.items() for word in own if word.action == action):
            if name in self.stamps and (passes := self.passes_of(name).values()):
                found[min(passes, key=lambda one: abs(one.unix_s - word.unix_s)).key] = word.object_id or ""
        return found

    def _named(self, one: LinkedObject) -> LinkedObject:
        """By its passes together, where none sufficed alone."""
        if one.name:
            return one
        passes = [self.observed(member.key) for member in one.legs[-1].members[-MOST_VOTERS:]]
        votes = [(own.identity.candidates, own.identity.unlisted_probability) for own in passes if own.identity]
        ranked = ranking(votes) if votes else []
        sure = ranked and ranked[0].probability >= passes[-1].settings.min_probability
        return replace(one, name=ranked[0]) if sure else one

    def _link_of(self, one: LinkedObject, key: Key, linker: Linker) -> stored.PassLink:
        own, leg = self.observed(key), next(leg for leg in one.legs if key in (m.key for m in leg.members))
        match = own.match or linker.matches.get(key) or matched(leg, own)
        solution = own.solution_near(match.tracks.direction_enu[0]) if match else None
        best = own.identity.candidates[:1] if own.identity else ()
        if own.match or not (match and one.name and best and best[0].norad_id == one.name.norad_id):
            return stored.PassLink(key[1], Membership(one.id, solution))
        elements = replace(match.elements, norad_id=one.name.norad_id, name=one.name.name)
        match = replace(match, elements=elements, probability=match.probability * one.name.probability, departs=False)
        return stored.PassLink(key[1], Membership(one.id, solution, names_it=True), match)

    def _tell(self, record: dict[str, Any], before: dict[str, Any] | None) -> None:
        called = record["id"] + (f" ({record['name'] or record['norad_id']})" if record["norad_id"] is not None else "")
        if not before:
            self.news.append(f"New object {called}, from {record['count']} passes.")
        elif before["norad_id"] != record["norad_id"] and record["norad_id"] is not None:
            self.news.append(f"Object {called} now has a name.")
        for when in record["manoeuvres"][len(before["manoeuvres"]) if before else 0 :]:
            self.news.append(f"Object {called} manoeuvred at about {when[:16].replace('T', ' ')} UTC.")

    def link(self) -> dict[str, dict[int, stored.PassLink | None]]:
        """Returns what has changed for each session's passes. The objects wait in `files` to be saved."""
        earlier = {key: serial for key, (_, serial) in self.table.items() if serial != stored.NONE}
        legs, linker, fresh, opened = self._gathered()
        legs = [linker.extended(leg) for leg in sorted(legs, key=lambda leg: -leg.times_unix_s[-1])]
        legs += [*linker.named_legs(), *linker.unnamed_legs(fresh)]
        earlier = {key: serial for key, serial in earlier.items() if serial in opened}
        objects = assemble(legs, earlier, self.next_serial, set(self._ruled("split")), self._ruled("join"))
        changes = defaultdict[str, dict[int, stored.PassLink | None]](dict)
        for key in (key for key in earlier if key in self.table):
            self.table[key], changes[key[0]][key[1]] = (self.table[key][0], stored.NONE), None
        self.retired = opened.keys() - {one.serial for one in objects}
        for one in map(self._named, objects):
            before = opened.get(one.serial)
            same_name = before and (before.name and before.name.norad_id) == (one.name and one.name.norad_id)
            for key in one.keys:
                self.table[key] = self.table[key][0], one.serial
                if same_name and earlier.get(key) == one.serial and key not in fresh:
                    del changes[key[0]][key[1]]
                else:
                    changes[key[0]][key[1]] = self._link_of(one, key, linker)
            if not before or before.keys != one.keys or fresh & set(one.keys):
                record = object_record(one)
                self._tell(record, self.records.get(str(one.serial)))
                self.records[str(one.serial)] = record
                self.files.append((one, object_page(one, record, self.observed(one.keys[-1]))))
            self.next_serial = max(self.next_serial, one.serial + 1)
        return changes

    def save(self) -> None:
        """The list of passes comes last, so that a run which dies is done again."""
        for one, page in self.files:
            hdf5.write(stored.object_path(self.out, one.serial), hdf5.Provenance("link", "", "", "", "{}"), one)
            write_text(
                stored.object_path(self.out, one.serial, "omm"), format_omm(one.elements, [f"Station object {one.id}"])
            )
            write_text(stored.object_path(self.out, one.serial, "html"), page)
        records = {serial: record for serial, record in self.records.items() if int(serial) not in self.retired}
        place = {name: k for k, name in enumerate(self.stamps)}
        rows = np.reshape([(place[name], index, *row) for (name, index), row in self.table.items()], (-1, 4)).T
        texts = {"stamps": json.dumps(self.stamps), "records": json.dumps(records), "curves": json.dumps(self.curves)}
        links = stored.Links(
            rows[0].astype(int), rows[1].astype(int), rows[2], rows[3].astype(int), self.next_serial, **texts
        )
        stored.announce(self.out, self.news)
        hdf5.write(self.out / stored.LINKS_FILE, hdf5.Provenance("link", "", "", "", "{}"), links)
        for serial in self.retired:
            for ending in ("h5", "omm", "html"):
                stored.object_path(self.out, serial, ending).unlink(missing_ok=True)


def _note_in_session(folder: Path, changes: dict[int, stored.PassLink | None]) -> None:
    links = tuple(filter(None, dict(sorted((stored.session_links(folder) | changes).items())).values()))
    if links:
        basis = replace(hdf5.read_provenance(folder / "identify.h5"), stage="link")
        hdf5.write(folder / stored.MEMBERS_FILE, basis, stored.SessionLinks(links))
    else:
        (folder / stored.MEMBERS_FILE).unlink(missing_ok=True)


def publish(out: Path) -> None:
    """What other programs and people read, from what is stored."""
    links = stored.read_links(out)
    records = sorted(json.loads(links.records).values(), key=lambda record: record["id"])
    curves = [
        (unix_s, carrier_hz, [Candidate(*one) for one in candidates], unlisted)
        for own in json.loads(links.curves).values()
        for unix_s, carrier_hz, candidates, unlisted in own
    ]
    write_text(out / stored.FOLDER / "index.html", objects_page(records, curves))
    lines = (
        f"0 {' '.join((one['name'] or one['id']).split())}\n" + "\n".join(one["tle"]) + "\n"
        for one in records
        if one["tle"]
    )
    write_text(out / "objects.tle", "".join(lines))
    entries = [entry for record in records for entry in entries_of(record)]
    write_text(out / "objects.json", format_json({"format_version": FORMAT_VERSION, "objects": entries}))


def run(out: Path, sessions: Iterable[str], words: dict[str, list[Word]], report: Callable[[str], None]) -> None:
    """`report` writes a session's pages again. Nothing is written until all has been worked out."""
    remove_partials(out / stored.FOLDER)
    sessions, more = list(sessions), True
    while more and (work := _Relinking(out, sessions, words)).changed:
        changes = work.link()
        for name in sorted(work.changed & work.stamps.keys()):
            if (out / "sessions" / name / stored.MEMBERS_FILE).exists():
                changes[name] = dict.fromkeys(stored.session_links(out / "sessions" / name)) | changes[name]
                _note_in_session(out / "sessions" / name, changes[name])
        for name, own in changes.items():
            if own:
                _note_in_session(out / "sessions" / name, own)
                report(name)
        work.save()
        more = bool(work.waiting)
