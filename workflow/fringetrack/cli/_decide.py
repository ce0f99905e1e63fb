"""The command with which the operator has the last word."""

from pathlib import Path
from typing import Any

import click

from fringetrack.cli import options


@click.command()
@click.argument("results", type=options.FOLDER)
@click.argument("action", type=click.Choice(["accept", "reject", "name", "forget", "split", "join"]))
@click.argument("session")
@click.option("--pass", "number", type=click.IntRange(0), help="The pass that is meant, if there are several.")
@click.option("--as", "norad_id", help="With `name`: the catalogue number, or `none` to take a name away.")
@click.option("--called", help="With `name`: what to call it.")
@click.option("--to", "other", help="With `join`: the id of the object that the pass's object is part of.")
@click.option("--note", help="Why, for the pages.")
def decide(
    results: Path,
    action: str,
    session: str,
    number: int | None,
    norad_id: str | None,
    called: str | None,
    note: str | None,
    other: str | None = None,
) -> None:
    """Accept SESSION's failure, reject or name one of its passes, or forget it. The next run carries it out.

    `split` begins a new object at the pass, and `join` makes the pass's object part of another.
    """
    from fringetrack.errors import ConfigError
    from fringetrack.pipeline._upkeep.decisions import Decision, Decisions
    from fringetrack.stages.job import STATE_FILE
    from fringetrack.store.versions import read_record, read_record_if_any

    if not (state := read_record_if_any(results / "sessions" / session / STATE_FILE)):
        raise ConfigError(f"{results} has no session {session!r}; the index lists their ids")
    if (action == "name") != bool(norad_id and (norad_id.isdecimal() or norad_id.lower() == "none")):
        raise ConfigError("--as goes with `name`, and takes a catalogue number or `none`")
    known = [one["id"] for one in (read_record_if_any(results / "objects.json") or {}).get("objects", [])]
    if other not in (known if action == "join" else [None]):
        raise ConfigError("--to goes with `join`, and takes an id from objects.json")
    given: dict[str, Any] = {"action": action, "session": session, "note": note, "object": other}
    if action not in ("accept", "forget"):
        passes = read_record(results / "sessions" / session / "summary.json")["passes"]
        if (number is None and len(passes) != 1) or (number or 0) >= len(passes):
            raise ConfigError(f"session {session!r} has {len(passes)} passes; choose one with --pass, counting from 0")
        chosen = passes[number or 0]
        given["at"] = chosen["peak"]
        if action in ("split", "join") and not chosen.get("object"):
            raise ConfigError(f"that pass of {session!r} is in no object, so there is nothing to {action}")
        if norad_id and norad_id.isdecimal():
            names = (one["name"] for one in chosen["candidates"] or () if one["norad_id"] == int(norad_id))
            given |= {"norad_id": int(norad_id), "name": called or next(names, None) or None}
    elif action == "accept" and not state.get("refused", state["entry"])["error"]:
        raise ConfigError(f"session {session!r} has not failed, so there is nothing to accept")
    else:
        given["sha256"] = state.get("refused", state).get("session", {}).get("recording_sha256", "")[:16] or None
    (decisions := Decisions(results, {})).add(Decision(**given))
    click.echo(f"Noted in {decisions.path}. The next run carries it out.")
