"""Put each deliberate fault of faults.yaml into a copy of the code. Exits with 1 if the tests let one through."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

from commands import ROOT

FAULTS = yaml.safe_load(Path(__file__).with_name("faults.yaml").read_text(encoding="utf-8"))


def caught_by(name):
    """The first test that fails, or None."""
    fault = FAULTS[name]
    with tempfile.TemporaryDirectory() as folder:
        for part in ("workflow", "config", "resources"):
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, "workflow", "fringetrack", fault["file"])
        path.write_text(path.read_text(encoding="utf-8").replace(fault["right"], fault["wrong"], 1), encoding="utf-8")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-xq",
            "--tb=no",
            f"--basetemp={folder}/tmp",
            f"tests/{fault['tests']}",
        ]
        environment = os.environ | {"PYTHONPATH": f"{folder}/workflow"}
        said = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True).stdout
    return next(iter(re.findall(r"FAILED \S+::(\w+)", said)), None)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="?", default="", help="only the faults whose names hold these")
    names, missed = [name for name in FAULTS if re.search(parser.parse_args().words, name)], 0
    with ThreadPoolExecutor(2) as pool:
        for name, test in zip(names, pool.map(caught_by, names), strict=True):
            print(f"{name}: {test or 'NOT CAUGHT'}", flush=True)
            missed += test is None
    sys.exit(f"{missed} of {len(names)} faults were let through" if missed else None)


if __name__ == "__main__":
    main()
