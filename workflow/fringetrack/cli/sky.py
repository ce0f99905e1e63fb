"""Commands about objects on the sky: plan, locate and orbit."""

from pathlib import Path

import click

from fringetrack.cli import options


@click.command()
@options.config
@options.catalog
@click.option(
    "--start",
    default="now",
    help="`now`, or such as 2026-03-01T18:00, in the configuration's zone unless it names one.",
)
@click.option("--hours", type=click.FloatRange(0, 24 * 14, min_open=True), default=12.0, help="How long to look ahead.")
@click.option(
    "--source", "sources", multiple=True, help="A calibrator; repeat for more. Otherwise Cas A, Cyg A, Tau A and Vir A."
)
@click.option("--object", "objects", type=int, multiple=True, help="Only this catalogue number; repeat for more.")
@click.option("--max-miss-deg", type=click.FloatRange(0, 90, min_open=True), help="Otherwise half the beam's width.")
@click.option("--min-elevation-deg", type=click.FloatRange(0, 90), default=10.0, help="Lower passes are left out.")
@click.option("--debris", is_flag=True, help="Also list debris and rocket bodies, which do not transmit.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV instead of a table.")
@click.option("--results", type=options.FOLDER, help="Also predict the unlisted objects of this results folder.")
def plan(
    config: Path | None,
    catalog: Path | None,
    start: str,
    hours: float,
    sources: tuple[str, ...],
    objects: tuple[int, ...],
    max_miss_deg: float | None,
    min_elevation_deg: float,
    as_csv: bool,
    debris: bool = False,
    results: Path | None = None,
) -> None:
    """List the passes through the beam at each calibrator."""
    from fringetrack.formats._export.tables import format_csv
    from fringetrack.pipeline.plan import with_catalog
    from fringetrack.stages._commands.forecast import TITLES, forecast

    settings = with_catalog(options._settings_near(Path.cwd(), config), catalog)
    rows, notes = forecast(settings, start, hours, sources, objects, max_miss_deg, min_elevation_deg, debris, results)
    for note in notes:
        click.echo(f"Note: {note}", err=True)
    if as_csv:
        click.echo(format_csv(TITLES, rows), nl=False)
        return
    table = [TITLES, *([str(cell) for cell in row] for row in rows)]
    widths = [max(len(row[k]) for row in table) for k in range(len(TITLES))]
    for row in table:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


@click.command()
@click.argument("file", type=options.FILE)
@options.config
@click.option(
    "--calibration", type=options.EXISTING, help="A calibration.json, for the baseline, its errors and its phase."
)
@options.as_json
def locate(file: Path, config: Path | None, calibration: Path | None, as_json: bool) -> None:
    """Measure how far a recording's fixed source lies from its stated position."""
    from fringetrack.formats._export.tables import format_json
    from fringetrack.stages._commands.locate import locate_source

    found = locate_source(file, options._settings_near(file, config), calibration)
    if as_json:
        click.echo(format_json(found), nl=False)
        return
    click.echo(
        "{source} is at RA {ra_deg:.5f}°, Dec {dec_deg:+.5f}° (ICRS)\n"
        "Δα cos δ = {delta_ra_cos_dec_arcsec:+.1f}″ (Δα = {delta_ra_arcsec:+.1f}″), Δδ = {delta_dec_arcsec:+.1f}″\n"
        "1σ ellipse: {sigma_major_arcsec:.1f}″ × {sigma_minor_arcsec:.1f}″ "
        "at position angle {position_angle_deg:.0f}°; phase RMS {rms_deg:.1f}°".format(**found)
    )
    for warning in found["warnings"]:
        click.echo(f"Warning: {warning}", err=True)


@click.command()
@click.argument("results", type=options.FOLDER)
@click.argument("norad_id", type=click.IntRange(0))
@click.option("--out", type=options.NEW_FOLDER, help="Where to write. Otherwise RESULTS/orbits.")
def orbit(results: Path, norad_id: int, out: Path | None) -> None:
    """Fit one object's elements to all its identified passes in RESULTS, and write them as TLE and OMM."""
    from fringetrack.stages._commands.improve import improve_object

    record, written = improve_object(results, norad_id, out or results / "orbits")
    for one in record["passes"]:
        click.echo(
            "{session} pass {pass}: phase RMS {rms_before_deg:.1f}° before, {rms_after_deg:.1f}° after".format(**one)
        )
    click.echo("\n".join(f"Wrote {path}" for path in written))
