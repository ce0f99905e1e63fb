"""The package installed away from the checkout. Only fringetrack itself is installed; its requirements are shared."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from commands import ROOT, contents

PACKAGED = [
    ".gitignore",
    "pyproject.toml",
    "README.md",
    "LICENSE",
    "Snakefile",
    "environment.yml",
    "config",
    "resources",
    "workflow",
]


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def installed(wanted, env):
    """The new environment's packages folder."""
    call(sys.executable, "-m", "venv", "--without-pip", env, cwd=env.parent)
    call(sys.executable, "-m", "uv", "pip", "install", "--no-deps", "--python", env / "bin/python", wanted, cwd=env)
    (packages,) = env.glob("lib/*/site-packages")
    (packages / "shared.pth").write_text(sysconfig.get_path("purelib"))
    return packages


def files_in(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_demo_works_from_a_wheel_and_a_git_url_installs_the_same(demo, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    for name in PACKAGED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    (source / "profiles").symlink_to((ROOT / "profiles").readlink())
    for arguments in ("init", "add .", "-c user.name=test -c user.email=test commit -m test"):
        call("git", *arguments.split(), cwd=source)
    # With no argument, uv makes the source archive and then the wheel from that.
    call(sys.executable, "-m", "uv", "build", cwd=source)
    from_wheel = installed(next((source / "dist").glob("*.whl")), tmp_path / "wheel")
    from_git = installed(f"git+{source.as_uri()}", tmp_path / "git")
    shutil.rmtree(source)
    assert files_in(from_git / "fringetrack") == files_in(from_wheel / "fringetrack")

    found = call(tmp_path / "wheel/bin/python", "-c", "import fringetrack; print(fringetrack.__file__)", cwd=tmp_path)
    assert Path(found.strip()).is_relative_to(from_wheel)
    call(tmp_path / "wheel/bin/fringetrack", "demo", "--cores", "1", cwd=tmp_path)
    assert contents(tmp_path / "demo" / "results") == contents(demo / "results")
    again = call(tmp_path / "git/bin/fringetrack", "run", "demo/archive", "--out", "demo/results", cwd=tmp_path)
    assert "5 unchanged" in again
