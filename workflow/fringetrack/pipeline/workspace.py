"""The folder in which Snakemake works.

Snakemake sees each session under a plain alias, a link to its real folder. So no user's file name
ever passes through a wildcard, a format string or a shell.
"""

import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from fringetrack.pipeline.plan import Orders, Plan, split_into_shards
from fringetrack.stages.fingerprints import digest
from fringetrack.stages.job import PRIVATE_FOLDER

ORDERS_FILE = "orders.json"


def work_folder(out: Path) -> Path:
    return out / PRIVATE_FOLDER / "work"


def alias(session_id: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', session_id)[-60:]}-{digest(session_id)[:10]}"


def lay_out_work(plan: Plan, token: str, workers: int | None) -> Path:
    """Write the orders and return the folder. With no `workers`, one Snakemake gets every session and no shards."""
    work = work_folder(plan.run.out)
    for old in ("shards", "progress", "sessions"):
        shutil.rmtree(work / old, ignore_errors=True)
    (work / "progress").mkdir(parents=True)
    (plan.run.out / "logs").mkdir(exist_ok=True)
    orders, sizes = Orders(plan.run, plan.goal, token, plan.sessions, {}, True, plan.gone), {}
    for k, sessions in enumerate(split_into_shards(plan.pending, workers) if workers else []):
        name = f"{k:05d}"
        replace(orders, sessions=sessions, finish=False, gone=[], name=name).write(work / "shards" / f"{name}.json")
        sizes[name] = [len(sessions), max(session.size_bytes for session in sessions)]
    replace(orders, shards=sizes, sharded=workers is not None).write(work / ORDERS_FILE)
    return work


def link(path: Path, target: Path) -> None:
    if not (path.is_symlink() and path.readlink() == target):
        path.unlink(missing_ok=True)
        path.parent.mkdir(exist_ok=True)
        path.symlink_to(target, target_is_directory=True)


def announce(orders: Orders, **event: Any) -> None:
    """Tell the waiting command of a finished session or of trouble. Each process has a file of its own."""
    with (work_folder(orders.run.out) / "progress" / orders.name).open("a", encoding="utf-8") as file:
        file.write(json.dumps(event) + "\n")


class Announcements:
    def __init__(self, out: Path) -> None:
        self.folder, self.read_bytes = work_folder(out) / "progress", dict[Path, int]()

    def new(self) -> Iterator[dict[str, Any]]:
        for path in sorted(self.folder.iterdir()):
            if path.stat().st_size > (start := self.read_bytes.get(path, 0)):
                whole, newline, _ = path.read_bytes()[start:].rpartition(b"\n")
                self.read_bytes[path] = start + len(whole + newline)
                # A line cut short by a full disk runs into the next; only the last part is whole.
                yield from (json.loads(line[line.rfind(b'{"') :]) for line in whole.splitlines())
