"""Later recordings of a simulated satellite, for trying the linker."""

from collections.abc import Iterator
from datetime import timedelta
from itertools import islice

import numpy as np

from fringetrack.orbits.catalog import Catalog, ElementSet
from fringetrack.orbits.planning import plan_passes
from fringetrack.recording import make_setup
from fringetrack.settings import Instrument
from fringetrack.simulation.scenario import Scenario
from fringetrack.sky.time import DAY_S

WAITED_S, LOWEST_RAD = 30 * DAY_S, np.radians(20)


def later_recordings(instrument: Instrument, first: Scenario, orbit: ElementSet, count: int) -> Iterator[Scenario]:
    """Like the first, each with the satellite in its middle. There are fewer if it comes less often in a month."""
    end = first.start + timedelta(seconds=first.duration_s)
    setup = make_setup(instrument, first.session, end.timestamp(), tuple(instrument.baselines))
    planned = plan_passes([setup], Catalog.of([orbit]), WAITED_S, (setup.beam_fwhm_rad or np.pi) / 2, LOWEST_RAD)
    for k, (_, one) in enumerate(islice(planned, count), 1):
        start = end + timedelta(seconds=round(one.time_s - first.duration_s / 2))
        own = first.passes[0].model_copy(update={"at_s": first.duration_s / 2})
        yield first.model_copy(update={"start": start, "seed": first.seed + 1000 * k, "passes": (own,)})
