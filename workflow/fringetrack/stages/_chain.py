"""The chain of stages. The rules, the order of the fingerprints and the reading of results all follow from it."""

from importlib import import_module
from typing import NamedTuple


class Stage(NamedTuple):
    """The rule `rule` runs the module `stages.<name>`, which reads earlier stages' files and writes `<name>.h5`.

    `result` is the class in that file. It is named, not imported, to keep it out of other stages' code fingerprints.
    """

    name: str
    rule: str
    reads: tuple[str, ...]
    result: str

    @property
    def result_class(self) -> type:
        module, _, name = self.result.rpartition(".")
        return getattr(import_module(f"fringetrack.{module}"), name)


# Each reads at least the one before it, from which it takes its provenance and any failure.
SCIENCE = (
    Stage("ingest", "ingest_recording", (), "formats.recordings.Ingested"),
    Stage("source", "fit_source", ("ingest",), "reduction.source.SourceFit"),
    Stage("channels", "correct_channels", ("source",), "reduction.channels.Channels"),
    Stage("phase", "extract_phase", ("source", "channels"), "reduction.phase.Phases"),
    Stage("fragments", "fit_fragments", ("phase",), "reduction.fragments.Fragments"),
    Stage("stitch", "stitch_fragments", ("phase", "fragments"), "reduction.stitching.Stitched"),
    Stage("orbit", "solve_orbits", ("phase", "stitch"), "orbits.solutions.Orbits"),
    Stage("identify", "identify_satellites", ("source", "phase", "orbit"), "orbits.identification.Identities"),
)
REPORT = Stage("report", "write_report", tuple(stage.name for stage in SCIENCE), "stages.products.Products")
CHAIN = (*SCIENCE, REPORT)
