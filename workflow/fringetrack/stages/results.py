"""A session's stage files, read back."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fringetrack.orbits._naming.identity import Identities
from fringetrack.orbits._verdicts import with_verdicts
from fringetrack.reduction.phase import Phases
from fringetrack.report.results import SessionResults
from fringetrack.stages._chain import SCIENCE
from fringetrack.stages._objects import session_links, with_links
from fringetrack.stages.orbit import _solved_targets
from fringetrack.store.hdf5 import read, read_provenance

RESULT_OF_STAGE: dict[str, type] = {stage.name: stage.result_class for stage in SCIENCE}


def open_session(folder: Path) -> SessionResults:
    """Everything that the stages found, from `DIR/sessions/<id>`. One that failed after the phase found nothing."""
    found: list[Any] = []
    for stage, kind in RESULT_OF_STAGE.items():
        path, late = folder / f"{stage}.h5", len(found) > list(RESULT_OF_STAGE).index("phase")
        if late and read_provenance(path).error:
            nothing = (None,) * len(read(folder / "phase.h5", Phases).passes)
            found.append(Identities(0, nothing, ()) if kind is Identities else kind(nothing))
        else:
            found.append(read(path, kind))
    results = SessionResults(*found)
    if results.identities.verdicts is not None:
        return replace(results, identities=with_links(results.identities, session_links(folder)))
    # Releases up to 0.2.0 stored no verdicts either.
    identities = with_verdicts(results.identities, results.phases, results.orbits, _solved_targets(folder))
    return replace(results, identities=identities)
