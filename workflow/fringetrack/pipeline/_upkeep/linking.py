"""The linking of a whole archive, arranged so that its failure costs no session its results."""

import traceback
from collections import defaultdict
from datetime import UTC
from pathlib import Path

from fringetrack.errors import StoreError
from fringetrack.formats._files.stamps import parse_moment
from fringetrack.pipeline._upkeep.decisions import Decisions
from fringetrack.pipeline._upkeep.keeping import set_aside, settle
from fringetrack.stages import _link as link
from fringetrack.stages._objects import LINKS_FILE, announce
from fringetrack.stages.job import STATE_FILE, Job, Run, Session
from fringetrack.stages.runner import run_stage
from fringetrack.store.atomic import write_text
from fringetrack.store.versions import read_record_if_any, write_record


def _report_again(run: Run, session_id: str) -> None:
    """What the session's state says of its input and settings stays as it was."""
    folder = run.folder(session_id)
    if (state := read_record_if_any(folder / STATE_FILE)) and "session" in state:
        job = Job(run, Session(session_id, **state["session"]), folder)
        set_aside(job)
        run_stage(job, "report")
        if not settle(job, "report") and (new := read_record_if_any(folder / STATE_FILE)):
            write_record(folder / STATE_FILE, state | {key: new[key] for key in ("fingerprint", "sizes", "entry")})


def link_archive(run: Run, session_ids: list[str], log: Path) -> None:
    words = defaultdict[str, list[link.Word]](list)
    for one in Decisions(run.out, {}).every:
        if one.action in ("split", "join"):
            words[one.session].append(link.Word(one.action, parse_moment(one.at or "", UTC), one.object))
    try:
        link.run(run.out, session_ids, dict(words), lambda session_id: _report_again(run, session_id))
    except OSError:
        raise
    except StoreError as error:
        announce(run.out, [f"Linking failed: {error}. If that does not help, delete {LINKS_FILE} to link afresh."])
    except Exception as error:
        write_text(log, traceback.format_exc())
        cause = f"{type(error).__name__}: {error}"
        announce(run.out, [f"Linking failed ({cause}), so the objects are as they were; see logs/link.log."])
    link.publish(run.out)
