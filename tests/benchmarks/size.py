"""Time and memory of `fringetrack run` on one simulated recording, from the usual size to a day at 100 Hz.

Exits with 1 if either grows faster than the number of samples.
"""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import scenes
from benchmarks.measuring import Scorecard, cost_of
from commands import COMMAND, summary, write_recording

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


def main():
    card, before = Scorecard(), None
    for name, duration_s, step_s in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            recording, out = Path(folder, "archive", "one.csv"), Path(folder, "out")
            # In a process of its own, since a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1) as pool:
                pool.submit(write, recording, duration_s, step_s).result()
            cost, samples = cost_of(*COMMAND, "run", recording.parent, "--out", out), duration_s / step_s
            passes, size_mb = len(summary(out, "one")["passes"]), recording.stat().st_size / 2**20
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
