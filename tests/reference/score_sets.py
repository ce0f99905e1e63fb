"""Reduce the reference sets and hold the figures against the tables of docs/accuracy.md.

Exits with 1 on a missed target, or on a step backwards from the figure that stands there.
"""

import argparse
import json
import operator
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import yaml

from benchmarks.measuring import Scorecard
from commands import ROOT, fringetrack, rows, summary

CATALOG = "catalog-2022-01-22.tle"
# Another processor rounds differently, which moves a median a little but no count.
MEDIAN_SLACK, PRINTED_SLACK = 0.05, 0.005
COMPARISONS = {"≤": operator.le, "≥": operator.ge}


def reduce(shared, out, name, *options, command="run"):
    fringetrack(command, shared / "reference" / name / "archive", "--out", out, "--cores", 1, *options)


def scored(shared, out, name, catalog=CATALOG):
    reduce(shared, out, name, *(["--catalog", shared / "reference" / catalog] if catalog else []))
    command = [sys.executable, shared / "score.py", shared / "reference" / name, out, "--json"]
    figures = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    if "orbit_top_probability" in figures:
        figures["orbit_top_probability_error"] = abs(figures["orbit_top_probability"] - figures["orbit_top_right"])
    return figures


def calibrated(shared, out, name, *options):
    reduce(shared, out, name, *options, command="calibrate")
    return json.loads((out / "calibration.json").read_text(encoding="utf-8"))


def survey(shared, out, name):
    fit = calibrated(shared, out, name)["baselines"]["ew"]
    truth = json.loads((shared / "reference" / name / "truth.json").read_text())["c0"]["baselines"]["ew"]
    miss_m = np.abs(np.subtract(fit["enu_m"], truth["enu_m"]))
    return {"baseline_error_mm": 1e3 * miss_m.max(), "baseline_error_sigmas": (miss_m / fit["enu_sigma_m"]).max()}


def bmx(shared, out, name):
    figures, fit = scored(shared, out, name), calibrated(shared, out, name)["baselines"]["ew"]
    undetermined = {"north", "up"} & {*fit["undetermined"]}
    return figures | {"east_error_m": abs(fit["enu_m"][0] + 8.69), "north_and_up_undetermined": len(undetermined) / 2}


def albatros(shared, out, name):
    figures, folder = scored(shared, out, name, f"{name}/catalog.tle"), shared / "reference" / name
    config = yaml.safe_load((folder / "archive" / "config.yaml").read_text())
    config["instrument"]["baselines"]["b12"]["enu_m"] = [174.35, 3.73, -13.0]
    (out / "nominal.yaml").write_text(yaml.safe_dump(config))
    found = calibrated(shared, out, name, "--config", out / "nominal.yaml", "--catalog", folder / "catalog.tle")
    fit = found["baselines"]["b12"]
    miss = np.subtract([*fit["enu_m"], found["clock_offset_s"]], [174.4, 3.7, -4.7, 1.2])
    return figures | {
        "calibration_error_sigmas": np.abs(miss / [*fit["enu_sigma_m"], found["clock_offset_sigma_s"]]).max()
    }


def uct_sun(shared, out, name):
    figures, (folder,) = scored(shared, out, name, None), (out / "sessions").iterdir()
    slower = re.search(r"([\d.]+)% slower", " ".join(summary(out, folder.name)["warnings"]))
    return figures | {"slowness_error_percent": abs(float(slower[1]) - 3.6) if slower else np.inf}


def tracks(folder):
    """Every row of track.csv: what it belongs to, its time and its direction."""
    table = rows(folder / "track.csv")
    az, el = np.radians([(float(row["az_deg"]), float(row["el_deg"])) for row in table]).T
    return (
        [(row["pass"], row["kind"], row["solution"]) for row in table],
        np.array([datetime.fromisoformat(row["time_utc"]).timestamp() for row in table]),
        np.stack([np.cos(el) * np.sin(az), np.cos(el) * np.cos(az), np.sin(el)], -1),
    )


def as_saved(shared, out, name):
    figures, (keys, times_s, directions) = scored(shared, out, name), tracks(out / "sessions" / "clean")
    differences_deg = [
        np.degrees(np.linalg.norm(other[2] - directions, axis=1).max())
        if other[0] == keys and np.allclose(other[1], times_s, rtol=0, atol=0.01)
        else np.inf
        for other in (tracks(path.parent) for path in out.glob("sessions/**/track.csv"))
    ]
    return figures | {"error_against_clean_deg": max(differences_deg)}


# The longest first, so that both cores finish together.
SETS = {
    "one-baseline": scored,
    "two-baselines": scored,
    "bmx": bmx,
    "albatros": albatros,
    "as-saved": as_saved,
    "survey": survey,
    "uct-sun": uct_sun,
}


def stated():
    """Rows of set, figure, comparison, target and the current figure."""
    row = r"^\| ([a-z-]+) \| `(\w+)` \| ([≤≥]) ([\d.]+) \| ([\d.e-]+) \|"
    found = re.findall(row, (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert {name for name, *_ in found} == set(SETS), "docs/accuracy.md must have rows for every set"
    return [(name, figure, sign, float(target), float(now)) for name, figure, sign, target, now in found]


def bound(figure, sign, target, now):
    """The stricter of the target and the stated figure."""
    slack = MEDIAN_SLACK if re.search("error|sigma_arcmin", figure) else PRINTED_SLACK
    if sign == "≥":
        return max(target, now * (1 - slack))
    # A figure far inside its target is rounding noise.
    return min(target, max(now * (1 + slack), MEDIAN_SLACK * target))


def measure(shared, results, name):
    return SETS[name](shared, results / name, name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds score.py and reference/")
    parser.add_argument("--keep", type=Path, help="leave the results in this folder")
    arguments, expected = parser.parse_args(), stated()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        work = partial(measure, arguments.shared.resolve(), (arguments.keep or Path(scratch)).resolve())
        figures = dict(zip(SETS, pool.map(work, SETS), strict=True))
    card = Scorecard()
    for name, figure, sign, target, now in expected:
        value, limit = figures[name][figure], bound(figure, sign, target, now)
        met = COMPARISONS[sign](value, limit)
        card.row(f"{name}: {figure}", f"{value:.3g}", f"{sign} {target:g}; stated {now:g}", met)
    card.leave()


if __name__ == "__main__":
    main()
