"""decisions.yaml: the operator's last word on failures, passes and sessions."""

import json
import re
import textwrap
from collections import defaultdict
from datetime import UTC
from pathlib import Path
from typing import Annotated, Literal, Self

import yaml
from pydantic import Field, model_validator

from fringetrack.errors import InputError
from fringetrack.formats._files.decoding import decode
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.formats.yaml_files import load_model, parse_mapping, validated
from fringetrack.settings import Block
from fringetrack.store.atomic import write_text
from fringetrack.store.versions import FORMAT_VERSION, check_format_version

DECISIONS_FILE = "decisions.yaml"
HEADING = f"""\
# The operator's decisions. `fringetrack decide` adds to them, and deleting one undoes it at the next run.
format_version: {FORMAT_VERSION}
decisions:
"""


class Decision(Block):
    """With a `sha256`, it holds only while the recording has that content. `at` is a moment within a pass."""

    action: Literal["accept", "forget", "reject", "name", "split", "join"]
    session: str
    sha256: str | None = None
    at: str | None = None
    norad_id: Annotated[int, Field(ge=0)] | None = None
    name: str | None = None
    object: str | None = None
    note: str | None = None

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.action == "join" and not self.object:
            raise ValueError("to join objects, give the other's id as `object`")
        if self.action not in ("accept", "forget"):
            if self.at is None:
                raise ValueError(f"to {self.action} a pass, give its time as `at`")
            try:
                parse_moment(self.at, UTC)
            except InputError as error:
                raise ValueError(error.cause) from None
        return self


class _File(Block):
    format_version: int = FORMAT_VERSION
    decisions: tuple[Decision, ...] = ()


class Decisions:
    """`moves` gives a session's earlier id, so that a decision follows its recording."""

    def __init__(self, out: Path, moves: dict[str, str]) -> None:
        self.path, self.moves, self._of = out / DECISIONS_FILE, moves, defaultdict[str, list[Decision]](list)
        stored = load_model(_File, self.path) if self.path.exists() else _File()
        check_format_version(self.path, stored.format_version)
        self.every = stored.decisions
        for one in self.every:
            self._of[one.session].append(one)

    def on(self, session_id: str, sha256: str, *actions: str) -> list[Decision]:
        ids = [session_id]
        while ids[0] in self.moves and self.moves[ids[0]] not in ids:
            ids.insert(0, self.moves[ids[0]])
        own = (one for name in ids for one in self._of.get(name, ()) if one.action in actions)
        return [one for one in own if sha256.startswith(one.sha256 or "")]

    def rulings(self, session_id: str) -> str:
        """As `Session.rulings` holds them."""
        rulings = [
            one.model_dump(include={"action", "norad_id", "name", "note"}) | {"unix_s": parse_moment(one.at or "", UTC)}
            for one in self.on(session_id, "", "reject", "name")
        ]
        return json.dumps(rulings) if rulings else ""

    def add(self, decision: Decision) -> None:
        """At the end, leaving the operator's own comments as they are where the layout allows."""
        text = decode(self.path.read_bytes()).rstrip() + "\n" if self.path.exists() else HEADING
        indent = first[1] if (first := re.search(r"(?m)^([ \t]*)- ", text)) else ""
        every = (*self.every, decision)
        lines = [
            yaml.safe_dump([one.model_dump(exclude_none=True)], sort_keys=False, allow_unicode=True) for one in every
        ]
        text += textwrap.indent(lines[-1], indent)
        try:
            whole = validated(_File, parse_mapping(text.encode())).decisions == every
        except InputError:
            whole = False
        write_text(self.path, text if whole else HEADING + "".join(lines))
