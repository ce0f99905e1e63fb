"""Running fringetrack as a user does, and looking at what it leaves."""

import csv
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import scenes
from fringetrack.formats._export.simulated_archive import format_recording
from fringetrack.simulation.observe import simulate

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "fringetrack"]


def fringetrack(*arguments, status=0, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def write_recording(path, seed=0, **given):
    """A short simulated recording, quiet unless passes are given."""
    simulated = simulate(scenes.ONE_BASELINE, scenes.scenario(**{"duration_s": 400, "seed": seed, **given}))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(format_recording(simulated.recording), encoding="utf-8")
    return simulated


def summary(out, session):
    return json.loads((out / "sessions" / session / "summary.json").read_text(encoding="utf-8"))


def contents(out):
    """Every file that must be reproducible, by its path within the results."""
    files = [*(out / "sessions").rglob("*"), out / "index.html", out / "passes.csv"]
    return {str(path.relative_to(out)): path.read_bytes() for path in files if path.is_file()}


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def written(out):
    """When each session's stage files were last written."""
    return {
        path.relative_to(out / "sessions"): path.stat().st_mtime_ns
        for path in (out / "sessions").rglob("*.h5")
        if path.stem != "elements"
    }


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def copy_of(folder, target):
    return Path(shutil.copytree(folder, target, symlinks=True, dirs_exist_ok=True))
