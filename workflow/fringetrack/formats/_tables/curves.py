"""One antenna's Doppler curves: a table of time and frequency, or strf's `.dat` with its `sites.txt`."""

import re
from pathlib import Path

import numpy as np

from fringetrack._radio.spectrum import Emission, Spectrum
from fringetrack.arrays import Floats
from fringetrack.errors import InputError
from fringetrack.formats._files.decoding import decode
from fringetrack.formats._tables.columns import SIGNAL_ROLES, Column
from fringetrack.formats._tables.table import Table, note_skipped
from fringetrack.formats._tables.timeline import Timeline
from fringetrack.formats.yaml_files import validated
from fringetrack.recording import Recording, inside
from fringetrack.settings import Facts, SiteSettings

SITES_FILE, FEWEST_POINTS = "sites.txt", 5
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# No satellite transmits lower, and no Doppler shift is a larger share of its carrier.
LOWEST_HZ, WIDEST_SHIFT = 5e6, 1e-3
_STRF_ROW = re.compile(rb"(?m)^[ \t]*[3-8]\d{4}\.\d+[ \t]+\d{7,}\.?\d*[ \t]+\S+[ \t]+\d{1,4}(?:[ \t]+\S+)?[ \t\r]*$")


def is_strf_curve(content: bytes) -> bool:
    lines = [line for line in content[:2000].splitlines()[:9] if line.strip() and not line.startswith(b"#")]
    return 2 * sum(bool(_STRF_ROW.match(line)) for line in lines) > len(lines)


def sites_near(path: Path, top: Path | None = None) -> Path | None:
    """Beside the file or in a folder above it, as far up as `top`. strf keeps it in `data`."""
    folders = (one for one in path.parents if top is None or one.is_relative_to(top))
    return next(
        (own for folder in folders for own in (folder / SITES_FILE, folder / "data" / SITES_FILE) if own.is_file()),
        None,
    )


def _site(number: int, sites: bytes | None) -> SiteSettings | None:
    """A line is its number, two letters, latitude, east longitude, metres and a name. The last duplicate wins."""
    if sites is None:
        return None
    rows = [line.split() for line in decode(sites).splitlines() if "#" not in line]
    if not (own := [row for row in rows if len(row) >= 5 and row[0].isdecimal() and int(row[0]) == number]):
        raise InputError(f"its site, {number:04d}, is not in {SITES_FILE}; add a line for it there")
    try:
        return validated(
            SiteSettings, dict(zip(("latitude_deg", "longitude_deg", "height_m"), own[-1][2:5], strict=True))
        )
    except InputError as error:
        raise InputError(f"site {number:04d} in {SITES_FILE}: {error.cause}") from None


def read_strf_curve(content: bytes, sites: bytes | None, assumed: bool) -> Table:
    """Rows of MJD, frequency in Hz, strength and the site's number."""
    lines = content.splitlines()
    numbers = np.array([k for k, line in enumerate(lines, 1) if _STRF_ROW.match(line)])
    try:
        values = np.array([lines[k - 1].split()[:4] for k in numbers], float)
    except ValueError as error:
        raise InputError(f"it is not as strf writes it ({error})") from None
    # A last line with no end may have been cut within the site's number.
    whole = slice(-1 if not content.endswith(b"\n") and values[-1, 3] != values[0, 3] else None)
    numbers, (days, hertz, strength, site) = numbers[whole], values[whole].T
    if np.ptp(site):
        raise InputError(
            "it mixes sites; split it into one file for each", line=int(numbers[np.argmax(site != site[0])])
        )
    columns = [Column("MJD", "mjd"), Column("frequency", "frequency", "hz"), Column("strength", "strength")]
    table = Table("strf's .dat", columns, {0: days, 1: hertz, 2: strength}, numbers, site=_site(int(site[0]), sites))
    table.header["site_number"] = int(site[0])
    if table.site is None and assumed:
        raise InputError(f"nothing says where site {int(site[0]):04d} is; put strf's {SITES_FILE} beside it")
    if table.site is None:
        table.notes.append(f"There is no {SITES_FILE}, so site {int(site[0]):04d} was taken to be the configured one.")
    left_out = sorted(
        {k for k, line in enumerate(lines, 1) if line.strip() and not line.startswith(b"#")} - set(numbers)
    )
    note_skipped(table.skipped, "cut short, or not a row of four numbers", left_out)
    return table


