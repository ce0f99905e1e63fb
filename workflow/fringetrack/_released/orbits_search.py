"""Released names of `fringetrack.orbits.search`."""

from fringetrack.orbits.search import SCAN_MARGIN_CHI2

HOPELESS = SCAN_MARGIN_CHI2
