"""Time and memory of `fringetrack run` on one simulated recording, from the usual size to a day at 100 Hz,
and on drift scans and interference of two lengths.

Exits with 1 if either grows faster than the number of samples.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

import scenes
import troubles
from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND, summary, write_recording
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.simulation.observe import simulate

# Name, duration and step. Each has one pass, so that only the recording's size differs.
SIZES = [
    ("20 minutes at 1 Hz", 1200, 1),
    ("200 minutes at 1 Hz", 12_000, 1),
    ("A day at 1 Hz", 86_400, 1),
    ("A day at 10 Hz", 86_400, 0.1),
    ("A day at 100 Hz", 86_400, 0.01),
]
# Timings on a shared machine scatter by about this much.
LINEAR = 1.3
DAY_MB = 350


def write(path, duration_s, step_s):
    write_recording(path, duration_s=duration_s, step_s=step_s, passes=[scenes.ACROSS])


def write_drift_scan(path, hours):
    """Six passes an hour."""
    rng, session = np.random.default_rng(0), {"source": None, "pointing": {"az_deg": 180, "el_deg": 70}}
    courses = ({"heading_deg": rng.uniform(0, 360), "miss_deg": rng.uniform(-4, 4)} for _ in range(int(6 * hours)))
    passes = [scenes.ACROSS | {"at_s": 300 + 600 * k, "strength": 20} | one for k, one in enumerate(courses)]
    write_recording(path, duration_s=3600 * hours, session=session, passes=passes, attenuation="none")


def write_interference(path, hours):
    """Meteors and lightning from end to end."""
    made, rng = simulate(scenes.ONE_BASELINE, scenes.scenario(duration_s=3600 * hours)), np.random.default_rng(0)
    parts = zip(
        *(np.array_split(one, int(12 * hours)) for one in (made.recording.visibility, made.recording.time_s)),
        strict=True,
    )
    spoilt = [troubles.meteors(troubles.lightning(v, t[:, None], rng), t[:, None], rng) for v, t in parts]
    path.parent.mkdir()
    path.write_text(format_recording(replace(made.recording, visibility=np.concatenate(spoilt))), encoding="utf-8")


def reduced(write, *arguments):
    """The cost, the count of passes, and the recording's size in MB."""
    with tempfile.TemporaryDirectory() as folder:
        recording, out = Path(folder, "archive", "one.csv"), Path(folder, "out")
        # In a process of its own, since a child's peak memory starts from its parent's.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write, recording, *arguments).result()
        cost = cost_of(*COMMAND, "run", recording.parent, "--out", out)
        return cost, len(summary(out, "one")["passes"]), recording.stat().st_size / 2**20


def ten_times(card, name, write, hours):
    (short, few, _), (long, many, _) = reduced(write, hours), reduced(write, 10 * hours)
    card.row(f"{name}, {hours:g} hours", f"{short.cpu_s:.0f} CPU s, {short.largest_process_mb:.0f} MB, {few} passes")
    slower = long.cpu_s / short.cpu_s
    measured = f"{slower:.1f} times that, {long.largest_process_mb:.0f} MB, {many} passes"
    card.row(f"{name}, {10 * hours:g} hours", measured, "≤ 10 times", slower <= 10)


def main():
    card, before = Scorecard(), None
    ten_times(card, "A drift scan with six passes an hour", write_drift_scan, 2.5)
    ten_times(card, "Nothing but interference", write_interference, 0.25)
    for name, duration_s, step_s in SIZES:
        (cost, passes, size_mb), samples = reduced(write, duration_s, step_s), duration_s / step_s
        measured = f"{cost.cpu_s:.1f} CPU s, {cost.largest_process_mb:.0f} MB, {passes} pass"
        target, met = "1 pass", passes == 1
        if before:
            more = samples / before[0]
            slower, larger = cost.cpu_s / before[1].cpu_s, cost.largest_process_mb / before[1].largest_process_mb
            measured += f"; {slower:.1f} and {larger:.1f} times the row above"
            target, met = f"linear: {more:.1f} times", met and max(slower, larger) <= LINEAR * more
        if samples == 86_400:
            target, met = f"{target}; < {DAY_MB} MB", met and cost.largest_process_mb < DAY_MB
        card.row(f"{name}, {size_mb:.2f} MB", measured, target, met)
        before = samples, cost
    card.leave()


if __name__ == "__main__":
    main()
