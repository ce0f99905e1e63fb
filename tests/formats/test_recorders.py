"""Recorders' own files, written here from their published layouts, and the faults of real receivers."""

import re
import struct
import tarfile
import wave
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import scenes
from formats.test_samples import (
    RATE_HZ,
    SETTINGS,
    TIME_S,
    VOLTAGES,
    assert_the_beacon,
    band,
    heard,
    noise,
    stored,
    write_sigmf,
)
from fringetrack.errors import InputError
from fringetrack.formats._radio.headers import read_headed
from fringetrack.formats._radio.strf_spectra import read_records
from fringetrack.formats.recordings import read_recording

START_MS, TUNED_HZ = round(1000 * scenes.START.timestamp()), 137_500_000


def kraken_frames(voltages, length=RATE_HZ):
    for k in range(len(voltages) // length):
        head = bytearray(1024)
        stamp_ms = START_MS + 1000 * (k + 1) * length // RATE_HZ
        fields = {0: 0x2BF7B95A, 28: voltages.shape[1], 64: length, 84: k, 236: 1, 240: 1}
        for at, value in fields.items():
            struct.pack_into("<I", head, at, value)
        for at, value in {40: TUNED_HZ, 56: RATE_HZ, 72: stamp_ms}.items():
            struct.pack_into("<Q", head, at, value)
        yield bytes(head) + voltages[k * length : (k + 1) * length].T.astype("<c8").tobytes()


def wav_bytes(path, voltages):
    """By the standard library, with an `auxi` chunk put in before the samples."""
    with wave.open(str(path), "wb") as file:
        file.setparams((2 * voltages.shape[1], 2, RATE_HZ, 0, "NONE", ""))
        file.writeframes(stored(voltages, "ci16_le"))
    auxi = struct.pack("<4sI8H16xI", b"auxi", 36, 2021, 4, 3, 21, 5, 0, 0, 0, TUNED_HZ)
    return path.read_bytes()[:36] + auxi + path.read_bytes()[36:]


def sdriq_bytes(channel):
    head = struct.pack("<IQQII", RATE_HZ, TUNED_HZ, START_MS, 16, 0)
    return head + struct.pack("<I", zlib.crc32(head)) + stored(channel, "ci16_le")


def warnings_of(path):
    return " ".join(assert_the_beacon(path).reading.warnings)


def test_kraken_frames_in_one_file_and_one_to_a_file(tmp_path):
    (tmp_path / "whole").mkdir()
    (tmp_path / "whole/a.iqf").write_bytes(b"".join(kraken_frames(VOLTAGES)))
    assert warnings_of(tmp_path / "whole/a.iqf") == ""
    for k, frame in enumerate(kraken_frames(VOLTAGES)):
        (tmp_path / f"{k:03d}.iqf").write_bytes(frame + bytes(262_144))
    assert assert_the_beacon(tmp_path / "000.iqf").recording.time_s[-1] > 78


def test_a_wav_file_closed_and_not(tmp_path):
    path = tmp_path / "a.wav"
    path.write_bytes(content := wav_bytes(path, VOLTAGES))
    assert warnings_of(path) == ""
    size_at = content.index(b"data") + 4
    path.write_bytes(content[:size_at] + bytes(4) + content[size_at + 4 : -3])
    assert "not closed cleanly" in warnings_of(path)


def test_sdrangel_files_side_by_side(tmp_path):
    for k in range(2):
        (tmp_path / f"rx{k}.sdriq").write_bytes(sdriq_bytes(VOLTAGES[:, k]))
    assert warnings_of(tmp_path / "rx0.sdriq") == ""


def test_a_sigmf_archive(tmp_path):
    meta = write_sigmf(tmp_path / "a", VOLTAGES)
    with tarfile.open(tmp_path / "b.sigmf", "w") as archive:
        for path in (meta, meta.with_suffix(".sigmf-data")):
            archive.add(path, f"a/{path.name}")
    assert warnings_of(tmp_path / "b.sigmf") == ""


def test_signed_samples_called_unsigned(tmp_path):
    meta = write_sigmf(tmp_path / "a", VOLTAGES)
    meta.write_text(meta.read_text().replace("ci8", "cu8"))
    assert "are signed" in warnings_of(meta)


def test_a_linrad_header_is_not_read_as_samples(tmp_path):
    (tmp_path / "a.ci16").write_bytes(struct.pack("<iddiiiiiB", -1, 1e9, 137.5, 1, 6, 1, 2, RATE_HZ, 0) + bytes(4000))
    with pytest.raises(InputError, match="Linrad"):
        read_recording(tmp_path / "a.ci16", SETTINGS)


def phase_error_rad(path, lost_s=0.0):
    """The largest against the truth, less a constant; and the notes."""
    ingested = read_recording(path, SETTINGS)
    (one,) = ingested.recording.emissions
    turned = (one.visibility[:, 0] * np.exp(-0.3j * one.time_s))[np.abs(one.time_s - 40 - lost_s / 2) > 2 + lost_s]
    return np.abs(np.angle(turned / turned.mean())).max(), " ".join(ingested.reading.warnings)


def test_a_late_channel_is_measured_and_undone(tmp_path):
    voltages = heard(band(1))
    voltages[:, 1] = np.roll(voltages[:, 1], 7)
    error_rad, notes = phase_error_rad(write_sigmf(tmp_path / "a", voltages))
    assert "7 whole samples apart" in notes
    assert error_rad < 0.2


def test_samples_lost_with_no_mark_are_counted(tmp_path):
    voltages = np.delete(VOLTAGES, np.s_[40 * RATE_HZ : 43 * RATE_HZ], 0)
    error_rad, notes = phase_error_rad(write_sigmf(tmp_path / "a", voltages), 3)
    assert float(re.search(r"([\d.]+) s of samples were lost", notes)[1]) == pytest.approx(3, abs=0.4)
    assert error_rad < 0.3


def test_new_phases_are_undone(tmp_path):
    voltages = VOLTAGES * np.where((TIME_S[:, None] > 40) & [False, True], np.exp(2j), 1)
    error_rad, notes = phase_error_rad(write_sigmf(tmp_path / "a", voltages))
    assert "measured on a satellite, and undone" in notes
    assert error_rad < 0.3


def test_a_stepping_gain_is_undone(tmp_path):
    path = write_sigmf(tmp_path / "a", VOLTAGES * np.where(TIME_S[:, None] > 40, 0.4, 1))
    ingested = assert_the_beacon(path)
    (one,) = ingested.recording.emissions
    early, late = (np.median(np.abs(one.visibility[side])) for side in (one.time_s < 38, one.time_s > 42))
    assert late == pytest.approx(early, rel=0.15)
    assert "AGC" in " ".join(ingested.reading.warnings)


@settings(max_examples=300)
@given(
    kind=st.integers(0, 3),
    edits=st.lists(st.tuples(st.integers(0, 260), st.binary(min_size=1, max_size=8)), max_size=4),
    length=st.integers(0, 5000),
)
def test_any_damage_to_a_header_gives_samples_within_the_file_or_a_clear_error(tmp_path_factory, kind, edits, length):
    path, few = tmp_path_factory.getbasetemp() / "damaged", noise(0, 128, 2)
    spectrum = b"HEADER\nUTC_START 2021-04-21T05:00:00.000\nFREQ 1e8 Hz\nBW 1e4 Hz\nLENGTH 1 s\nNCHAN 64\nEND\n"
    whole = [b"".join(kraken_frames(few, 64)), wav_bytes(path, few), sdriq_bytes(few), 3 * spectrum.ljust(512, b"\0")]
    content = bytearray(whole[kind])
    for at, new in edits:
        content[at : at + len(new)] = new
    path.write_bytes(content := content[: 5000 - length])
    assert all(one.offset + one.channels <= len(content) for one in read_records(path)[0])
    with suppress(InputError):
        files = read_headed(path)
        for one in files.captures if files else ():
            assert all(at + one.count * 2 * files.component.itemsize <= len(content) for _, at in one.places)
