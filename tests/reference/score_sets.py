"""Reduce the reference sets, and hold their figures against targets.yaml and the table of docs/accuracy.md.

Exits with 1 on a wrong name, a missed bound, or a figure that the manual states too well.
"""

import argparse
import json
import operator
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

from benchmarks.measuring import Scorecard
from commands import ROOT
from reference.sets import MADE_ON_DEMAND, SETS, Set

TARGETS = yaml.safe_load(Path(__file__).with_name("targets.yaml").read_text(encoding="utf-8"))
COMPARISONS = {"≤": operator.le, "≥": operator.ge}
COLUMNS = (
    *("passes_found", "identified_right", "catalog_error_arcmin", "orbit_top_right"),
    *("orbit_first_error_deg", "orbit_truth_listed", "orbit_nearest_error_deg"),
)
# Another processor rounds differently, which can tip a pass or two and so move a median.
SHARE_SLACK, MEDIAN_SLACK = 0.1, 2.0


def cell(key, value):
    return f"{value:.2g}{'°' if key.endswith('deg') else '′'}" if "error" in key else f"{value:.0%}"


def overstated(name, figures):
    row = re.search(
        rf"^\| {name} \|( \d+% .*)\|$", (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    for key, text in zip(COLUMNS, row[1].split("|"), strict=True) if row else ():
        stated = float(text.strip(" %°′"))
        if figures[key] > MEDIAN_SLACK * stated if "error" in key else figures[key] < stated / 100 - SHARE_SLACK:
            yield key, text.strip()


def judge(card, name, figures):
    for key, target in (
        TARGETS[name] | {"identified_wrong": "≤ 0"} if "identified_wrong" in figures else TARGETS[name]
    ).items():
        sign, bound = (target if isinstance(target, str) else target[1]).split()
        stated = target if isinstance(target, str) else "{} (known to be missed), held at {}".format(*target)
        card.row(f"{name}: {key}", f"{figures[key]:.3g}", stated, COMPARISONS[sign](figures[key], float(bound)))
    for key, stated in overstated(name, figures):
        card.row(f"{name}: {key}", cell(key, figures[key]), f"the manual's {stated}", met=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds score.py and reference/")
    parser.add_argument("sets", nargs="*", help=f"otherwise all but {', '.join(MADE_ON_DEMAND)}")
    parser.add_argument("--keep", type=Path, help="leave the results and figures.json in this folder")
    arguments = parser.parse_args()
    shared, names = arguments.shared.resolve(), arguments.sets or list(SETS)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(2) as pool:
        out = (arguments.keep or Path(scratch)).resolve()

        def measure(name):
            return (SETS | MADE_ON_DEMAND)[name](Set(shared, shared / "reference" / name, out / name))

        figures = dict(zip(names, pool.map(measure, names), strict=True))
        (out / "figures.json").write_text(json.dumps(figures, indent=1, default=float))
    card = Scorecard()
    for name, own in figures.items():
        judge(card, name, own)
    print("\nRows for the manual:")
    for name, own in figures.items():
        if all(own.get(key) is not None for key in COLUMNS):
            print(f"| {name} | {' | '.join(cell(key, own[key]) for key in COLUMNS)} |")
    card.leave()


if __name__ == "__main__":
    main()
