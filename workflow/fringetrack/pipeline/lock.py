"""One run at a time in a results folder, with nothing to unlock after a crash."""

import fcntl
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fringetrack.errors import ConfigError
from fringetrack.stages.job import PRIVATE_FOLDER

HEARTBEAT_S = 10.0
WATCH_S = 0.2


def _lock_file(out: Path) -> Path:
    return out / PRIVATE_FOLDER / "lock"


def _alive(token: str) -> bool | None:
    """Whether the process that made a token still runs; None if it is on another machine."""
    host, pid, _ = [*token.split(" "), "", ""][:3]
    if host != socket.gethostname() or not pid.isdigit():
        return None
    try:
        os.kill(int(pid), 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


@contextmanager
def locked(out: Path) -> Iterator[str]:
    """Hold the folder, and give this run's token. The kernel frees the lock when the process dies."""
    path, token = _lock_file(out), f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+", encoding="utf-8") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            taken = False
        except BlockingIOError:
            taken = True
        except OSError:  # some shared file systems have no locks, and there the owner's heartbeat decides
            owner = path.read_text(encoding="utf-8")
            taken = bool(owner) and time.time() - path.stat().st_mtime < 6 * HEARTBEAT_S and _alive(owner) is not False
        if taken:
            host, pid, *_ = [*path.read_text(encoding="utf-8").split(" "), "?"]
            raise ConfigError(f"another run (process {pid} on {host}) is working in {out}; wait for it, or stop it")
        file.truncate(0)
        file.write(token)
        file.flush()
        done = threading.Event()

        def beat() -> None:
            while not done.wait(HEARTBEAT_S):
                with suppress(OSError):
                    os.utime(path)

        threading.Thread(target=beat, daemon=True).start()
        try:
            yield token
        finally:
            done.set()
            file.truncate(0)


def leave_with_the_run(out: Path, token: str, tidy: Callable[[], None] = lambda: None) -> None:
    """End this worker once its run has died or been replaced, so that it cannot disturb the next."""

    def superseded() -> bool:
        try:
            return _alive(token) is False or _lock_file(out).read_text(encoding="utf-8") != token
        except OSError:
            return False  # a shared file system's hiccup

    def watch() -> None:
        while not superseded():
            time.sleep(WATCH_S if _alive(token) else HEARTBEAT_S / 5)
        tidy()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
