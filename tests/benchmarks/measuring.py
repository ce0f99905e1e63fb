"""What a command costs, with everything that it starts."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Cost:
    wall_s: float
    cpu_s: float
    largest_process_mb: float
    stolen_s: float


def stolen_s():
    """Time that a virtual machine's host has withheld from a core that had work, averaged over the cores."""
    counters = Path("/proc/stat")
    ticks = int(counters.read_text().split()[8]) if counters.exists() else 0
    return ticks / os.sysconf("SC_CLK_TCK") / os.cpu_count()


def cost_of(*command, cwd=None):
    start_s, stolen_before_s = time.perf_counter(), stolen_s()
    process = subprocess.Popen(list(map(str, command)), cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    said = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(process.args)} failed:\n{said.decode()[-3000:]}")
    per_mb = 2**20 if sys.platform == "darwin" else 2**10
    wall_s, cpu_s = time.perf_counter() - start_s, usage.ru_utime + usage.ru_stime
    return Cost(wall_s, cpu_s, usage.ru_maxrss / per_mb, stolen_s() - stolen_before_s)


class Scorecard:
    """A Markdown table, printed row by row, that remembers its missed targets."""

    def __init__(self):
        self.missed = []
        print("| Work | Measured | Target |\n|---|---|---|", flush=True)

    def row(self, work, measured, target="", met=True):
        print(f"| {work} | {measured} | {target}{'' if met else ', **missed**'} |", flush=True)
        self.missed += [work] * (not met)

    def leave(self):
        sys.exit(f"Missed: {'; '.join(self.missed)}" if self.missed else None)
