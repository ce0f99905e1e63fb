"""Released names of `fringetrack.reduction.fragments`."""

from fringetrack.reduction.fragments import _PIN_STIFFNESS

FIRMNESS = _PIN_STIFFNESS
