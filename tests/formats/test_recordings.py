import gzip
import io
import json
from datetime import UTC, datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pytest

import scenes
from fringetrack.recording import Flag
from fringetrack.settings import Facts
from reading import COS, SIN, START, assert_same, read, table

HEAD = "# start: 1997-04-19T23:59:45Z\n"
SIDECAR = "start: 1997-04-19T23:59:45Z\n"
STAMPS = [START + timedelta(seconds=k) for k in range(len(SIN))]


def test_the_table_format():
    ingested = read(f"{HEAD}# source: Cyg A\n" + table())
    assert_same(ingested)
    assert ingested.recording.facts.source == "Cyg A"
    assert (ingested.reading.skipped, ingested.reading.warnings) == ((), ())


def test_a_sidecar_wins_over_the_header_and_the_header_over_the_configuration():
    settings = scenes.SETTINGS.model_copy(update={"session": Facts(source="Sun", frequency_mhz=100, step_s=3)})
    text = f"{HEAD}# source: Cyg A\n# frequency_mhz: 200\n" + table()
    facts = read(text, "source: null", settings=settings).recording.facts
    assert (facts.source, facts.frequency_mhz, facts.step_s) == (None, 200, 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1251", "cp866", "koi8_r"])
def test_a_russian_spreadsheets_export(encoding):
    rows = table("Время, с;Синус (В);Косинус (В)", delimiter=";").replace(".", ",")
    text = f"Протокол наблюдений\n\nИсточник: Лебедь А\n{rows}".replace("\n", "\r\n")
    ingested = read(text.encode(encoding), SIDECAR)
    assert_same(ingested)
    assert ingested.recording.facts.source == "Cyg A"


@pytest.mark.parametrize("header", ["TIME,Im,Re", "t [s],Q,I", "Time (s),SIN (mV),COS (mV)", "seconds,imag,real"])
def test_names_of_columns(header):
    assert_same(read(HEAD + table(header)))


@pytest.mark.parametrize(("title", "scale"), [("phase_rad", 1), ("Phase (°)", 180 / np.pi)])
def test_amplitude_and_phase_in_any_order(title, scale):
    columns = [np.arctan2(SIN, COS) * scale, range(len(SIN)), np.hypot(SIN, COS)]
    assert_same(read((HEAD + table(f"{title},time_s,Amplitude", columns)).encode("cp1252")))


def test_phase_alone():
    recording = read(HEAD + table("time_s,phase_rad", [range(len(SIN)), np.arctan2(SIN, COS) + 4 * np.pi])).recording
    assert recording.phase_only
    assert np.angle(recording.visibility[:, 0]) == pytest.approx(np.arctan2(SIN, COS))


def test_no_header_a_skipped_column_and_a_fixed_step():
    text = table(None, [range(100, 100 + len(SIN)), SIN, COS], "   ")
    assert_same(read(text, f"{SIDECAR}step_s: 1\ncolumns: [skip, sin, cos]"))


def test_several_baselines():
    settings = scenes.SETTINGS.model_copy(update={"instrument": scenes.TWO_BASELINES})
    text = table("time_s,cos_ns,sin_ns,SIN_EW,COS_EW", [range(len(SIN)), SIN, COS, SIN, COS])
    recording = read(HEAD + text, settings=settings).recording
    assert recording.baseline_names == ("ew", "ns")
    assert recording.visibility == pytest.approx(np.column_stack([COS + 1j * SIN, SIN + 1j * COS]))


def test_log_lines_and_a_last_line_cut_short_are_skipped_and_named():
    lines = (HEAD + table()).splitlines()
    ingested = read("\n".join([*lines[:9], "", "WARN: buffer overrun", *lines[9:], "30,0.1234,0."]))
    assert_same(ingested)
    skipped = {skip.reason: skip.lines for skip in ingested.reading.skipped}
    assert skipped == {"blank": (10,), "text": (11,), "cut short at the end of the file": (35,)}


def test_missing_clipped_padded_and_bad_samples_are_flagged():
    sin, cos = np.sin(np.arange(300) / 7.3).clip(None, 0.9).round(6), np.cos(np.arange(300) / 7.3).round(6)
    sin[-20:] = cos[-20:] = 0
    cos[3] = np.nan
    text = HEAD + table(columns=[range(300), sin, cos])
    flags = read(text, "bad: [{from_s: 30, to_s: 32}]").recording.flags[:, 0]
    expected = (sin == 0.9) * Flag.CLIPPED
    expected[3], expected[30:33], expected[-20:] = Flag.MISSING, Flag.MARKED_BAD, Flag.PADDING
    assert flags.tolist() == expected.tolist()


def test_attenuation_from_a_sidecar_includes_both_ends():
    recording = read(HEAD + table(), "attenuation: [{from_s: 5, to_s: 7, db: 20}]").recording
    assert np.flatnonzero(recording.attenuation_db == 20).tolist() == [5, 6, 7]


def test_an_internal_phase_as_a_column_or_a_value():
    column = table("time_s,sin,cos,cal_phase_deg", [range(len(SIN)), SIN, COS, [12.5] * len(SIN)])
    for ingested in (read(HEAD + column), read(HEAD + table(), "internal_phase_deg: 12.5")):
        assert np.degrees(ingested.recording.internal_phase_rad) == pytest.approx(12.5)


def test_gzip():
    assert_same(read(gzip.compress((HEAD + table()).encode())))


def test_xlsx_with_real_dates_a_title_and_a_sheet_of_notes():
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Nothing to see here"])
    sheet = book.create_sheet("Data")
    rows = zip((stamp.replace(tzinfo=None) for stamp in STAMPS), SIN.tolist(), COS.tolist(), strict=True)
    for row in [["Session 12"], [], ["Time (UTC)", "SIN", "COS"], *rows]:
        sheet.append(row)
    book.save(file)
    assert_same(read(file.getvalue()))


@pytest.mark.parametrize(
    "arrays",
    [
        {"time_s": np.arange(len(SIN)), "sin": SIN, "cos": COS, "start": START.isoformat()},
        {"unix": [stamp.timestamp() for stamp in STAMPS], "vis": COS + 1j * SIN, "notes_matrix": np.eye(3)},
        {"time": np.array([s.replace(tzinfo=None) for s in STAMPS], "datetime64[ms]"), "re": COS, "im": SIN},
    ],
)
def test_npz(arrays):
    np.savez_compressed(file := io.BytesIO(), **arrays)
    assert_same(read(file.getvalue()))


@pytest.mark.parametrize("names", [("time_s", "sin", "cos"), ("clock/ticks", "raw/ch0", "raw/ch1")])
def test_plain_hdf5(names):
    with h5py.File(image := io.BytesIO(), "w") as file:
        file.attrs["start"] = START.isoformat()
        for name, values in zip(names, (np.arange(len(SIN)), SIN, COS), strict=True):
            file[name] = values
    mapped = json.dumps({"datasets": dict(zip(("time_s", "sin", "cos"), names, strict=True))})
    assert_same(read(image.getvalue(), mapped if "/" in names[0] else None))


@pytest.mark.parametrize(
    ("title", "written", "sidecar"),
    [
        ("time", lambda t: t.isoformat(), None),
        ("time", lambda t: f"{t + timedelta(hours=4):%d.%m.%Y %H:%M:%S}", "timezone: Europe/Moscow"),
        ("time", lambda t: f"{t:%m/%d/%Y %I:%M:%S %p}", None),
        ("unix", lambda t: t.timestamp(), None),
        ("timestamp", lambda t: int(t.timestamp() * 1000), None),
        ("JD", lambda t: f"{t.timestamp() / 86400 + 2440587.5:.9f}", None),
        ("MJD", lambda t: f"{t.timestamp() / 86400 + 40587:.10f}", None),
        ("hour,minute,second", lambda t: f"{t:%H,%M,%S}", None),
        ("date,time", lambda t: f"{t:%Y-%m-%d,%H:%M:%S}", None),
    ],
)
def test_times_through_midnight(title, written, sidecar):
    assert_same(read(table(f"{title},sin,cos", [map(written, STAMPS), SIN, COS]), sidecar, "19970419-corr.csv"))


def test_the_end_of_summer_time():
    first = datetime(1997, 10, 25, 22, 59, 45, tzinfo=UTC)
    local = (first + timedelta(seconds=k, hours=4 if k < 15 else 3) for k in range(len(SIN)))
    text = table("time,sin,cos", [(f"{t:%Y-%m-%d %H:%M:%S}" for t in local), SIN, COS])
    assert_same(read(text, "timezone: Europe/Moscow"), first)


def test_a_leap_second():
    stamps = [f"2016-12-31T23:59:{s}Z" for s in range(45, 61)] + [f"2017-01-01T00:00:{s:02d}Z" for s in range(14)]
    assert_same(read(table("time,sin,cos", [stamps, SIN, COS])), datetime(2016, 12, 31, 23, 59, 45, tzinfo=UTC))


def test_repeated_and_out_of_order_stamps():
    lines = (HEAD + table()).splitlines(keepends=True)
    ingested = read("".join([*lines[:10], lines[11], lines[10], lines[10], *lines[12:]]))
    assert_same(ingested)
    assert "runs backwards" in " ".join(ingested.reading.warnings)


@pytest.mark.parametrize(("mark", "delimiter", "step_s"), [(",", ",", 1), (".", ";", 1), (",", "\t", 0.5)])
def test_times_saved_with_thousands_separators(mark, delimiter, step_s):
    time_s = 980 + step_s * np.arange(90)
    cells = (f"{one:,g}".replace(",", mark) for one in time_s)
    lines = (delimiter.join([f'"{cell}"', str(k % 7), str(k % 5 + 1)]) for k, cell in enumerate(cells))
    text = "\n".join(["# start: 2020-01-01T00:00:00Z", delimiter.join(["time_s", "sin", "cos"]), *lines, ""])
    assert read(text).recording.time_s == pytest.approx(time_s)


def test_an_hdf5_file_whose_writer_died_gives_its_whole_samples(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", libver="latest") as file:
        file.attrs["start"] = "2020-01-01T00:00:00Z"
        arrays = [file.create_dataset(name, (0,), float, maxshape=(None,)) for name in ("time_s", "sin", "cos")]
        file.swmr_mode = True
        for array, count in zip(arrays, (41, 41, 40), strict=True):
            array.resize((count,))
            array[:] = 1 + np.arange(count)
            array.flush()
        as_left = (tmp_path / "a.h5").read_bytes()
    ingested = read(as_left)
    assert len(ingested.recording.time_s) == 40
    assert "never closed" in ingested.reading.warnings[0]
