"""The command group, and what becomes of errors."""

import sys
from typing import Any

import click

from fringetrack import __version__
from fringetrack.cli import _check, _decide, files, runs, sky
from fringetrack.errors import FringetrackError, InputError


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        # A name that the terminal cannot show must not stop a night's run.
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise
        except (FringetrackError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(1 if isinstance(error, InputError | OSError) else 2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="fringetrack")
def main() -> None:
    """Satellite tracks from the recordings of a small radio interferometer.

    Exit status: 0 all done; 1 some recordings failed; 2 wrong call or configuration.
    """


for command in (
    runs.run,
    runs.calibrate,
    _check.check,
    _decide.decide,
    runs.demo,
    runs.verify,
    files.inspect,
    files.init,
    files.simulate,
    sky.plan,
    sky.locate,
    sky.orbit,
):
    main.add_command(command)
