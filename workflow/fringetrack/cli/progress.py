"""What a run shows while it works: a bar on a terminal, and plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from fringetrack.pipeline.plan import LAST_STAGE, Plan
from fringetrack.pipeline.staleness import stale_stages
from fringetrack.stages.fingerprints import Fingerprinter


@contextmanager
def progress(total: int) -> Iterator[Callable[[str, str | None], None]]:
    """Gives a function to call with each finished session's id and error."""
    from tqdm import tqdm

    done = 0
    with tqdm(total=total, unit="session", disable=not (total and sys.stderr.isatty())) as bar:

        def finished(session_id: str, error: str | None) -> None:
            nonlocal done
            done += 1
            bar.update()
            if bar.disable:
                click.echo(f"[{done}/{total}] {session_id}: {'failed' if error else 'ok'}")

        yield finished


def show_dry_run(plan: Plan) -> None:
    fingerprinter = Fingerprinter(plan.run)
    for session in plan.pending:
        stages = stale_stages(fingerprinter, session)
        click.echo(f"{session.id}: {' '.join(stages[: stages.index(LAST_STAGE[plan.goal]) + 1])}")
    click.echo(f"Would reduce {len(plan.pending)} of {len(plan.sessions) + len(plan.gone)} sessions.")
