"""Speed on simulated 20-minute sessions, against release 0.1.0, which is taken from git and timed in the same run.

Exits with 1 if a target is missed.
"""

import argparse
import compileall
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import fringetrack.pipeline  # noqa: F401 (one BLAS thread, set before numpy loads)

# isort: split
import numpy as np

import scenes
from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND, ROOT
from fringetrack.errors import ConfigError
from fringetrack.formats._elements.tle import format_tle
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.simulation.observe import simulate
from fringetrack.simulation.satellites import random_objects

OBJECTS, CORES, RELEASED = 25_000, 2, "edd49bc"


def write_session(archive, scenario, seed):
    try:
        one = simulate(scenes.ONE_BASELINE, scenario(seed))
    except ConfigError:  # the side lobe that was drawn is below the horizon
        return write_session(archive, scenario, seed + 90_000)
    (archive / f"s{seed:05d}.csv").write_text(format_recording(one.recording), encoding="utf-8")
    return one.passes[0].listed


def write_archive(folder, scenario, count):
    """With a catalogue of its own."""
    (folder / "archive").mkdir(parents=True)
    with ProcessPoolExecutor(CORES) as pool:
        listed = list(pool.map(partial(write_session, folder / "archive", scenario), range(count), chunksize=10))
    others = random_objects(OBJECTS - count, scenes.START.timestamp(), np.random.default_rng(1))
    objects = [replace(one, norad_id=k + 1) for k, one in enumerate([*listed, *others])]
    (folder / "catalog.tle").write_text("".join(map(format_tle, objects)))
    return folder


def released_code(folder):
    folder.mkdir()
    packed = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "x"], cwd=folder, input=packed, check=True)
    compileall.compile_dir(folder / "workflow", quiet=1)
    return folder / "workflow"


def run(folder, out="out", code=ROOT / "workflow"):
    arguments = ["--out", folder / out, "--catalog", folder / "catalog.tle", "--cores", CORES]
    return cost_of("env", f"PYTHONPATH={code}", *COMMAND, "run", folder / "archive", *arguments)


def measure(folder, few, many):
    card, released = Scorecard(), released_code(folder / "released")
    calm, rough = (
        write_archive(folder / name, scenario, few)
        for name, scenario in (("calm", scenes.random_scenario), ("rough", scenes.rough_scenario))
    )
    # At the same moment, so that a change in the machine's pace falls on all alike.
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(run, calm, "old", released), pool.submit(run, calm), pool.submit(run, rough)]
    old_s, calm_s, rough_s = (one.result().cpu_s / few for one in runs)
    card.row(f"Baseline: a calm session in release 0.1.0, averaged over {few}", f"{old_s:.2f} CPU s")
    card.row("A calm session", f"{calm_s / old_s:.2f} of that", "≤ 1.3", calm_s <= 1.3 * old_s)
    card.row("A rough session", f"{rough_s / old_s:.2f} of that", "≤ 3", rough_s <= 3 * old_s)

    alone_s = run(calm, "alone").cpu_s / few  # sharing the cores costs CPU time, and the large run does not share
    cost = run(large := write_archive(folder / "large", scenes.random_scenario, many))
    growth, busy = cost.cpu_s / many / alone_s, cost.cpu_s / (cost.wall_s - cost.stolen_s) / CORES
    card.row(f"{many:,} sessions: CPU per session", f"{growth:.2f} of that at {few}", "≤ 1.2", growth <= 1.2)
    card.row(f"{many:,} sessions: both cores busy", f"{busy:.0%} of the time they were granted", "≥ 85%", busy >= 0.85)
    largest_mb = cost.largest_process_mb
    card.row(f"{many:,} sessions: largest process", f"{largest_mb:.0f} MB", "< 1 GB", largest_mb < 1000)
    stored_mb = sum(path.stat().st_size for path in (large / "out/sessions").rglob("*.*")) / many / 2**20
    card.row("Results, per session", f"{stored_mb:.2f} MB")
    share = run(large).cpu_s / cost.cpu_s
    card.row(f"{many:,} sessions: a run with nothing new", f"{share:.4f} of the first", "≤ 0.01", share <= 0.01)
    return card


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, nargs=2, default=[54, 400], metavar=("FEW", "MANY"))
    with tempfile.TemporaryDirectory() as folder:
        card = measure(Path(folder).resolve(), *parser.parse_args().sessions)
    card.leave()


if __name__ == "__main__":
    main()
