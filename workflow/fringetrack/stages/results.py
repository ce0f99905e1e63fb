"""A session's stage files, read back."""

from pathlib import Path

from fringetrack.formats.recordings import Ingested
from fringetrack.orbits.identification import Identities
from fringetrack.orbits.solutions import Orbits
from fringetrack.reduction.channels import Channels
from fringetrack.reduction.fragments import Fragments
from fringetrack.reduction.phase import Phases
from fringetrack.reduction.source import SourceFit
from fringetrack.reduction.stitching import Stitched
from fringetrack.report.results import SessionResults
from fringetrack.store.hdf5 import read

RESULT_OF_STAGE: dict[str, type] = {
    "ingest": Ingested,
    "source": SourceFit,
    "channels": Channels,
    "phase": Phases,
    "fragments": Fragments,
    "stitch": Stitched,
    "orbit": Orbits,
    "identify": Identities,
}


def open_session(folder: Path) -> SessionResults:
    """Everything that the stages found, from `DIR/sessions/<id>`."""
    return SessionResults(*(read(folder / f"{stage}.h5", kind) for stage, kind in RESULT_OF_STAGE.items()))
