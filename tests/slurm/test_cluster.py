import subprocess

import pytest

import scenes
from commands import COMMAND, contents, fringetrack, wait_for, write_recording

pytestmark = pytest.mark.slurm


@pytest.fixture(scope="module")
def archive_and_local_results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    for k in range(12):
        write_recording(folder / "archive" / f"ночь {{{k}}}.csv", k, passes=[scenes.ACROSS | {"at_s": 200}])
    fringetrack("run", folder / "archive", "--out", folder / "local")
    return folder / "archive", contents(folder / "local")


def jobs(state):
    command = ["squeue", "--noheader", "--states", state, "--format", "%i"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_results_are_those_of_a_local_run(archive_and_local_results, tmp_path):
    archive, local = archive_and_local_results
    before = len(jobs("COMPLETED"))
    fringetrack("run", archive, "--out", tmp_path / "with space", "--profile", "slurm", "--cores", 2)
    assert len(jobs("COMPLETED")) - before == 2
    assert contents(tmp_path / "with space") == local


def test_a_cancelled_job_is_taken_up_again(archive_and_local_results, tmp_path):
    archive, local = archive_and_local_results
    run = subprocess.Popen([*COMMAND, "run", archive, "--out", tmp_path, "--profile", "slurm", "--cores", "2"])
    wait_for(lambda: list(tmp_path.glob("sessions/*/orbit.h5")), "a job to be midway")
    victim = jobs("RUNNING")[0]
    subprocess.run(["scancel", victim], check=True)
    assert run.wait(600) == 0
    assert victim in jobs("CANCELLED")
    assert contents(tmp_path) == local
