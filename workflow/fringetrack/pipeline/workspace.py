"""The folder in which Snakemake works.

Snakemake sees each session under a plain alias, a link to its real folder. So no user's file name
ever passes through a wildcard, a format string or a shell.
"""

import json
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from fringetrack.pipeline.plan import Orders, Plan
from fringetrack.stages.fingerprints import digest
from fringetrack.stages.job import PRIVATE_FOLDER, Session

ORDERS_FILE = "orders.json"


def work_folder(out: Path) -> Path:
    return out / PRIVATE_FOLDER / "work"


def alias(session_id: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9]+', '_', session_id)[-60:]}-{digest(session_id)[:10]}"


def lay_out_work(plan: Plan, token: str, own: list[Session], shards: list[list[Session]]) -> Path:
    """Write the orders and return the folder. The first Snakemake reduces its `own` sessions, and starts the shards."""
    work = work_folder(plan.run.out)
    for old in ("shards", "progress", "sessions"):
        shutil.rmtree(work / old, ignore_errors=True)
    (work / "progress").mkdir(parents=True)
    (plan.run.out / "logs").mkdir(exist_ok=True)
    sizes = {}
    for k, sessions in enumerate(shards):
        name, ids = f"{k:05d}", [session.id for session in sessions]
        Orders(plan.run, plan.goal, token, sessions, ids, {}, False, [], name).write(work / "shards" / f"{name}.json")
        sizes[name] = [len(sessions), max(session.size_bytes for session in sessions)]
    ids = [session.id for session in own]
    sessions = [*plan.sessions, *(session for session in own if session.redone_from)]
    Orders(plan.run, plan.goal, token, sessions, ids, sizes, True, plan.gone, accepted=plan.accepted).write(
        work / ORDERS_FILE
    )
    return work


def link(path: Path, target: Path) -> None:
    if not (path.is_symlink() and path.readlink() == target):
        path.unlink(missing_ok=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(target, target_is_directory=True)


def send_report_to(folder: Path, work: Path, arguments: Sequence[str]) -> None:
    """Snakemake puts `--report FILE` in its working folder; a link sends it on to the user's `folder`."""
    words = [part for word in arguments for part in word.split("=", 1)]
    if "--report" in words:
        name = [*words, "-"][words.index("--report") + 1]
        path = Path("report.html" if name.startswith("-") else name)
        if not path.is_absolute() and ".." not in path.parts:
            link(work / path, folder / path)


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
