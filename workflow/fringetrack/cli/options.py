"""Arguments that several commands share. Commands import their work late, so that `--help` and idle runs are quick."""

import os
from pathlib import Path

import click

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)
FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
EXISTING = click.Path(exists=True, path_type=Path)
NEW_FOLDER = click.Path(file_okay=False, path_type=Path)

_USABLE_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

config = click.option(
    "--config", type=FILE, help="The configuration. Otherwise the archive's config.yaml, or the preprint's instrument."
)
catalog = click.option("--catalog", type=EXISTING, help="A TLE or OMM file, or a folder of them.")
cores = click.option("--cores", type=click.IntRange(1), default=_USABLE_CORES, help="Processes to run at once.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON for other programs.")


def config_near(file: Path, given: Path | None) -> Path | None:
    """The given configuration, or else that of the archive in which a recording lies."""
    candidates = (folder / "config.yaml" for folder in file.resolve().parents)
    return given or next(
        (path for path in candidates if path.is_file() and b"instrument" in path.read_bytes().replace(b"\0", b"")), None
    )
