"""The command that finds mistakes in a set-up."""

import textwrap
from pathlib import Path

import click

from fringetrack.cli import options


@click.command()
@click.argument("archive", type=options.FOLDER)
@click.option("--out", type=options.NEW_FOLDER, required=True, help="Where check.json and check.html go.")
@options.config
@options.catalog
def check(archive: Path, out: Path, config: Path | None, catalog: Path | None) -> None:
    """Try the usual mistakes of a set-up against a few of ARCHIVE's recordings, and rank them."""
    from fringetrack.pipeline.checksums import Checksums
    from fringetrack.pipeline.plan import _folder_settings, _listed_sessions, archive_settings, check_folders
    from fringetrack.stages._commands.check import check_archive
    from fringetrack.stages.job import PRIVATE_FOLDER, Run

    settings = options._noting_defaults(archive_settings(archive, config, catalog))
    check_folders(archive, out)
    folders, broken = _folder_settings(archive.resolve(), settings)
    run = Run(
        archive=archive.resolve(),
        out=out,
        settings=settings,
        catalog=None,
        calibration=None,
        code={},
        folders=folders,
        broken_folders=broken,
    )
    record = check_archive(run, _listed_sessions(run, Checksums(out / PRIVATE_FOLDER / "checksums.json"))[0])
    for error in record["skipped"].values():
        click.echo(f"Skipped: {error}", err=True)
    for one in record["findings"]:
        click.echo(f"{one['cause'].capitalize()} ({one['probability']:.0%}): {one['advice']}")
        click.echo(textwrap.indent(one["lines"], "    "))
        if one["next_step"]:
            click.echo(f"  To tell it from the others: {one['next_step']}")
    if not record["findings"]:
        confirmed = record["calibrators"] or record["named_after"]
        click.echo(
            "The set-up fits the sky." if confirmed else "No mistake was found, but nothing confirms the set-up."
        )
    if not record["catalog"]:
        click.echo("Without --catalog, a clock that is seconds off does not show.")
    click.echo(f"Open {out / 'check.html'}")
