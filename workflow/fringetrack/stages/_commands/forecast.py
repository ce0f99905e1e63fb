"""A catalogue and a span of time → the rows of `fringetrack plan`."""

import re
import time
from pathlib import Path

import numpy as np

from fringetrack.errors import ConfigError, InputError
from fringetrack.formats._config.configurations import after_changes, changes_before
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats.catalogs import read_catalog
from fringetrack.formats.yaml_files import validated
from fringetrack.orbits.planning import plan_passes
from fringetrack.recording import make_setup
from fringetrack.settings import Facts, Settings, time_zone
from fringetrack.sky.frames import EARTH_RADIUS_KM
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import iso_utc
from fringetrack.stages._objects import records

TITLES = (
    "time_utc",
    "beam",
    "norad_id",
    "name",
    "miss_deg",
    "elevation_deg",
    "duration_s",
    "fringes",
    "well_determined",
    "why",
)
# As the US catalogue names what cannot transmit.
_SILENT = re.compile(rb"\b(DEB|R/B|AKM|PKM|COOLANT|NEEDLES|TBA)\b")
USUAL_CALIBRATORS = ("Cas A", "Cyg A", "Tau A", "Vir A")


def _setups(settings: Settings, start: str, sources: tuple[str, ...]) -> list[Setup]:
    """One for each calibrator; a drift scan or a flat beam has only its own."""
    session, instrument = settings.session, settings.instrument
    steered = session.pointing is None and (instrument.dish_diameter_m or instrument.beam_fwhm_deg)
    try:
        start_unix_s = (
            float(round(time.time()))
            if start.strip().lower() == "now"
            else parse_moment(start, time_zone(session.timezone), session.date_order)
        )
        instrument = after_changes(settings, changes_before(settings, start_unix_s)).instrument
        facts = [validated(Facts, {"source": name}) for name in sources or (USUAL_CALIBRATORS if steered else ())]
    except InputError as error:
        raise ConfigError(str(error)) from None
    aimed = [session.model_copy(update={"source": one.source, "pointing": None}) for one in facts] or [session]
    if instrument.frequency_mhz is None and session.frequency_mhz is None:
        raise ConfigError("planning needs the frequency; put `frequency_mhz` in the configuration")
    return [make_setup(instrument, one, start_unix_s, tuple(instrument.baselines)) for one in aimed]


def forecast(
    settings: Settings,
    start: str,
    hours: float,
    sources: tuple[str, ...],
    objects: tuple[int, ...],
    max_miss_deg: float | None,
    min_elevation_deg: float,
    debris: bool = True,
    results: Path | None = None,
) -> tuple[list[list[object]], list[str]]:
    """Rows under `TITLES`, and notes. Without `objects`, all within the targets' heights are tried."""
    own = [results / "objects.tle"] if results and records(results) else []
    if not (paths := [*map(Path, filter(None, [settings.catalog.path])), *own]):
        raise ConfigError("planning needs a catalogue; give --catalog, or --results with objects in it")
    setups, read = _setups(settings, start, sources), list(map(read_catalog, paths))
    catalog, notes = (
        sum((one for one, _ in read[1:]), read[0][0]),
        [note for _, own_notes in read for note in own_notes],
    )
    middle_unix_s = setups[0].start_unix_s + hours * 1800
    catalog = catalog.nearest(middle_unix_s)
    reach_km = catalog.semi_major_axis_km * (1 + np.outer([-1, 1], catalog.mean_elements[:, 1])) - EARTH_RADIUS_KM
    in_range = (reach_km[0] <= settings.targets.height_km[1]) & (reach_km[1] >= settings.targets.height_km[0])
    wanted = np.isin(catalog.norad_id, objects) if objects else in_range
    silent = np.array([bool(_SILENT.search(name)) for name in catalog.name]) & (not debris and not objects)
    if np.any(wanted & silent):
        notes.append(f"{np.sum(wanted & silent)} pieces of debris and rocket bodies are left out; --debris lists them")
    if not (wanted := wanted & ~silent).any():
        raise ConfigError(
            "the catalogue has no such object" if objects else "the catalogue has no satellite within `targets`"
        )
    fresh = wanted & catalog.usable(middle_unix_s, settings.catalog.max_age_days)
    if not fresh.any():
        raise ConfigError(
            "the catalogue is stale: its nearest elements are "
            f"{catalog.age_days(middle_unix_s)[wanted].min():.0f} days "
            f"from that time, and catalog.max_age_days is {settings.catalog.max_age_days:g}; download a new one"
        )
    catalog = catalog[np.flatnonzero(fresh)]
    radius_rad = np.radians(max_miss_deg) if max_miss_deg else (setups[0].beam_fwhm_rad or np.pi) / 2
    rows: list[list[object]] = [
        [
            iso_utc(setup.start_unix_s, round(one.time_s))[:19] + "Z",
            setup.source.name if setup.source and setup.pointing_enu is None else "fixed",
            one.norad_id,
            one.name,
            round(float(np.degrees(one.miss_rad)), 2),
            round(float(np.degrees(one.elevation_rad)), 1),
            round(one.duration_s),
            " ".join(f"{count:.1f}" for count in one.fringes),
            "yes" if one.well_determined else "no",
            one.reason,
        ]
        for setup, one in plan_passes(setups, catalog, hours * 3600, radius_rad, np.radians(min_elevation_deg))
    ]
    return rows, notes
