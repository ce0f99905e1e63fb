"""What a run tells its user: a bar on a terminal, plain lines in a log, and a closing summary."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from fringetrack.pipeline.launch import Outcome
from fringetrack.pipeline.plan import LAST_STAGE, Plan
from fringetrack.pipeline.staleness import stale_stages
from fringetrack.stages.fingerprints import Fingerprinter
from fringetrack.stages.job import PRIVATE_FOLDER
from fringetrack.store.versions import read_record_if_any

MOST_FAILURES_LISTED = 50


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
    click.echo(f"Would reduce {len(plan.pending)} of {len(plan.sessions)} sessions.")


def show_summary(plan: Plan, outcome: Outcome, failed: dict[str, str]) -> None:
    pending = {session.id for session in plan.pending}
    counts = {
        "new": len(outcome.finished.keys() - failed.keys()),
        "unchanged": sum(
            s.id not in pending and s.id not in failed and s.id not in outcome.finished for s in plan.sessions
        ),
        "failed": len(failed),
    }
    extras = {"not finished": len(pending - outcome.finished.keys()), "gone from the archive": len(plan.gone)}
    click.echo(
        ", ".join(f"{count} {what}" for what, count in (counts | {k: v for k, v in extras.items() if v}).items())
    )
    for error in list(failed.values())[:MOST_FAILURES_LISTED]:
        click.echo(f"Failed: {error}", err=True)
    if len(failed) > MOST_FAILURES_LISTED:
        click.echo("The index lists the other failures.", err=True)
    for trouble in outcome.troubles[:5]:
        click.echo(f"Error: {trouble}", err=True)
    if not outcome.complete:
        click.echo("Finished sessions are kept; the same command carries on from here.", err=True)


def _suspicions(out: Path) -> list[str]:
    """What many sessions agree is wrong with the set-up, as the index has it."""
    return (read_record_if_any(out / PRIVATE_FOLDER / "pages.json") or {}).get("suspicions", [])
