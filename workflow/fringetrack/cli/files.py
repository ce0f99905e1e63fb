"""Commands about single files: inspect, init and simulate."""

from pathlib import Path
from typing import Any

import click

from fringetrack.cli import options

# Of voltage samples, only so much is correlated.
_PLAIN_STATION = """\
# Replace these values with your station's. docs/configuration.md lists every key.

instrument:
  site: {latitude_deg: 52.2, longitude_deg: 0.1, height_m: 20}  # longitude is positive to the east
  timing_sigma_s: 0.5   # how well the clock is known
  frequency_mhz: 137.5  # for planning, and for files that do not say
"""
_INSPECTED_S = 600.0


def _reading_lines(read: dict[str, Any]) -> list[tuple[str, object]]:
    def skipped(skip: dict[str, Any]) -> str:
        lines = f" (line {', '.join(map(str, skip['lines']))})" if skip["lines"][0] else ""
        return f"{skip['count']}: {skip['reason']}{lines}"

    return [
        ("File", read["file"]),
        ("Format", read["format"]),
        ("Encoding", read["encoding"] or "binary"),
        *(("Column", column) for column in read["columns"]),
        ("Time", read["time"]),
        ("Zone", read["timezone"]),
        ("Span", f"{read['start']} to {read['end']}"),
        ("Samples", f"{read['samples']}, {read['step_s']:g} s apart; gaps: {read['gaps']}"),
        ("Source", read["source"] or "none"),
        *(("Set-up", line) for line in read["instrument"]["lines"]),
        *(("Given", fact) for fact in read["facts"]),
        *(("Flagged", f"{count}: {name}") for name, count in read["flagged"].items()),
        *(("Skipped", skipped(skip)) for skip in read["skipped"]),
        *(("Warning", warning) for warning in read["warnings"]),
    ]


@click.command()
@click.argument("file", type=options.FILE)
@options.config
@options.as_json
def inspect(file: Path, config: Path | None, as_json: bool) -> None:
    """Show what is understood of a recording, and how."""
    from fringetrack._diagnosis.suspects import SITE_ERROR_KM, site_apart_km
    from fringetrack.formats._config.configurations import after_changes, changes_before
    from fringetrack.formats._export.tables import format_json
    from fringetrack.formats.recordings import read_recording
    from fringetrack.recording import recording_setup
    from fringetrack.report.summary import _describe_instrument, describe_reading

    settings = options._settings_near(file, config)
    ingested = read_recording(file, settings, _INSPECTED_S)
    settings = after_changes(
        settings, changes_before(settings, ingested.recording.start_unix_s + ingested.recording.time_s[0])
    )
    setup = recording_setup(ingested.recording, settings.instrument)
    read = describe_reading(ingested) | {
        "instrument": _describe_instrument(setup, ingested, settings.instrument_assumed)
    }
    if (stated := ingested.recording.site) and (
        apart_km := site_apart_km(stated.to_site(), setup.site)
    ) > SITE_ERROR_KM:
        read["warnings"] = [*read["warnings"], f"The file says that it was made {apart_km:.0f} km from this site."]
    click.echo(format_json(read) if as_json else "\n".join(f"{name:9} {value}" for name, value in _reading_lines(read)))


@click.command()
@click.argument("path", type=click.Path(path_type=Path), default="config.yaml")
@click.option("--antennas", type=click.IntRange(1, 64), help="For so many plain antennas, in the place of dishes.")
def init(path: Path, antennas: int | None = None) -> None:
    """Write a commented configuration to edit. PATH is a .yaml file, or a folder to put config.yaml in."""
    from fringetrack.bundled import DEFAULT_CONFIG
    from fringetrack.errors import ConfigError
    from fringetrack.store.atomic import write_text

    path = path if path.suffix in (".yaml", ".yml") else path / "config.yaml"
    if path.exists():
        raise ConfigError(f"{path} exists already; move it away first")
    settings = DEFAULT_CONFIG.read_text(encoding="utf-8").partition("\n\n")[2]
    text = f"# Replace these values, which are the preprint's, with your instrument's.\n\n{settings}"
    if antennas:
        places = "".join(f"    a{k}: {{enu_m: [{10 * k}, 0, 0]}}\n" for k in range(antennas))
        text = _PLAIN_STATION + f"  antennas:  # east, north and up, in the order of the channels\n{places}" * (
            antennas > 1
        )
    write_text(path, text)
    click.echo(f"Wrote {path}. Edit it, then try `fringetrack inspect` on one of your recordings.")


@click.command()
@click.argument("scenario", type=options.FILE)
@click.option("--out", type=options.NEW_FOLDER, required=True, help="Where archive/, catalog.tle and truth.json go.")
@options.config
def simulate(scenario: Path, out: Path, config: Path | None) -> None:
    """Make recordings with a known truth from a SCENARIO file."""
    from fringetrack.pipeline.demo import simulate_into

    simulate_into(out, scenario, config)
    click.echo(f"Wrote {out / 'archive'} and {out / 'truth.json'}")
