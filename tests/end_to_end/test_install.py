"""The package installed away from the checkout. Only fringetrack itself is installed; its requirements are shared."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from commands import ROOT, contents

PACKAGED = ["pyproject.toml", "README.md", "LICENSE", "Snakefile", "environment.yml", "config", "resources", "workflow"]


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_the_demo_works_when_installed(demo, tmp_path, way):
    source, python = tmp_path / "source", tmp_path / "env" / "bin" / "python"
    source.mkdir()
    for name in PACKAGED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    if way == "wheel":
        call(sys.executable, "-m", "uv", "build", cwd=source)
        (wanted,) = (source / "dist").glob("*.whl")
    else:
        for arguments in ("init", "add .", "-c user.name=test -c user.email=test commit -m test"):
            call("git", *arguments.split(), cwd=source)
        wanted = f"git+{source.as_uri()}"
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    call(sys.executable, "-m", "uv", "pip", "install", "--no-deps", "--python", python, wanted, cwd=tmp_path)
    shutil.rmtree(source)
    (packages,) = (tmp_path / "env").glob("lib/*/site-packages")
    (packages / "shared.pth").write_text(sysconfig.get_path("purelib"))
    found = call(python, "-c", "import fringetrack; print(fringetrack.__file__)", cwd=tmp_path)
    assert Path(found.strip()).is_relative_to(packages)
    call(python.with_name("fringetrack"), "demo", cwd=tmp_path)
    assert contents(tmp_path / "demo" / "results") == contents(demo / "results")
    again = call(python.with_name("fringetrack"), "run", "demo/archive", "--out", "demo/results", cwd=tmp_path)
    assert "4 unchanged" in again
