"""Commands that work through an archive: run, calibrate, demo and verify."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fringetrack.cli import options

if TYPE_CHECKING:
    from fringetrack.pipeline.plan import Goal


def _archive_options(command: Callable[..., Any]) -> Callable[..., Any]:
    shared = [
        click.argument("archive", type=options.FOLDER),
        click.option("--out", type=options.NEW_FOLDER, required=True, help="The results folder."),
        options.config,
        options.catalog,
        options.cores,
        click.option("--no-catalog", is_flag=True, help="Use no catalogue, although the last run had one. Names stay."),
        click.option("--profile", help="`slurm`, or the folder of your own Snakemake profile."),
        click.option("--dry-run", "-n", is_flag=True, help="List what would be done."),
        click.argument("snakemake_args", nargs=-1, type=click.UNPROCESSED),
    ]
    for decorate in reversed(shared):
        command = decorate(command)
    return command


def _work_through(
    goal: "Goal",
    archive: Path,
    out: Path,
    cores: int,
    config: Path | None = None,
    catalog: Path | None = None,
    profile: str | None = None,
    dry_run: bool = False,
    snakemake_args: tuple[str, ...] = (),
    retry_failed: bool = False,
    no_catalog: bool = False,
) -> None:
    from fringetrack.cli.progress import progress, show_dry_run
    from fringetrack.errors import ConfigError
    from fringetrack.pipeline._upkeep.digest import note_pending, tell
    from fringetrack.pipeline.launch import Outcome, launch, profile_folder
    from fringetrack.pipeline.lock import locked
    from fringetrack.pipeline.plan import archive_settings, check_folders, make_plan

    settings, chosen_profile = (
        archive_settings(archive, config, catalog),
        profile_folder(profile, out) if profile else None,
    )
    check_folders(archive, out)
    options._noting_defaults(settings)
    with locked(out) as token:
        plan = make_plan(archive, out, settings, goal, retry_failed, dry_run, no_catalog)
        for note in plan.notes:
            click.echo(f"Note: {note}", err=True)
        if not (plan.sessions or plan.gone or (out / "index.html").exists()):
            raise ConfigError(f"the archive {archive} holds no recordings")
        if dry_run:
            show_dry_run(plan)
            return
        outcome = Outcome()
        note_pending(plan)
        if goal == "calibration" or snakemake_args or not plan.index_is_current:
            with progress(len(plan.pending)) as finished:
                outcome = launch(plan, token, cores, chosen_profile, snakemake_args, finished)
        failed = tell(plan, outcome)
    if outcome.complete and (page := out / ("index.html" if goal == "report" else "calibration.html")).exists():
        click.echo(f"Open {page}")
    sys.exit(outcome.exit_status or int(failed))


@click.command()
@click.option("--retry-failed", is_flag=True, help="Also try again the recordings that failed and have not changed.")
@_archive_options
def run(**given: Any) -> None:
    """Reduce whatever is new or changed in ARCHIVE. Arguments after `--` go to Snakemake."""
    _work_through("report", **given)


@click.command()
@_archive_options
def calibrate(**given: Any) -> None:
    """Fit the baselines and instrumental phases to ARCHIVE's calibrators and identified satellites."""
    _work_through("calibration", **given)


@click.command()
@click.argument("folder", metavar="[DIR]", type=options.NEW_FOLDER, default="demo")
@options.cores
@click.option("--stranger", is_flag=True, help="Days of an unlisted satellite instead, which becomes an object.")
def demo(folder: Path, cores: int, stranger: bool = False) -> None:
    """Simulate a small archive in DIR, and reduce it there."""
    from fringetrack.pipeline.demo import DEMO_SCENARIO, simulate_into

    simulate_into(folder, DEMO_SCENARIO.with_stem("stranger") if stranger else DEMO_SCENARIO)
    _work_through("report", folder / "archive", folder / "results", cores)


@click.command()
@click.argument("results", type=options.FOLDER)
@click.argument("sessions", nargs=-1)
@click.option("--archive", type=options.FOLDER, help="The archive, if it is not where the last run found it.")
@options.config
@options.catalog
def verify(
    results: Path, sessions: tuple[str, ...], archive: Path | None, config: Path | None, catalog: Path | None
) -> None:
    """Derive SESSIONS again (all by default), and compare their files with those in RESULTS."""
    from fringetrack.errors import ConfigError
    from fringetrack.pipeline import verify as verification
    from fringetrack.pipeline.plan import archive_settings, with_catalog
    from fringetrack.pipeline.workspace import ORDERS_FILE, work_folder

    if config is None and (archive is None or (work_folder(results) / ORDERS_FILE).exists()):
        before, settings = verification.last_call(results)
        archive = archive or before
        if not archive.is_dir():
            raise ConfigError(f"the archive is no longer at {archive}; say where it is with --archive")
        settings = with_catalog(verification._moved(settings, before, archive), catalog)
    else:
        archive = archive or verification.last_call(results)[0]
        settings = archive_settings(archive, config, catalog)
    same = True
    for session_id, differences in verification.verify(archive, results, settings, sessions):
        click.echo(f"{session_id}: {'; '.join(differences) or 'identical'}")
        same = same and not differences
    sys.exit(int(not same))
