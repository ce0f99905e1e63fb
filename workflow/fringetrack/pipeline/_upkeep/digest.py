"""What a run tells its operator: a few lines, and a dated page."""

from collections import defaultdict
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

import click

from fringetrack.pipeline.launch import Outcome
from fringetrack.pipeline.plan import Plan
from fringetrack.sky.time import DAY_S
from fringetrack.stages.job import _NEWS_FILE, PRIVATE_FOLDER, STATE_FILE, Run, Session
from fringetrack.store.atomic import write_text
from fringetrack.store.versions import read_record_if_any, write_record

UNTOLD_FILE = f"{PRIVATE_FOLDER}/untold.json"
MOST_FAILURES_LISTED, MOST_NAMES, MOST_ROWS = 50, 8, 500


def _untold(out: Path) -> list[str]:
    return (read_record_if_any(out / UNTOLD_FILE) or {}).get("sessions", [])


def note_pending(plan: Plan) -> None:
    """So that what a killed run finished is in the next one's digest."""
    if plan.pending and plan.goal == "report":
        write_record(
            plan.run.out / UNTOLD_FILE,
            {"sessions": sorted({*_untold(plan.run.out), *(one.id for one in plan.pending)})},
        )


def _stale_catalog(run: Run, session_id: str | None, unix_s: float | None) -> list[str]:
    """Held against the newest recording."""
    own = run._of(session_id or "", unix_s)
    if unix_s is None or not own.catalog:
        return []
    off_days = (
        min((min(max(unix_s, one.first_unix_s), one.last_unix_s) - unix_s for one in own.catalog), key=abs) / DAY_S
    )
    if abs(off_days) <= own.settings.catalog.max_age_days:
        return []
    text = f"{abs(off_days):.0f} days {'older' if off_days < 0 else 'newer'} than the newest recording"
    return [f"The catalogue is stale: its elements are {text}, so they name nothing there. Give one of that date."]


def _copies(sessions: list[Session], new: set[str]) -> list[str]:
    alike = defaultdict[tuple[str, str], list[str]](list)
    for one in sessions:
        alike[one.recording_sha256, one.sidecar_sha256].append(one.id)
    return [
        f"{ids[0]} and {ids[1]}{' and others' * (len(ids) > 2)} are copies of one recording, "
        "and each counts. Remove or forget all but one."
        for ids in alike.values()
        if len(ids) > 1 and new & set(ids)
    ]


def _warnings(plan: Plan) -> list[str]:
    """What the index found amiss when it was last made, and a stale catalogue."""
    record = read_record_if_any(plan.run.out / PRIVATE_FOLDER / "pages.json") or {}
    stale = _stale_catalog(plan.run, *record.get("newest", (None, None)))
    return [*record.get("suspicions", []), *record.get("alerts", []), *stale] if plan.goal == "report" else []


def needs_a_person(plan: Plan, failed: dict[str, str]) -> bool:
    return bool(failed.keys() - plan.accepted.keys() or _warnings(plan))


def counts_line(plan: Plan, outcome: Outcome, failed: dict[str, str]) -> str:
    pending, errors = (
        {one.id for one in plan.pending},
        {name for name, error in (plan.failed | outcome.finished).items() if error},
    )
    counts = {
        "new": len(outcome.finished.keys() - errors),
        "unchanged": len({one.id for one in plan.sessions} - pending - errors - outcome.finished.keys()),
        "failed": len(failed),
    }
    extras = {
        "accepted as failed": len(errors & plan.accepted.keys() - failed.keys()),
        "not finished": len(pending - outcome.finished.keys()),
        "gone from the archive": len(plan.gone),
    }
    return ", ".join(f"{number} {what}" for what, number in (counts | extras).items() if number or what in counts)


def show_summary(plan: Plan, outcome: Outcome, failed: dict[str, str]) -> None:
    click.echo(counts_line(plan, outcome, failed))
    for error in list(failed.values())[:MOST_FAILURES_LISTED]:
        click.echo(f"Failed: {error}", err=True)
    if len(failed) > MOST_FAILURES_LISTED:
        click.echo("The index lists the other failures.", err=True)
    for trouble in outcome.troubles[:5]:
        click.echo(f"Error: {trouble}", err=True)
    if not outcome.complete:
        click.echo("Finished sessions are kept; the same command carries on from here.", err=True)


def _write_page(plan: Plan, **values: Any) -> Path:
    from fringetrack.report._pages.rendering import render

    now, folder = datetime.now(UTC), plan.run.out / "digests"
    page = render(
        "digest.html", root="../", made=f"{now:%Y-%m-%d %H:%M:%S}", notes=plan.notes, most=MOST_ROWS, **values
    )
    names = (f"{now:%Y-%m-%dT%H%M%S}{f'-{k}' * (k > 1)}.html" for k in count(1))
    write_text(path := next(folder / name for name in names if not (folder / name).exists()), page)
    write_text(folder / "latest.html", page)
    return path


def tell(plan: Plan, outcome: Outcome) -> bool:
    """Print the digest and keep its page. Returns whether a failure stands that the operator has not accepted."""
    out, present = plan.run.out, {one.id for one in plan.sessions}
    errors = {name: error for name, error in (plan.failed | outcome.finished).items() if error}
    failed = {name: error for name, error in errors.items() if name in present and name not in plan.accepted}
    show_summary(plan, outcome, failed)
    if plan.goal != "report":
        return bool(failed)
    unfinished = {one.id for one in plan.pending} - outcome.finished.keys()
    states = (
        (name, read_record_if_any(plan.run.folder(name) / STATE_FILE))
        for name in _untold(out)
        if name not in unfinished
    )
    entries = [state["entry"] | {"session": name} for name, state in states if state and name not in errors]
    passes = [(entry, one) for entry in entries for one in entry["passes"]]
    named, doubtful = (
        [pair for pair in passes if pair[1].get("standing") == word] for word in ("identified", "doubtful")
    )
    warnings = [*_warnings(plan), *_copies(plan.sessions, {entry["session"] for entry in entries if entry["passes"]})]
    warnings += [error for name, error in errors.items() if name not in present]
    if passes:
        names = list(dict.fromkeys(one["name"] for _, one in named))
        listed = f" ({', '.join(names[:MOST_NAMES])}{', …' * (len(names) > MOST_NAMES)})" * bool(names)
        click.echo(f"Passes: {len(passes)}; named: {len(named)}{listed}; doubtful: {len(doubtful)}")
    news = (read_record_if_any(out / _NEWS_FILE) or {}).get("lines", [])
    for line in news[:MOST_NAMES]:
        click.echo(line)
    for line in warnings[:MOST_FAILURES_LISTED]:
        click.echo(f"Warning: {line}", err=True)
    accepted = {name: (errors[name], note) for name, note in plan.accepted.items() if name in errors}
    page = _write_page(
        plan,
        counts=counts_line(plan, outcome, failed),
        entries=entries,
        named=named,
        news=news,
        doubtful=doubtful,
        failed=failed,
        accepted=accepted,
        warnings=[*outcome.troubles, *warnings],
    )
    click.echo(f"Digest: {page}")
    (out / _NEWS_FILE).unlink(missing_ok=True)
    write_record(out / UNTOLD_FILE, {"sessions": sorted(unfinished)})
    return bool(failed)
