"""How cost grows: linking with the archive, and spectra with the night.

Exits with 1 if a target is missed.
"""

import json
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import yaml

import scenes
from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND
from fringetrack.stages import _link
from fringetrack.stages._objects import LINKS_FILE, NONE, read_links
from fringetrack.store import hdf5

PASSES_A_NIGHT, CHANNELS, SPECTRA = 10, 2500, 1260


def linking_cpu_s(reduced, out, stored):
    """Of the demo's six passes. The stored ones are rows of unnamed passes, made up, on the nights before its reach."""
    old = [f"old-{k}" for k in range(stored)]
    for name in old:
        (out / "sessions" / name).mkdir(parents=True)
    with patch.object(_link, "MOST_AT_ONCE", stored):
        _link.run(out, old, {}, print)
    unix_s = 8.58e8 - 86400 * np.arange(stored) / PASSES_A_NIGHT
    rows = {"session": np.arange(stored), "index": np.zeros(stored, int), "serial": np.full(stored, NONE)}
    links = replace(read_links(out), unix_s=unix_s, **rows)
    hdf5.write(out / LINKS_FILE, hdf5.read_provenance(out / LINKS_FILE), links)
    shutil.copytree(reduced / "sessions", out / "sessions", dirs_exist_ok=True)
    start_s = time.process_time()
    _link.run(out, [*old, *(path.name for path in (reduced / "sessions").iterdir())], {}, lambda session: None)
    _link.publish(out)
    if len(json.loads((out / "objects.json").read_text())["objects"]) != 1:
        sys.exit("the demo's object was not found")
    return time.process_time() - start_s


def write_spectra(folder, count):
    """Noise, and a satellite's S-curve every 21 minutes."""
    folder.mkdir()
    (folder / "config.yaml").write_text(yaml.safe_dump({"instrument": {"site": scenes.ONE_BASELINE.site.model_dump()}}))
    rng = np.random.default_rng(0)
    for k in range(count):
        stamp, x = np.datetime64("2021-04-21T20:00:00.000") + np.timedelta64(k, "s"), (k % SPECTRA - 630) / 150
        head = f"HEADER\nUTC_START {stamp}\nFREQ 2247500000 Hz\nBW 250000 Hz\nLENGTH 1 s\nNCHAN {CHANNELS}\nEND\n"
        line = (abs(x) < 3) * np.exp(-((np.arange(CHANNELS) - 1250 + 480 * x / np.hypot(1, x)) ** 2))
        with (folder / f"night_{k // 60:06d}.bin").open("ab") as file:
            file.write(
                head.encode().ljust(256, b"\0") + (rng.gamma(100, 0.01, CHANNELS) + line).astype("<f4").tobytes()
            )


def main():
    card = Scorecard()
    with tempfile.TemporaryDirectory() as scratch:
        folder, costs = Path(scratch), []
        for times in (1, 4, 10):
            with ProcessPoolExecutor(1) as pool:
                pool.submit(write_spectra, folder / f"night-{times}", times * SPECTRA).result()
            costs.append(cost_of(*COMMAND, "run", folder / f"night-{times}", "--out", folder / f"out-{times}"))
        short_mb, full_mb, long_mb = (one.largest_process_mb for one in costs)
        # Spectra are searched 40 minutes at a time, so memory grows up to that length.
        measured = f"{long_mb / short_mb:.2f} times that for 21 minutes, {long_mb / full_mb:.2f} times that for 84"
        card.row(
            f"Memory for 210 minutes of spectra: {long_mb:.0f} MB", measured, "≤ 1.2 of 84", long_mb <= 1.2 * full_mb
        )

        whole_s = cost_of(*COMMAND, "demo", folder / "demo", "--stranger", "--cores", 1).cpu_s
        few_s, many_s = (linking_cpu_s(folder / "demo/results", folder / str(n), n) for n in (1000, 10_000))
        card.row(
            "Linking six passes, with 1,000 stored",
            f"{few_s / whole_s:.2f} of their whole run",
            "≤ 0.5",
            few_s < whole_s / 2,
        )
        card.row("The same with 10,000 stored", f"{many_s / few_s:.2f} times that", "≤ 1.5", many_s < 1.5 * few_s)
    card.leave()


if __name__ == "__main__":
    main()
