import gzip
import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fringetrack.errors import InputError
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.catalogs import parse_catalog
from fringetrack.simulation.satellites import random_objects
from reading import read, table

ZONE = ZoneInfo("Asia/Kolkata")
TIMES = {
    "time_s": lambda stamp, start: (stamp - start).total_seconds(),
    "Unix": lambda stamp, start: stamp.timestamp(),
    "MJD": lambda stamp, start: stamp.timestamp() / 86400 + 40587,
    "UTC": lambda stamp, start: stamp.isoformat(timespec="milliseconds"),
    "Время": lambda stamp, start: f"{stamp.astimezone(ZONE):%d.%m.%Y %H:%M:%S.%f}",
}
SIGNALS = {
    ("SIN", "COS"): lambda signal: (signal.imag, signal.real),
    ("re", "im"): lambda signal: (signal.real, signal.imag),
    ("Амплитуда", "phase_deg"): lambda signal: (np.abs(signal), np.angle(signal, deg=True)),
}


def as_text(draw, columns):
    delimiter = draw(st.sampled_from([",", ";", "\t", "  "]))
    mark = draw(st.sampled_from("." if delimiter == "," else ".,"))
    cells = [[v if isinstance(v, str) else repr(v).replace(".", mark) for v in part] for part in columns.values()]
    text = draw(st.sampled_from(["", "Наблюдения спутников\n\n"])) + table(delimiter.join(columns), cells, delimiter)
    text = text.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1251", "cp866"])))
    return gzip.compress(content) if draw(st.booleans()) else content


def as_npz(draw, columns):
    np.savez(file := io.BytesIO(), **columns)
    return file.getvalue()


def as_hdf5(draw, columns):
    with h5py.File(image := io.BytesIO(), "w") as file:
        file.update(columns)
    return image.getvalue()


def as_xlsx(draw, columns):
    book = openpyxl.Workbook()
    for row in [list(columns), *zip(*columns.values(), strict=True)]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


@settings(max_examples=300)
@given(st.data())
def test_any_recording_in_any_form_reads_back_the_same(data):
    draw = data.draw
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    start = datetime.fromtimestamp(draw(st.integers(1_500_000_000, 1_900_000_000)), UTC)
    time_s = np.arange(draw(st.integers(10, 60))) * draw(st.sampled_from([0.01, 0.5, 1, 33]))
    signal = rng.normal(size=(len(time_s), 2)) @ [1, 1j] * 10.0 ** draw(st.integers(-9, 9))
    time_title, signal_titles = draw(st.sampled_from(list(TIMES))), draw(st.sampled_from(list(SIGNALS)))
    columns = {time_title: [TIMES[time_title](start + timedelta(seconds=float(t)), start) for t in time_s]}
    columns |= {title: part.tolist() for title, part in zip(signal_titles, SIGNALS[signal_titles](signal), strict=True)}
    columns = dict(draw(st.permutations(list(columns.items()))))
    content = draw(st.sampled_from([as_text, as_text, as_text, as_npz, as_hdf5, as_xlsx]))(draw, columns)
    sidecar = f"start: {start.isoformat()}" if time_title == "time_s" else f"timezone: {ZONE}"
    recording = read(content, sidecar).recording
    assert recording.start_unix_s - start.timestamp() + recording.time_s == pytest.approx(time_s, abs=1e-3)
    assert recording.visibility[:, 0] == pytest.approx(signal, rel=1e-9, abs=0)


JUNK = [b"\n", b",", b";", b'"', b"#", b":", b"-", b"e999", b"nan", b"inf", b"\0", b"{", b"9" * 30, b" "]
DAMAGE = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 40), st.binary(max_size=6) | st.sampled_from(JUNK)), max_size=8
)


def damaged(content, damage):
    for where, lost, junk in damage:
        at = int(where * len(content))
        content = content[:at] + junk + content[at + lost :]
    return content


TEXTS = [
    "# start: 1997-04-19T23:59:45Z\n# source: {ra_deg: 1, dec_deg: 2}\n" + table(),
    table("time;amplitude;phase_deg", [[f"19.04.1997 23:59:{k:02d}" for k in range(30)], range(30), range(30)], ";"),
    table("h m s I Q atten", [[f"23 59 {k}" for k in range(30)], range(30), range(30), [0] * 30], " "),
]


@settings(max_examples=600)
@given(st.sampled_from(TEXTS), DAMAGE)
def test_damaged_text_gives_a_result_or_our_own_error(text, damage):
    try:
        recording = read(damaged(text.encode(), damage), name="19970419.csv").recording
    except InputError as error:
        assert str(error).startswith("19970419.csv")
    else:
        assert np.all(np.diff(recording.time_s) > 0)
        assert np.isfinite(recording.visibility).all()


@settings(max_examples=300)
@given(DAMAGE)
def test_a_damaged_catalogue_gives_a_result_or_our_own_error(damage):
    text = "".join(map(format_tle, random_objects(4, 1.6e9, np.random.default_rng(0))))
    try:
        parsed = parse_catalog(damaged(text.encode(), damage))
    except InputError as error:
        assert error.cause
    else:
        assert np.isfinite(parsed.catalog.mean_elements).all()
