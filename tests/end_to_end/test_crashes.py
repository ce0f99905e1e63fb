import os
import resource
import signal
import subprocess

import pytest

from commands import COMMAND, contents, copy_of, fringetrack, wait_for


@pytest.fixture
def night(demo, tmp_path):
    """The demo, with two of its sessions still to do."""
    copy_of(demo, tmp_path)
    for session in ("quiet", "two-baselines"):
        for path in (tmp_path / "results" / "sessions" / session).iterdir():
            path.unlink()
    return tmp_path


def arguments(night, cores=1):
    return ["run", night / "archive", "--out", night / "results", "--cores", str(cores)]


def started(night, cores):
    """In a process group of its own, so that a signal reaches the run and nothing else."""
    return subprocess.Popen([*COMMAND, *arguments(night, cores)], start_new_session=True, stdout=subprocess.DEVNULL)


def wait_for_file(night, name):
    wait_for((night / "results" / "sessions" / "two-baselines" / name).exists, name)


def test_the_same_command_finishes_after_kills_early_and_late(demo, night):
    for name, cores in (("source.h5", 2), ("orbit.h5", 1), ("report.html", 1)):
        run = started(night, cores)
        wait_for_file(night, name)
        os.killpg(run.pid, signal.SIGKILL)
        assert run.wait() == -signal.SIGKILL
    fringetrack(*arguments(night))
    assert contents(night / "results") == contents(demo / "results")


def test_a_second_run_is_refused_until_the_first_has_died_and_its_workers_do_no_harm(demo, night):
    run = started(night, 2)
    wait_for_file(night, "ingest.h5")
    os.killpg(run.pid, signal.SIGSTOP)
    try:
        refusal = fringetrack(*arguments(night), status=2).stderr
    finally:
        os.killpg(run.pid, signal.SIGCONT)
        run.kill()
        run.wait()
    assert f"another run (process {run.pid}" in refusal
    fringetrack(*arguments(night))
    assert contents(night / "results") == contents(demo / "results")


def test_writes_that_fail_for_lack_of_room_lose_nothing(demo, night):
    for room_bytes in (1000, 100_000):

        def cramped(room_bytes=room_bytes):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes))

        assert "File too large" in fringetrack(*arguments(night), status=1, preexec_fn=cramped).stderr
    fringetrack(*arguments(night))
    assert contents(night / "results") == contents(demo / "results")
