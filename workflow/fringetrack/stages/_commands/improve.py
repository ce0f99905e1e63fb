"""A results folder → one object's improved elements, for `fringetrack orbit`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.errors import ConfigError
from fringetrack.formats._elements.omm import format_omm
from fringetrack.formats._elements.tle import LARGEST_ID, format_tle
from fringetrack.formats._export.tables import format_json
from fringetrack.orbits._naming.identity import Identities
from fringetrack.orbits.catalog import MEAN_ELEMENTS, ElementSet
from fringetrack.orbits.improvement import IdentifiedPass, improve_orbit
from fringetrack.reduction.phase import Phases
from fringetrack.settings import CatalogSettings
from fringetrack.sky.time import DAY_S, iso_utc
from fringetrack.stages import index
from fringetrack.stages.job import PRIVATE_FOLDER, STATE_FILE
from fringetrack.store import hdf5
from fringetrack.store.atomic import write_text
from fringetrack.store.versions import FORMAT_VERSION, read_record, read_record_if_any


def _passes_of(results: Path, norad_id: int) -> Iterator[tuple[IdentifiedPass, int]]:
    for path in sorted((results / "sessions").rglob("summary.json")):
        summary = read_record(path)
        if indices := [
            p["index"] for p in summary["passes"] if (p["identification"] or {}).get("norad_id") == norad_id
        ]:
            phases, identities = (
                hdf5.read(path.parent / "phase.h5", Phases),
                hdf5.read(path.parent / "identify.h5", Identities),
            )
            for k in indices:
                if (identity := identities.passes[k]) and identity.match:
                    yield IdentifiedPass(summary["session"], phases, phases.passes[k], identity.match), k


def _elements_record(elements: ElementSet) -> dict[str, object]:
    return {"EPOCH": iso_utc(elements.epoch_unix_s), **dict(zip(MEAN_ELEMENTS, elements.mean_elements, strict=True))}


def improve_object(results: Path, norad_id: int, out: Path) -> tuple[dict[str, Any], list[Path]]:
    """The record of the fit, and the files written. One element set spans no more than `max_age_days` of passes."""
    indexed = read_record_if_any(results / PRIVATE_FOLDER / "shown.json") or {}
    found, gone = sorted(_passes_of(results, norad_id), key=lambda pair: pair[0].unix_s), indexed.get("gone", [])
    if not found:
        raise ConfigError(f"no pass in {results} is identified as object {norad_id}; passes.csv lists those that are")
    used = hdf5.read_provenance(results / "sessions" / found[-1][0].label / "identify.h5").settings
    settings = CatalogSettings.model_validate(json.loads(used)["catalog"])
    recent = [pair for pair in found if found[-1][0].unix_s - pair[0].unix_s <= settings.max_age_days * DAY_S]
    improved = improve_orbit([one for one, _ in recent], settings)
    passes = [
        {
            "session": residual.label,
            "pass": number,
            "peak": iso_utc(residual.unix_s),
            "rms_before_deg": np.degrees(residual.before_rad),
            "rms_after_deg": np.degrees(residual.after_rad),
        }
        for residual, (_, number) in zip(improved.residuals, recent, strict=True)
    ]
    record = {
        "format_version": FORMAT_VERSION,
        "norad_id": norad_id,
        "name": improved.after.name,
        "before": _elements_record(improved.before),
        "after": _elements_record(improved.after),
        "passes": passes,
        "gone_passes_left_out": 0,
        "from_gone_recordings": all(one.label in gone for one, _ in recent),
        "older_passes_left_out": len(found) - len(recent),
    }
    comments = [
        "Pass at {peak}: phase RMS {rms_before_deg:.1f} deg before, {rms_after_deg:.1f} deg after".format(**one)
        for one in passes
    ]
    files = {"json": format_json(record), "omm": format_omm(improved.after, comments)}
    if norad_id <= LARGEST_ID:
        files["tle"] = format_tle(improved.after)
    for ending, text in files.items():
        write_text(out / f"{norad_id}.{ending}", text)
    if out == results / "orbits":  # its satellite's page shows it
        states = (results / "sessions").rglob(STATE_FILE)
        known = indexed.get("present") or {path.parent.relative_to(results / "sessions").as_posix() for path in states}
        index.run(results, set(known) - set(gone), gone, indexed.get("accepted"))
    return record, [out / f"{norad_id}.{ending}" for ending in files]
