"""Doppler curves and waterfalls that Skyfield makes, from the files to names and objects."""

import json

import numpy as np
import pytest
import yaml

import authority
import scenes
from commands import fringetrack, summary
from fringetrack import reduce
from fringetrack.errors import InputError
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats.recordings import read_recording
from fringetrack.orbits.catalog import ElementSet
from fringetrack.settings import Settings

SITE, START_S, CARRIER_HZ = scenes.ONE_BASELINE.site, scenes.START.timestamp(), 437.15e6
CONFIG = {"instrument": {"site": SITE.model_dump()}}
SITES = f"# No ID Lat Lon Height Observer\n0007 XY {SITE.latitude_deg} {SITE.longitude_deg} {SITE.height_m} A Station\n"


def tle(number, behind_deg=0.0):
    return format_tle(
        ElementSet(number, f"SAT-{number}", "", START_S, (15.0, 0.001, 97.6, 40, 30, 200 - behind_deg, 0, 0))
    )


def range_km(time_s):
    return authority.range_km(tle(1), SITE, authority.moments(START_S, time_s))


def received_hz(time_s):
    return CARRIER_HZ * (1 - (range_km(time_s + 0.5) - range_km(time_s - 0.5)) / 299_792.458)


@pytest.fixture(scope="module")
def passes_s():
    """The times of each pass that comes within 1,300 km, in three days."""
    scan_s = np.arange(0, 3 * 86400, 60.0)
    distance_km = range_km(scan_s)
    inner = distance_km[1:-1]
    nearest_s = scan_s[1:-1][(inner < distance_km[:-2]) & (inner <= distance_km[2:]) & (inner < 1300)]
    return [at_s + np.arange(-240, 240, 2.0) for at_s in nearest_s]


def write_dat(path, time_s, site=7):
    """With an oscillator that drifts, noise and one wild point."""
    hertz = (
        received_hz(time_s)
        + 0.05 * (time_s - time_s[0])
        + np.random.default_rng(len(path.name)).normal(0, 10, len(time_s))
    )
    hertz[50] += 3000
    days = 40587 + (START_S + time_s) / 86400
    path.write_text("".join(f"{day:.7f} {hz:.3f} 1.0 {site:04d}\n" for day, hz in zip(days, hertz, strict=True)))


def test_an_strf_folder_gives_an_object_and_then_its_name(tmp_path, passes_s):
    (archive := tmp_path / "archive").mkdir()
    (archive / "sites.txt").write_text(SITES)
    for k, time_s in enumerate(passes_s[:8]):
        write_dat(archive / f"{k}.dat", time_s)
    run = ["run", archive, "--out", out := tmp_path / "out", "--cores", 1]
    assert "New object FT-0001" in fringetrack(*run).stdout
    (found,) = json.loads((out / "objects.json").read_text())["objects"]
    assert (found["norad_id"], len(found["passes"])) == (None, len(passes_s[:8]))
    later = authority.moments(START_S, passes_s[:8][-1][0] + np.arange(0, 86400, 600.0))
    miss_km = authority.range_km("\n".join(["0 X", *found["tle"]]), SITE, later) - authority.range_km(
        tle(1), SITE, later
    )
    assert np.sqrt(np.mean(miss_km**2)) < 2 * found["next_day_sigma_km"] < 30
    assert summary(out, "0")["passes"][0]["verdict"] == "ambiguous"

    (catalog := tmp_path / "catalog.tle").write_text(tle(1) + tle(2, behind_deg=3))
    assert "FT-0001 (SAT-1) now has a name" in fringetrack(*run, "--catalog", catalog).stdout
    (one,) = summary(out, "0")["passes"]
    assert one["identification"]["norad_id"] == 1
    assert one["carrier_mhz"] == pytest.approx(CARRIER_HZ / 1e6, abs=1e-4)
    exported = np.loadtxt(out / "sessions/0/pass-0.dat")
    assert np.abs(exported[:, 1] - received_hz((exported[:, 0] - 40587) * 86400 - START_S)).max() < 80


