"""Reading a recording in any supported form. The content decides the form, not the file's name."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fringetrack.errors import InputError
from fringetrack.formats._files.limits import gunzipped, read_bytes, zip_names
from fringetrack.formats._files.names import SIDECAR_SUFFIXES, stem_of
from fringetrack.formats._radio.headers import HEAD_BYTES, has_known_header, refuse_foreign
from fringetrack.formats._radio.sample_files import holds_samples, with_siblings
from fringetrack.formats._radio.sampled import antenna_count, correlate
from fringetrack.formats._radio.sigmf_files import DATA, META
from fringetrack.formats._radio.spectra_table import read_spectra
from fringetrack.formats._radio.strf_spectra import MARK
from fringetrack.formats._radio.uv import read_uv
from fringetrack.formats._tables.assembly import assemble
from fringetrack.formats._tables.columns import Column
from fringetrack.formats._tables.curves import assemble_curve, is_strf_curve, read_strf_curve, sites_near
from fringetrack.formats._tables.named_arrays import is_uvh5, read_hdf5, read_npz
from fringetrack.formats._tables.table import Reading, Table
from fringetrack.formats._tables.text import read_text, read_xlsx
from fringetrack.formats._tables.timeline import find_timeline
from fringetrack.formats.yaml_files import MOST_YAML_BYTES, parse_mapping, validated
from fringetrack.recording import Recording
from fringetrack.settings import Facts, Settings


@dataclass(frozen=True)
class Ingested:
    recording: Recording
    reading: Reading


@dataclass(frozen=True)
class RawFile:
    """A file's bytes and the name by which to speak of it."""

    name: str
    content: bytes

    @classmethod
    def read(cls, path: Path, name: str, **limit: int) -> "RawFile":
        try:
            return cls(name, read_bytes(path, **limit))
        except InputError as error:
            raise error.in_file(name) from None


def _table(content: bytes, facts: Facts, names: tuple[str, ...]) -> Table:
    refuse_foreign((content := gunzipped(content))[:HEAD_BYTES])
    if has_known_header(content[:HEAD_BYTES]) or content.startswith(MARK):
        raise InputError("it holds samples or spectra; unpack it, and give it its recorder's extension, or .bin")
    if content[:4] == b"PK\x03\x04":
        members = zip_names(content)
        if "xl/workbook.xml" in members:
            return read_xlsx(content, facts, names)
        if all(member.endswith(".npy") for member in members):
            return read_npz(content, facts, names)
        raise InputError("it is a zip archive that is neither xlsx nor npz; unpack it, or save it as xlsx or CSV")
    if content[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError("it is an old Excel or Word file; save it as xlsx or CSV")
    if content[:8] == b"\x89HDF\r\n\x1a\n":
        return read_uv(content, "uvh5", facts) if is_uvh5(content) else read_hdf5(content, facts, names)
    if content[:9] == b"SIMPLE  =":
        return read_uv(content, "uvfits", facts)
    return read_text(content, facts, names)


def _described(column: Column) -> str:
    meaning = " ".join(
        filter(None, [column.role, column.baseline and f"of {column.baseline}", column.unit and f"({column.unit})"])
    )
    return f"{column.title or '(no title)'} → {meaning or 'not used'}"


def _sidecar_facts(sidecar: RawFile | None) -> dict[str, Any]:
    if sidecar is None:
        return {}
    try:
        return validated(Facts, parse_mapping(sidecar.content)).model_dump(exclude_unset=True)
    except InputError as error:
        raise error.in_file(sidecar.name) from None


def _given_facts(sidecar: RawFile | None, settings: Settings) -> Facts:
    """What is known before the file is opened."""
    return validated(Facts, settings.session.model_dump(exclude_unset=True) | _sidecar_facts(sidecar))


def parse_recording(
    file: RawFile,
    sidecar: RawFile | None,
    settings: Settings,
    spectra: Path | None = None,
    sites: RawFile | None = None,
) -> Ingested:
    """Facts come from the sidecar, else from the file's header, else from the configuration.

    For voltage samples, `spectra` is the file that they were correlated into. `sites` is strf's list of them.
    """
    names = tuple(settings.instrument.baselines)
    layers = {
        "the configuration": settings.session.model_dump(exclude_unset=True),
        "the file": {},
        "the sidecar": _sidecar_facts(sidecar),
    }
    try:
        given = _given_facts(sidecar, settings)
        if spectra:
            table = read_spectra(spectra, settings.instrument)
        elif is_strf_curve(file.content) and not given.columns:
            assumed = settings.instrument_assumed or settings.instrument.site_assumed
            table, names = read_strf_curve(file.content, sites.content if sites else None, assumed), ()
        else:
            table = _table(file.content, given, names)
        layers["the file"] = {key: value for key, value in table.header.items() if key not in layers["the sidecar"]}
        facts = validated(Facts, {key: value for layer in layers.values() for key, value in layer.items()})
        timeline = find_timeline(table, facts, file.name)
        if names or table.instrument:
            recording, warnings = assemble(
                table, timeline, facts, tuple(table.instrument.baselines) if table.instrument else names
            )
        else:
            recording, warnings = assemble_curve(table, timeline, facts, settings.instrument.frequency_mhz)
    except InputError as error:
        raise error.in_file(file.name) from None
    origins, values = (
        {key: origin for origin, layer in layers.items() for key in layer},
        facts.model_dump(mode="json", exclude_unset=True),
    )
    if "source" not in origins and recording.baseline_names and not spectra:
        warnings.append("No calibrator is named. Give `source`, or `source: null` if there was none.")
    reading = Reading(
        file=file.name,
        format=table.format,
        encoding=table.encoding,
        columns=tuple(map(_described, table.columns)),
        time=timeline.described,
        timezone=timeline.zone,
        facts=tuple(
            f"{key}: {json.dumps(values[key], ensure_ascii=False)}, from {origins[key]}" for key in sorted(origins)
        ),
        skipped=tuple(table.skipped.values()),
        warnings=tuple(warnings),
        silent=table.silent or None,
    )
    return Ingested(recording, reading)


def read_recording(path: Path, settings: Settings, most_s: float = 1e9) -> Ingested:
    """A recording, with its sidecar if one lies beside it. Of voltage samples, the first `most_s` are correlated."""
    path = path.with_suffix(META) if path.suffix == DATA else path
    beside = (path.with_name(stem + suffix) for stem in (stem_of(path.name), path.name) for suffix in SIDECAR_SUFFIXES)
    found = next(
        (
            candidate
            for candidate in beside
            if candidate.is_file() and (candidate != path or path.suffix in SIDECAR_SUFFIXES)
        ),
        None,
    )
    sidecar = RawFile.read(found, str(found), most_bytes=MOST_YAML_BYTES) if found else None
    if not holds_samples(path, facts := _given_facts(sidecar, settings)):
        sites = sites_near(path.resolve())
        return parse_recording(
            RawFile.read(path, str(path)), sidecar, settings, sites=RawFile.read(sites, str(sites)) if sites else None
        )
    with tempfile.TemporaryDirectory() as folder:
        correlate(
            with_siblings(path, facts, antenna_count(settings)),
            facts,
            settings,
            spectra := Path(folder) / "spectra.h5",
            "",
            most_s,
        )
        return parse_recording(RawFile(str(path), b""), sidecar, settings, spectra)
