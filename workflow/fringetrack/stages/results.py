"""A session's stage files, read back."""

import json
from dataclasses import replace
from pathlib import Path

from fringetrack.orbits._verdicts import with_verdicts
from fringetrack.report.results import SessionResults
from fringetrack.settings import Targets
from fringetrack.stages._chain import SCIENCE
from fringetrack.store.hdf5 import read, read_provenance

RESULT_OF_STAGE: dict[str, type] = {stage.name: stage.result_class for stage in SCIENCE}


def open_session(folder: Path) -> SessionResults:
    """Everything that the stages found, from `DIR/sessions/<id>`."""
    results = SessionResults(*(read(folder / f"{stage}.h5", kind) for stage, kind in RESULT_OF_STAGE.items()))
    if results.identities.verdicts is not None:
        return results
    # Releases up to 0.2.0 stored no verdicts.
    targets = Targets.model_validate(json.loads(read_provenance(folder / "orbit.h5").settings)["targets"])
    return replace(results, identities=with_verdicts(results.identities, results.phases, results.orbits, targets))
