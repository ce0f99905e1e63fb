"""Released names of `fringetrack.reduction.fragments`."""

from fringetrack.reduction.fragments import PIN_STIFFNESS

FIRMNESS = PIN_STIFFNESS
