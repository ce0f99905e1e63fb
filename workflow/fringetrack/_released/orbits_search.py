"""Released names of `fringetrack.orbits.search`."""

from fringetrack.orbits.search import _SCAN_MARGIN_CHI2

HOPELESS = _SCAN_MARGIN_CHI2
