"""Finding the recordings in an archive."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._config.configurations import CONFIG_NAMES
from fringetrack.formats._files.limits import read_bytes
from fringetrack.formats._files.names import SIDECAR_SUFFIXES, stem_of
from fringetrack.formats._radio.sample_files import (
    HEADED,
    UNTELLING,
    Span,
    chains,
    holds_samples,
    member_files,
    span_of,
)
from fringetrack.formats._radio.sampled import antenna_count
from fringetrack.formats._radio.sigmf_files import ARCHIVE, COLLECTION, DATA, META
from fringetrack.formats._tables.curves import SITES_FILE, sites_near
from fringetrack.formats.yaml_files import MOST_YAML_BYTES, parse_mapping, validated
from fringetrack.pipeline.checksums import Checksums
from fringetrack.settings import Facts, Settings
from fringetrack.stages.fingerprints import digest
from fringetrack.stages.job import Session
from fringetrack.store.versions import read_record_if_any, write_record

CONFIG_NAME = "config.yaml"
# What desktops and office programs leave in folders is as good as hidden.
_NOT_RECORDINGS = (".", "~$", "readme", "thumbs.db", "desktop.ini", "__macosx")


def _walk(folder: str, prefix: str, above: frozenset[tuple[int, int]]) -> Iterator[str]:
    try:
        stat = Path(folder).stat()
        if (identity := (stat.st_dev, stat.st_ino)) in above:
            return  # a link back up the tree
        entries = list(os.scandir(folder))
    except OSError as error:
        # Carrying on would mark all the folder's sessions as gone.
        raise ConfigError(f"the archive's folder {folder} cannot be read ({error.strerror})") from None
    for entry in entries:
        if entry.name.lower().startswith(_NOT_RECORDINGS):
            continue
        if entry.is_dir():
            yield from _walk(entry.path, f"{prefix}{entry.name}/", above | {identity})
        elif entry.is_file() or (entry.is_symlink() and not Path(entry.path).exists()):
            yield prefix + entry.name


def _ignored(archive: Path, settings: Settings, below: Iterable[Settings]) -> tuple[list[str], tuple[str, ...]]:
    """Patterns, and the places inside the archive that the configuration gives another use."""
    others = (
        Path(path) for path in (settings.calibration.path, *(one.catalog.path for one in (settings, *below))) if path
    )
    inside = tuple(
        f"{path.relative_to(archive).as_posix()}/"
        for path in others
        if path.is_relative_to(archive) and path != archive
    )
    return ["*.tle", *settings.ignore], inside


def _take_sampled(
    archive: Path, folders: dict[str, Settings], recordings: dict[str, list[str]], sidecars: dict[str, list[str]]
) -> dict[str, list[Path]]:
    """The files of each recording of voltage samples. All but the one that names it are taken out of `recordings`."""
    sampled = {}
    for stem in sorted({*recordings, *sidecars}):
        settings = folders[max((folder for folder in folders if stem.startswith(folder)), key=len)]
        own, names = sidecars.get(stem), recordings.get(stem, ())
        # Most archives hold tables, whose sidecars need not be opened here.
        tabular = settings.instrument.baselines and not settings.instrument.antennas
        if tabular and not any(
            name.lower().endswith((META, COLLECTION, ARCHIVE, *HEADED, *UNTELLING)) for name in names
        ):
            continue
        try:
            given = parse_mapping(read_bytes(archive / own[0], MOST_YAML_BYTES)) if own else {}
            facts = (
                validated(Facts, settings.session.model_dump(exclude_unset=True) | given) if own else settings.session
            )
        except InputError:
            facts = settings.session
        if own and facts.samples and facts.samples.files and stem not in recordings:
            recordings[stem] = own[:1]  # its sidecar is all that names a set of raw files
        for name in recordings.get(stem, ()):
            if holds_samples(archive / name, facts) and not name.endswith(DATA):
                sampled[name] = [archive / name]
                with suppress(InputError):
                    sampled[name] = member_files(archive / name, facts)
    for name, files in sampled.items():
        for member in {file.relative_to(archive).as_posix() for file in files} - {name}:
            if member in (names := recordings.get(stem_of(member), [])):
                names.remove(member)
    for stem in [stem for stem, names in recordings.items() if not names]:
        del recordings[stem]
    return sampled


def _joined(
    archive: Path, folders: dict[str, Settings], sessions: list[Session], checksums: Checksums
) -> list[Session]:
    """Files of samples that are one recording become one session, with the first one's id. Each is opened once."""
    path, by_folder = checksums.record.with_name("sample-spans.json"), defaultdict[str, list[Session]](list)
    for one in sessions:
        by_folder[one.id.rpartition("/")[0]] += [one] * (one.sampled and not one.problem)
    known, spans, replaced = (read_record_if_any(path) or {}).get("spans", {}), {}, dict[str, Session | None]()
    for members in (own for own in by_folder.values() if len(own) > 1):
        settings, named = (
            folders[max((one for one in folders if members[0].id.startswith(one)), key=len)],
            {one.id: one for one in members},
        )
        for one in members:
            key = one.recording_sha256
            spans[key] = known[key] if key in known else span_of(archive / one.recording, settings.session)
        dated = {one.id: Span(*span) for one in members if (span := spans[one.recording_sha256])}
        for first, *rest in (
            [named[name] for name in chain] for chain in chains(dated, antenna_count(settings)) if len(chain) > 1
        ):
            checksum = digest(*(one.recording_sha256 for one in (first, *rest)))
            replaced |= dict.fromkeys(one.id for one in rest)
            replaced[first.id] = replace(first, recording_sha256=checksum, parts=tuple(one.recording for one in rest))
    if spans != known:
        write_record(path, {"spans": spans})
    return [own for one in sessions if (own := replaced.get(one.id, one))]


