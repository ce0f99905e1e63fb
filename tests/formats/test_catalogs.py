import json

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.exporter import export_omm

from fringetrack.errors import ConfigError
from fringetrack.formats.catalogs import parse_catalog, read_catalog
from fringetrack.formats.tle import format_tle
from fringetrack.orbits.catalog import Catalog, ElementSet

# Made up. The lines have no checksum, and sgp4's own reader and exporter say what they mean.
LINES = [
    "1  4321U 70025A   22021.53125000  .00000123  00000-0  45678-4 0  999",
    "2  4321  99.1234 210.5678 0012345  87.6543 272.6101 13.61234567 1234",
]
SATELLITE = Satrec.twoline2rv(*(f"{line}0" for line in LINES))
OMM = export_omm(SATELLITE, "MADE-UP, ONE") | {"NORAD_CAT_ID": 270_000_123}
EPOCH_UNIX_S = 1642769100.0


def as_csv(*entries):
    return "\r\n".join(",".join(f'"{cell}"' for cell in row) for row in [entries[0], *(e.values() for e in entries)])


def as_xml(fields):
    inside = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    return f'<?xml version="1.0"?><ndm xmlns="urn:ccsds"><omm><body><segment>{inside}</segment></body></omm></ndm>'


FORMS = {
    "two lines": ("\n".join(LINES), 4321, ""),
    "three lines, CRLF": ("\r\n".join(["0 MADE-UP, ONE", *LINES, ""]), 4321, "MADE-UP, ONE"),
    "Alpha-5": ("\n".join(["ONE   ", *LINES]).replace(" 4321", "T4321"), 274_321, "ONE"),
    "CSV": (as_csv(OMM), 270_000_123, "MADE-UP, ONE"),
    "JSON, Z": (json.dumps([OMM | {"EPOCH": "2022-01-21T12:45:00Z"}]), 270_000_123, "MADE-UP, ONE"),
    "XML": (as_xml(OMM), 270_000_123, "MADE-UP, ONE"),
    "KVN": ("\n".join(f"{key} = {value}" for key, value in ({"CCSDS_OMM_VERS": 2} | OMM).items()), 270_000_123, None),
}


@pytest.mark.parametrize(("text", "norad_id", "name"), FORMS.values(), ids=FORMS)
def test_every_form_gives_the_orbit_that_sgp4_reads(text, norad_id, name):
    catalog = parse_catalog(text.encode()).catalog
    assert (len(catalog), catalog.entry(0).norad_id) == (1, norad_id)
    assert catalog.entry(0).name == (OMM["OBJECT_NAME"] if name is None else name)
    expected_km = SATELLITE.sgp4_tsince(3000)[1]
    assert catalog.states_teme(EPOCH_UNIX_S, np.array([180_000.0]))[0][0, 0] == pytest.approx(expected_km, abs=1e-3)


def test_damaged_entries_are_skipped_counted_and_named():
    whole = format_tle(parse_catalog("\n".join(["GOOD", *LINES]).encode()).catalog.entry(0))
    flipped, halved = whole.replace("GOOD", "FLIPPED").replace("99.1234", "98.1234"), f"HALVED\n{LINES[0]}\n"
    parsed = parse_catalog((flipped + halved + whole).encode())
    assert (parsed.catalog.name.tolist(), parsed.damaged_count) == ([b"GOOD"], 2)
    assert parsed.damaged == (
        "line 2, object 04321 FLIPPED: line 2 has a wrong checksum",
        "line 5, object 4321 HALVED: line 2 is missing",
    )
    assert "270000123" in parse_catalog(as_csv(OMM, OMM | {"MEAN_MOTION": "x"}).encode()).damaged[0]


def test_decayed_objects_are_dropped():
    entries = [OMM, OMM | {"DECAY_DATE": "2022-01-01"}, OMM | {"MEAN_MOTION": 17.5}]
    assert parse_catalog(json.dumps(entries).encode()).decayed_count == 2
    falling = Catalog.of([ElementSet(1, "", "", EPOCH_UNIX_S, (16.3, 0.001, 51, 0, 0, 0, 0.01, 0))])
    assert np.isnan(falling.states_teme(EPOCH_UNIX_S, 86400.0 * np.arange(3, 14))[0]).all()


def test_a_folder_gives_each_objects_nearest_set(tmp_path):
    for day in (10, 20, 30):
        (tmp_path / f"{day}.json").write_text(json.dumps([OMM | {"EPOCH": f"2022-01-{day}T12:45:00"}]))
    (tmp_path / "error.html").write_text("Service unavailable")
    catalog, notes = read_catalog(tmp_path)
    assert catalog.nearest(EPOCH_UNIX_S).epoch_unix_s.tolist() == [EPOCH_UNIX_S - 86400]
    assert "error.html" in notes[0]
    with pytest.raises(ConfigError, match=r"error\.html: it holds no usable element set"):
        read_catalog(tmp_path / "error.html")
