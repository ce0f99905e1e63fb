"""Released names of `fringetrack.calibration.satellites`."""

import numpy as np

from fringetrack._released.calibration_equations import Equations
from fringetrack.calibration.satellites import _identified
from fringetrack.orbits.catalog import Catalog
from fringetrack.orbits.improvement import IdentifiedPass
from fringetrack.orbits.matching import (
    InstrumentPrior,
    without_nuisance,
)
from fringetrack.reduction.phase import Phases
from fringetrack.settings import Settings


def satellite_equations(
    sessions: list[tuple[str, Phases, Catalog]], start: InstrumentPrior, settings: Settings
) -> tuple[list[IdentifiedPass], list[Equations]]:
    """The identified passes, and what they say of the instrument's errors whatever its phases are."""
    (passes, blocks, pattern_sigma_m), count = _identified(sessions, start, settings), len(start.mean)
    if not passes:
        return [], []
    tables = [without_nuisance(np.vstack([b.design.T, b.values]), 1e3 * b.by_phase).T for b in blocks]
    table = np.concatenate(tables)
    table = without_nuisance(table.T, table[:, count:-1] * pattern_sigma_m).T
    return passes, [Equations(table[:, :count], table[:, -1])]