def find_sessions(
    archive: Path, settings: Settings, checksums: Checksums, folders: dict[str, Settings] | None = None
) -> tuple[list[Session], list[str]]:
    """The sessions in order of id, and notes on stray sidecars. `folders` have settings of their own."""
    recordings, sidecars = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    patterns, inside = _ignored(archive, settings, (folders or {}).values())
    listed = False
    for name in sorted(_walk(str(archive), "", frozenset())):
        listed |= name.rpartition("/")[2] == SITES_FILE
        if name.rpartition("/")[2] in (*CONFIG_NAMES, SITES_FILE) or f"{name}/".startswith(inside):
            continue
        if not any(fnmatchcase(name, pattern) or fnmatchcase(name.rpartition("/")[2], pattern) for pattern in patterns):
            (sidecars if name.endswith(SIDECAR_SUFFIXES) else recordings)[stem_of(name)].append(name)
    sampled = _take_sampled(archive, every := {"": settings, **(folders or {})}, recordings, sidecars)
    sessions = []
    for session_id, (name, *rivals) in sorted(recordings.items()):
        # `night.csv.yaml` is an easy slip for `night.yaml`, and ignoring it would misread the recording.
        own = sidecars.pop(session_id, []) + ([] if name in recordings else sidecars.pop(name, []))
        sidecar = own[0] if own else None
        problem = None
        if rivals:
            problem = (
                f"it and {', '.join(rivals)} would share the session id {session_id!r}; rename or move all but one"
            )
        elif len(own) > 1:
            problem = f"it has the sidecars {' and '.join(own)}; keep one"
        checksum, size_bytes = (
            checksums._of_samples(sampled[name]) if name in sampled else checksums.of(f"{archive}/{name}")
        )
        sidecar_checksum = checksums.of(f"{archive}/{sidecar}")[0] if sidecar else ""
        session = Session(session_id, name, sidecar, checksum, sidecar_checksum, size_bytes, problem)
        if name in sampled:
            described = checksums.of(f"{archive}/{name}")[0] if name.endswith((META, COLLECTION)) else ""
            session = replace(session, sampled=True, description_sha256=described)
        elif listed and (sites := sites_near(archive / name, archive)):
            session = replace(session, sites_sha256=checksums.of(str(sites))[0])
        sessions.append(session)
    return _joined(archive, every, sessions, checksums) if sampled else sessions, [
        f"{name} has no recording of the same name beside it" for names in sidecars.values() for name in names
    ]
