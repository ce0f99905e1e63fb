"""Arguments that several commands share. Commands import their work late, so that `--help` and idle runs are quick."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from fringetrack.settings import Settings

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


def _noting_defaults(settings: "Settings") -> "Settings":
    from fringetrack.formats._config.configurations import ASSUMED

    if settings.instrument_assumed:
        click.echo(f"Note: {ASSUMED}", err=True)
    return settings


def _settings_near(place: Path, given: Path | None) -> "Settings":
    from fringetrack.formats._config.configurations import settings_near

    return _noting_defaults(settings_near(place, given))
