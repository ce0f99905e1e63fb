import json
import zipfile

import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from sgp4.api import Satrec
from sgp4.exporter import export_omm

import authority
from fringetrack.errors import ConfigError
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.catalogs import parse_catalog, read_catalog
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


def as_kvn(fields):
    return "\n".join(f"{key} = {value}" for key, value in ({"CCSDS_OMM_VERS": 2} | fields).items())


@pytest.mark.parametrize("system", ["TAI", "TT", "UT1", "GPS"])
def test_an_epoch_in_another_time_system_is_converted(system):
    moment = Time(EPOCH_UNIX_S, format="unix", precision=6)
    moment.delta_ut1_utc = authority.moments(EPOCH_UNIX_S, 0.0).dut1
    epoch = (moment.tai - 19 * units.s if system == "GPS" else getattr(moment, system.lower())).isot
    catalog = parse_catalog(as_kvn(OMM | {"TIME_SYSTEM": system, "EPOCH": epoch}).encode()).catalog
    assert catalog.epoch_unix_s[0] == pytest.approx(EPOCH_UNIX_S, abs=0.005)


@pytest.mark.parametrize(
    ("key", "value"),
    [("REF_FRAME", "GCRF"), ("CENTER_NAME", "MOON"), ("MEAN_ELEMENT_THEORY", "DSST"), ("EPHEMERIS_TYPE", 4)],
)
def test_elements_that_are_not_sgp4s_are_skipped_with_the_reason(key, value):
    parsed = parse_catalog(json.dumps([OMM, OMM | {key: value}]).encode())
    assert len(parsed.catalog) == 1
    assert f"is {value}, not" in parsed.damaged[0]


def test_a_tle_of_another_theory_is_skipped():
    parsed = parse_catalog("\n".join([*LINES, LINES[0].replace(" 0  999", " 4  999"), LINES[1]]).encode())
    assert len(parsed.catalog) == 1
    assert "4" in parsed.damaged[0].partition(":")[2]


@pytest.mark.parametrize("form", [as_kvn, as_xml, as_csv, json.dumps])
def test_an_object_is_kept_to_the_end_of_its_last_day_with_its_whole_name(form):
    catalog = parse_catalog(form(OMM | {"DECAY_DATE": "2022-01-22", "OBJECT_NAME": "ONE [B]"}).encode()).catalog
    assert [catalog.usable(EPOCH_UNIX_S + hours * 3600, 14)[0] for hours in (35, 36)] == [True, False]
    assert catalog.entry(0).name == "ONE [B]"


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_sets_with_one_epoch_the_later_issue_wins(order):
    entries = [OMM | {"ELEMENT_SET_NO": 7, "INCLINATION": 50}, OMM | {"ELEMENT_SET_NO": 8, "INCLINATION": 51}]
    assert parse_catalog(json.dumps(entries[::order]).encode()).catalog.nearest(EPOCH_UNIX_S).mean_elements[0, 2] == 51


@pytest.mark.parametrize(
    "text",
    [
        "\n".join(["# with MEAN_MOTION, EPOCH and CCSDS_OMM_VERS in a comment", "ONE", *LINES]),
        "\n".join(["[ONE]", *LINES]),
        json.dumps([{"tle0": "0 ONE", "tle1": LINES[0], "tle2": LINES[1]}]),
    ],
    ids=["comment", "bracket", "lines in JSON"],
)
def test_the_format_is_not_guessed_from_a_word_or_a_first_character(text):
    assert parse_catalog(text.encode()).catalog.norad_id.tolist() == [4321]


def test_a_leap_second_between_epoch_and_pass_is_counted():
    leap_unix_s = 1483228800.0
    catalog = Catalog.of([ElementSet(1, "", "", leap_unix_s - 600, (15, 0, 50, 0, 0, 0, 0, 0))])
    before, after = (
        catalog.states_teme(leap_unix_s - 50, np.array([151.0])),
        catalog.states_teme(leap_unix_s + 100, np.zeros(1)),
    )
    assert before[0] == pytest.approx(after[0], abs=1e-3)


def test_user_defined_keys_never_stand_in_for_standard_ones():
    mine = {"USER_DEFINED_EPOCH": "2001-01-01T00:00:00"}
    in_xml = as_xml(OMM).replace(
        "</segment>", '<USER_DEFINED parameter="EPOCH">2001-01-01T00:00:00</USER_DEFINED></segment>'
    )
    for text in (as_kvn(OMM | mine), in_xml):
        assert parse_catalog(text.encode()).catalog.epoch_unix_s == pytest.approx(EPOCH_UNIX_S, abs=0.01)


def test_a_zip_of_a_spreadsheets_copy_and_a_list_with_sizes_is_read_and_missing_drag_is_said(tmp_path):
    floats = {key: float(value) if isinstance(value, int) else value for key, value in OMM.items() if key != "BSTAR"}
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        packed.writestr("a.csv", as_csv(floats))
        packed.writestr("b.tle", "\n".join(["Made-up 2      9.5  3.0  0.0  4.5 d 12", *LINES]))
    catalog, (note,) = read_catalog(tmp_path / "a.zip")
    assert catalog.name.tolist() == [b"MADE-UP, ONE", b"Made-up 2"]
    assert "1 entries state no BSTAR" in note
