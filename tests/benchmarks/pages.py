"""The archive's pages over 100,000 made-up sessions: their size, and what ten more sessions cost.

Exits with 1 if a target is missed.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import Scorecard
from commands import fringetrack
from fringetrack.stages import index
from fringetrack.stages.job import STATE_FILE
from made_up_results import add_sessions


def cost_s(out, ids):
    start_s = time.process_time()
    index.run(out, ids, [])
    return time.process_time() - start_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sessions", type=int, default=100_000)
    count, card = parser.parse_args().sessions, Scorecard()
    with tempfile.TemporaryDirectory() as name:
        demo, out = Path(name, "demo"), Path(name, "out")
        fringetrack("demo", demo)
        entry = json.loads((demo / "results/sessions/two-baselines" / STATE_FILE).read_text())["entry"]
        ids = add_sessions(out, entry, range(count))
        all_s, before = cost_s(out, ids), {path: path.stat() for path in out.rglob("*.html")}
        largest_mb = max(stat.st_size for stat in before.values()) / 1e6
        card.row(f"All {len(before):,} pages of {count:,} sessions", f"{all_s:.0f} CPU s")
        card.row("The largest page", f"{largest_mb:.2f} MB", "≤ 2 MB", largest_mb <= 2)
        ten_s = cost_s(out, ids + add_sessions(out, entry, range(count, count + 10)))
        rewritten = sum(path.stat().st_mtime_ns != stat.st_mtime_ns for path, stat in before.items())
        card.row("Ten more sessions", f"{ten_s / all_s:.3f} of that; {rewritten} pages", "< 0.1", ten_s < 0.1 * all_s)
    card.leave()


if __name__ == "__main__":
    main()
