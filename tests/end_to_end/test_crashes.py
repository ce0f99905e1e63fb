import os
import resource
import signal
import subprocess

import pytest

from commands import COMMAND, contents, fringetrack, wait_for


def started(demo, out):
    command = [*COMMAND, "run", demo / "archive", "--out", out, "--cores", "2"]
    return subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def test_the_same_command_finishes_after_kills_at_every_stage(demo, tmp_path):
    moments = [".fringetrack/lock", ".fringetrack/work/orders.json", "sessions/*/ingest.h5", "sessions/*/orbit.h5"]
    for moment in [*moments, "sessions/*/report.html"]:
        run = started(demo, tmp_path)
        wait_for(lambda moment=moment: list(tmp_path.glob(moment)), moment)
        os.killpg(run.pid, signal.SIGKILL)
        assert run.wait() == -signal.SIGKILL
    fringetrack("run", demo / "archive", "--out", tmp_path)
    assert contents(tmp_path) == contents(demo / "results")


def test_workers_left_by_a_killed_command_do_not_disturb_the_next(demo, tmp_path):
    run = started(demo, tmp_path)
    wait_for(lambda: list(tmp_path.glob("sessions/*/ingest.h5")), "the first stage")
    run.kill()
    run.wait()
    fringetrack("run", demo / "archive", "--out", tmp_path)
    assert contents(tmp_path) == contents(demo / "results")


def test_a_second_run_is_refused_while_the_first_is_alive(demo, tmp_path):
    run = started(demo, tmp_path)
    wait_for(lambda: list(tmp_path.glob("sessions/*")), "the first run to start")
    os.killpg(run.pid, signal.SIGSTOP)
    try:
        refusal = fringetrack("run", demo / "archive", "--out", tmp_path, status=2).stderr
    finally:
        os.killpg(run.pid, signal.SIGCONT)
    assert f"another run (process {run.pid}" in refusal
    assert run.wait() == 0


@pytest.mark.parametrize("room_bytes", [1000, 100_000])
def test_writes_that_fail_for_lack_of_room_lose_nothing(demo, tmp_path, room_bytes):
    def cramped():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes))

    done = fringetrack("run", demo / "archive", "--out", tmp_path, status=1, preexec_fn=cramped)
    assert "File too large" in done.stderr
    fringetrack("run", demo / "archive", "--out", tmp_path)
    assert contents(tmp_path) == contents(demo / "results")