def _in_hertz(column: Column, values: Floats, usual_hz: float | None) -> Floats:
    """With no unit in its title, one that gives the configured frequency will do. Small values are shifts from that."""
    middle, scale = float(np.median(values)), _HERTZ.get(column.unit)
    fitting = (one for one in _HERTZ.values() if usual_hz and abs(middle * one / usual_hz - 1) < WIDEST_SHIFT * 10)
    scale = scale or next(fitting, 1.0 if middle > LOWEST_HZ else None)
    if scale is None:
        raise InputError(f"column {column.title!r} could be in Hz, kHz or MHz; call it frequency_hz or frequency_mhz")
    if abs(middle) * scale < min(LOWEST_HZ, WIDEST_SHIFT * (usual_hz or 0)):
        return values * scale + (usual_hz or 0)
    if not LOWEST_HZ <= middle * scale < 1e12:
        raise InputError(
            f"column {column.title!r} holds about {middle * scale:.4g} Hz, where no satellite transmits; check "
            "its unit, "
            "or give `frequency_mhz` if it is a shift"
        )
    return values * scale


def assemble_curve(
    table: Table, timeline: Timeline, facts: Facts, usual_mhz: float | None
) -> tuple[Recording, list[str]]:
    """A recording with no baselines, whose one emission may hold several passes."""
    roles = {column.role: k for k, column in reversed(list(enumerate(table.columns)))}
    if "frequency" not in roles:
        if roles.keys() & set(SIGNAL_ROLES):
            raise InputError("it holds a correlator's output, and the configuration has no `baselines`; add them")
        raise InputError(
            "none of its columns is a frequency; name them in the sidecar, as in `columns: [time_s, frequency_hz]`"
        )
    values = table.values[roles["frequency"]]
    usable = np.isfinite(timeline.time_s) & np.isfinite(values) & ((values != 0) | np.any(values < 0))
    note_skipped(table.skipped, "no readable time or frequency", table.lines[~usable].tolist())
    for stretch in facts.bad:
        usable &= ~inside(timeline.time_s, stretch)
    time_s, first = np.unique((facts.time_scale * timeline.time_s[usable]).round(7), return_index=True)
    if len(rows := np.flatnonzero(usable)[first]) < FEWEST_POINTS:
        raise InputError(f"it has only {len(rows)} readable points, and {FEWEST_POINTS} are needed")
    usual_hz = 1e6 * (facts.frequency_mhz or usual_mhz or 0) or None
    hertz, nothing = _in_hertz(table.columns[roles["frequency"]], values[rows], usual_hz), np.zeros((len(rows), 0))
    strength_db = None
    if "strength" in roles:
        given = table.values[roles["strength"]][rows]
        strength_db = (
            given
            if table.columns[roles["strength"]].unit == "db"
            else 10 * np.log10(np.where(given > 0, given, np.nan))
        )
    spectrum = Spectrum(
        nominal_hz := float(np.median(hertz)), hertz - nominal_hz, 0 * hertz, 0.0, strength_db=strength_db
    )
    emissions = (Emission(time_s, nothing + 0j, np.zeros(0), spectrum),)
    flags = nothing.astype(np.uint8)
    recording = Recording(
        timeline.start_unix_s,
        time_s,
        (),
        nothing + 0j,
        flags,
        0 * time_s,
        None,
        False,
        facts,
        emissions=emissions,
        site=table.site,
    )
    return recording, table.notes
