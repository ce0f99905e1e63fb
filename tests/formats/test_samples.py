"""Voltage samples in each layout. The SigMF files are written, or validated, by the sigmf package."""

import json
from datetime import timedelta

import h5py
import numpy as np
import pytest
import sigmf

import scenes
from fringetrack.errors import InputError
from fringetrack.formats._radio.sampled import correlate
from fringetrack.formats.recordings import read_recording
from fringetrack.settings import Facts, Settings

RATE_HZ, COUNT, START = 4096, 4096 * 80, "2021-04-21T05:00:00.000000Z"
ANTENNAS = {"a": {"enu_m": [0, 0, 0]}, "b": {"enu_m": [20, 0, 0]}}
SETTINGS = Settings.model_validate({"instrument": {"site": scenes.ONE_BASELINE.site, "antennas": ANTENNAS}})
TIME_S = np.arange(COUNT) / RATE_HZ
RAW = "start: 2021-04-21T05:00:00Z\nfrequency_mhz: 137.5\nsamples: {rate_hz: 4096, %s}"


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


def heard(wave):
    """The second antenna's phase leads by 0.3 rad a second."""
    return np.column_stack([wave, wave * np.exp(0.3j * TIME_S)]) + noise(0, COUNT, 2)


def band(seed):
    spectrum = noise(seed, COUNT) * (np.abs(np.fft.fftfreq(COUNT) - 0.2) < 0.1)
    return 2 * np.fft.ifft(spectrum, norm="ortho")


VOLTAGES = heard(0.5 * np.exp(2j * np.pi * (1800 * TIME_S - 10 * TIME_S**2)))


def stored(voltages, datatype, scale=15):
    kind, bits = datatype[1], int(datatype[2:].partition("_")[0])
    pairs = np.stack([voltages.real, voltages.imag], -1) * scale * (200 if bits == 16 else 1)
    component = np.dtype(f"{'>' if datatype.endswith('be') else '<'}{kind}{bits // 8}")
    if kind != "f":
        limits = np.iinfo(component)
        pairs = np.rint(pairs + (limits.max / 2 if kind == "u" else 0)).clip(limits.min, limits.max)
    return pairs.astype(component).tobytes()


def write_sigmf(stem, voltages, datatype="ci8", captures=None, scale=15):
    stem.with_suffix(".sigmf-data").write_bytes(stored(voltages, datatype, scale))
    info = {"core:datatype": datatype, "core:sample_rate": RATE_HZ, "core:num_channels": voltages.shape[1]}
    meta = sigmf.SigMFFile(data_file=stem.with_suffix(".sigmf-data"), global_info=info)
    for first, fields in (captures or {0: {"core:frequency": 137.5e6, "core:datetime": START}}).items():
        meta.add_capture(first, fields)
    meta.tofile(stem.with_suffix(".sigmf-meta"))
    return stem.with_suffix(".sigmf-meta")


def assert_the_beacon(path):
    ingested = read_recording(path, SETTINGS)
    (one,) = ingested.recording.emissions
    assert ingested.recording.start_unix_s == scenes.START.timestamp()
    assert np.abs(np.angle(one.visibility[:, 0] * np.exp(-0.3j * one.time_s))).max() < 0.2
    received_hz = one.spectrum.nominal_hz + one.spectrum.shift_hz
    assert np.nanmedian(np.abs(received_hz - (137.5e6 + 1800 - 20 * one.time_s))) < 12  # of a 64 Hz channel
    return ingested


@pytest.mark.parametrize("datatype", ["ci8", "cu8", "ci16_le", "ci16_be", "cu16_le", "cf32_le", "cf64_le"])
def test_interleaved_sigmf(tmp_path, datatype):
    assert assert_the_beacon(write_sigmf(tmp_path / "a", VOLTAGES, datatype)).reading.warnings == ()


def test_a_collection_with_one_recording_an_antenna(tmp_path):
    names = [write_sigmf(tmp_path / name, VOLTAGES[:, [k]]).name for k, name in enumerate("za")]
    sigmf.SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "both")
    assert_the_beacon(tmp_path / "both.sigmf-collection")


@pytest.mark.parametrize("datatype", ["cu8", "ci8", "ci16", "cf32"])
def test_raw_files_interleaved_and_apart(tmp_path, datatype):
    (tmp_path / "a.bin").write_bytes(stored(VOLTAGES, datatype))
    (tmp_path / "a.yaml").write_text(RAW % f"format: {datatype}")
    assert_the_beacon(tmp_path / "a.bin")
    for k in range(2):
        (tmp_path / f"ch{k}.bin").write_bytes(stored(VOLTAGES[:, k], datatype))
    (tmp_path / "ch0.yaml").write_text(RAW % f"format: {datatype}, files: [ch0.bin, ch1.bin]")
    assert_the_beacon(tmp_path / "ch0.bin")


