"""Speed from voltage samples, beside the bare transforms and a GNU Radio flow graph that are timed in the same run.

It needs Debian's gnuradio, and 5 GB of scratch space. Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import fringetrack.pipeline  # noqa: F401 (one BLAS thread, set before numpy loads)

# isort: split
import numpy as np
import yaml
from scipy.fft import fft

from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND, summary
from fringetrack._radio.correlator import CACHED_SAMPLES, channel_count
from fringetrack.formats._radio.sampled import correlate
from fringetrack.formats.yaml_files import load_settings
from fringetrack.settings import Facts

FLOW_GRAPH = ["/usr/bin/python3", Path(__file__).with_name("flow_graph.py")]
RATE_HZ, ANTENNAS, FAST_RATE_HZ, FAST_ANTENNAS = 48_000, 3, 2_400_000, 5


def transforms_s(samples, channels):
    block = np.ones((CACHED_SAMPLES // channels, channels), np.complex64)
    start_s = time.process_time()
    for _ in range(samples // block.size):
        fft(block)
    return time.process_time() - start_s


def in_turns_s(archive, channels, target):
    """CPU of the bare transforms and of correlating, file by file, so that a change in pace falls on both."""
    settings, paths = load_settings(archive / "config.yaml"), sorted(archive.glob("*.sigmf-meta"))
    correlate(paths[0], Facts(), settings, target, "")  # for its imports
    bare_s = own_s = 0
    for path in paths:
        bare_s += transforms_s(path.with_suffix(".sigmf-data").stat().st_size // 2, channels)
        start_s = time.process_time()
        correlate(path, Facts(), settings, target, "")
        own_s += time.process_time() - start_s
    return bare_s, own_s


def twelve_recordings(card, shared, archive, scratch):
    files, channels = sorted(archive.glob("*.sigmf-data")), channel_count(RATE_HZ, 137.5e6, 1.0)
    radio_s = cost_of(*FLOW_GRAPH, ANTENNAS, channels, RATE_HZ // channels, *files).cpu_s
    bare_s, own_s = in_turns_s(archive, channels, scratch / "spectra.h5")
    card.row(f"Baselines for {len(files)} recordings", f"transforms {bare_s:.1f} CPU s; GNU Radio {radio_s:.0f} CPU s")
    card.row("Correlating, over the transforms", f"{own_s / bare_s:.1f}", "≤ 2.5", own_s <= 2.5 * bare_s)
    card.row("Correlating, over GNU Radio", f"{own_s / radio_s:.2f}", "≤ 0.25", own_s <= 0.25 * radio_s)
    catalog = shared / "reference" / "catalog-2022-01-22.tle"
    whole_s = cost_of(*COMMAND, "run", archive, "--out", scratch / "out", "--catalog", catalog, "--cores", 2).cpu_s
    card.row("From samples to reports, over GNU Radio", f"{whole_s / radio_s:.2f}", "≤ 1.5", whole_s <= 1.5 * radio_s)


def five_antennas(card, folder, duration_s):
    """Noise, one second of it repeated with its antennas rotated, since only the cost is wanted."""
    (folder / "archive").mkdir(parents=True)
    second = np.random.default_rng(0).normal(0, 15, (FAST_RATE_HZ + 9973, FAST_ANTENNAS, 2)).astype(np.int8)
    with (folder / "archive" / "a.ci8").open("wb") as file:
        for k in range(duration_s):
            for antenna in range(FAST_ANTENNAS):
                second[:, antenna] = np.roll(second[:, antenna], 7919 * antenna + k, axis=0)
            file.write(second[:FAST_RATE_HZ].tobytes())
    antennas = {f"a{k}": {"enu_m": [5 * k, k * k, 0]} for k in range(FAST_ANTENNAS)}
    config = {
        "instrument": {"site": {"latitude_deg": 50, "longitude_deg": 0}, "frequency_mhz": 137.5, "antennas": antennas},
        "session": {"start": "2022-01-22T00:00:00Z", "samples": {"rate_hz": FAST_RATE_HZ}},
    }
    (folder / "archive" / "config.yaml").write_text(yaml.safe_dump(config))
    cost = cost_of(*COMMAND, "run", folder / "archive", "--out", folder / "out", "--cores", 2)
    assert summary(folder / "out", "a")["reading"]["samples"] >= duration_s - 1
    (folder / "archive" / "a.ci8").unlink()
    pace, largest_mb = duration_s / cost.wall_s, cost.largest_process_mb
    work, measured = f"Five antennas at 2.4 MS/s for {duration_s} s", f"{pace:.1f} times real time, {largest_mb:.0f} MB"
    card.row(work, measured, "≥ 4 times, < 500 MB", pace >= 4 and largest_mb < 500)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds reference/make_iq.py")
    parser.add_argument("--archive", type=Path, help="what make_iq.py has made already")
    parser.add_argument("--seconds", type=int, nargs="*", default=[60, 180], help="of five antennas, 24 MB each")
    arguments, card = parser.parse_args(), Scorecard()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        for duration_s in arguments.seconds:
            five_antennas(card, scratch / str(duration_s), duration_s)
        if not arguments.archive:
            cost_of(sys.executable, arguments.shared / "reference" / "make_iq.py", scratch / "iq", "--seed", 301)
        twelve_recordings(card, arguments.shared, arguments.archive or scratch / "iq" / "archive", scratch)
    card.leave()


if __name__ == "__main__":
    main()