def test_neighbours_that_a_curve_cannot_tell_apart_get_no_name(tmp_path, passes_s):
    (tmp_path / "sites.txt").write_text(SITES)
    write_dat(tmp_path / "a.dat", passes_s[0])
    (catalog := tmp_path / "catalog.tle").write_text(tle(1) + tle(2, behind_deg=0.02))
    (one,) = reduce(tmp_path / "a.dat", catalog=catalog).summary["passes"]
    assert one["identification"] is None
    assert [own["probability"] for own in one["candidates"]] == pytest.approx([0.5, 0.5], abs=0.3)


@pytest.mark.parametrize("bits", [8, 32])
def test_a_keyed_curve_is_taken_from_a_waterfall_beside_a_steady_carrier(tmp_path, passes_s, bits):
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(CONFIG))
    time_s, rng = np.arange(passes_s[0][0], passes_s[0][-1]), np.random.default_rng(bits)
    channels_hz = CARRIER_HZ - 15e3 + 50 * np.arange(600)
    power = rng.gamma(50, 1 / 50, (len(time_s), 600)) + 3 * (np.arange(600) == 410)
    power += (time_s % 30 < 20)[:, None] * 2 * np.exp(-(((channels_hz - received_hz(time_s + 0.5)[:, None]) / 60) ** 2))
    for k, rows in enumerate(np.array_split(np.arange(len(time_s)), 3)):
        with (tmp_path / f"night_{k:06d}.bin").open("wb") as file:
            for row in rows:
                stamp = np.datetime64(round(1000 * (START_S + time_s[row])), "ms")
                head = f"HEADER\nUTC_START    {stamp}\nFREQ  {CARRIER_HZ} Hz\nBW  30000 Hz\nLENGTH  1 s\nNCHAN  600\n"
                head += "NBITS  8\nMEAN  1.0\nRMS  1.1\n" * (bits == 8) + "END\n"
                small = ((power[row] - 1) / (1.1 * 6 / 256)).round().clip(-128, 127).astype("i1")
                file.write(
                    head.encode().ljust(256, b"\0") + (small if bits == 8 else power[row].astype("<f4")).tobytes()
                )
    (catalog := tmp_path / "catalog.tle").write_text(tle(1) + tle(2, behind_deg=3))
    (one,) = reduce(tmp_path / "night_000000.bin", catalog=catalog).summary["passes"]
    assert one["identification"]["norad_id"] == 1
    assert one["doppler_rms_hz"] < 25


def test_an_unknown_site_and_a_unit_in_doubt_are_named(tmp_path, passes_s):
    settings = Settings.model_validate(CONFIG)
    (tmp_path / "sites.txt").write_text(SITES)
    write_dat(tmp_path / "a.dat", passes_s[0], site=8)
    with pytest.raises(InputError, match="site, 0008, is not in sites"):
        read_recording(tmp_path / "a.dat", settings)
    rows = "".join(f"2021-04-21T05:00:{k:02d}Z,{437.15 - k * 1e-5}\n" for k in range(20))
    (tmp_path / "b.csv").write_text(f"time,frequency\n{rows}")
    with pytest.raises(InputError, match="could be in Hz, kHz or MHz"):
        read_recording(tmp_path / "b.csv", settings)


def test_one_channel_of_samples_from_init_and_simulate_is_named(tmp_path):
    fringetrack("init", tmp_path / "own.yaml", "--antennas", 1)
    one = {"at_s": 150, "height_km": 620, "heading_deg": 335, "miss_deg": 22, "strength": 0.05, "norad_id": 7}
    sampled = yaml.safe_load((tmp_path / "own.yaml").read_text()) | {"start": scenes.START, "passes": [one]}
    (tmp_path / "scenario.yaml").write_text(yaml.safe_dump({"sampled": {"sdr/a": sampled}}))
    fringetrack("simulate", tmp_path / "scenario.yaml", "--out", tmp_path)
    (found,) = reduce(tmp_path / "archive/sdr/a.sigmf-meta").summary["passes"]
    assert (found["identification"]["norad_id"], found["measured"]) == (7, {})