@pytest.mark.parametrize(
    "second", [{"core:datetime": "2021-04-21T05:00:22.000000Z"}, {"core:global_index": 22 * RATE_HZ}], ids=str
)
def test_a_gap_between_captures_keeps_the_later_times(tmp_path, second):
    captures = {0: {"core:frequency": 137.5e6, "core:datetime": START}, 15 * RATE_HZ: second}
    kept = np.delete(VOLTAGES, slice(15 * RATE_HZ, 22 * RATE_HZ), 0)
    assert assert_the_beacon(write_sigmf(tmp_path / "a", kept, captures=captures)).recording.time_s[-1] == 79.5


def test_retuning_gives_each_stretch_its_own_frequency(tmp_path):
    later = {"core:frequency": 145.8e6, "core:datetime": f"{scenes.START + timedelta(seconds=40):%FT%T.%fZ}"}
    captures = {0: {"core:frequency": 137.5e6, "core:datetime": START}, 40 * RATE_HZ: later}
    emissions = read_recording(write_sigmf(tmp_path / "a", VOLTAGES, captures=captures), SETTINGS).recording.emissions
    assert [one.spectrum.nominal_hz / 1e6 for one in emissions] == pytest.approx([137.5014, 145.8006], abs=1e-4)


def test_the_spectra_are_those_of_scipy(tmp_path):
    from scipy.signal import csd

    correlate([write_sigmf(tmp_path / "a", VOLTAGES, "cf32_le")], Facts(), SETTINGS, tmp_path / "spectra.h5", "")
    with h5py.File(tmp_path / "spectra.h5") as file:
        ours = file["cross"][3, 0].astype(float) @ [1, 1j]
    second = VOLTAGES[3 * RATE_HZ : 4 * RATE_HZ].T
    theirs = np.fft.fftshift(csd(*second, 1, "boxcar", len(ours), 0, detrend=False, return_onesided=False)[1])
    assert ours / np.abs(ours).max() == pytest.approx(theirs / np.abs(theirs).max(), abs=2e-3)


def test_a_dc_spike_and_a_birdie_are_no_emitters(tmp_path):
    local = (1 + 0.7 * np.exp(-2j * np.pi * 900 * TIME_S))[:, None] * [1, 1j]
    assert_the_beacon(write_sigmf(tmp_path / "a", VOLTAGES + local))


FAULTS = {
    "clipped": (VOLTAGES, 90, "Channel 0 is clipped"),
    "not coherent": (np.column_stack([band(1), band(2)]) + noise(0, COUNT, 2), 10, "not coherent"),
    "apart": (np.column_stack([heard(band(1))[:, 0], np.roll(heard(band(1))[:, 1], 3)]), 10, "whole samples apart"),
}


@pytest.mark.parametrize(("voltages", "scale", "message"), FAULTS.values(), ids=FAULTS)
def test_a_receivers_fault_is_named(tmp_path, voltages, scale, message):
    assert message in " ".join(
        read_recording(write_sigmf(tmp_path / "a", voltages, scale=scale), SETTINGS).reading.warnings
    )


def test_a_truncated_file_is_used_as_far_as_it_goes(tmp_path):
    path = write_sigmf(tmp_path / "a", VOLTAGES)
    path.with_suffix(".sigmf-data").write_bytes(stored(VOLTAGES, "ci8")[: 60 * 4 * RATE_HZ + 1])
    assert "a.sigmf-data is truncated" in assert_the_beacon(path).reading.warnings[0]


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("core:num_channels", 4, "4 channels, and the configuration has 2 antennas"),
        ("core:datatype", "ri8", "is real, and complex samples are needed"),
        ("core:dataset", "../elsewhere", "outside its own folder"),
        ("core:dataset", "missing.bin", "missing.bin, cannot be read"),
    ],
)
def test_metadata_that_cannot_be_right_is_refused(tmp_path, key, value, message):
    path = write_sigmf(tmp_path / "a", VOLTAGES)
    meta = json.loads(path.read_text())
    path.write_text(json.dumps(meta | {"global": meta["global"] | {key: value}}))
    with pytest.raises(InputError, match=rf"a\.sigmf-meta: .*{message}"):
        read_recording(path, SETTINGS)
