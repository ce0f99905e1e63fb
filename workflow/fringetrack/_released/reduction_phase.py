"""Released names of `fringetrack.reduction.phase`."""

from fringetrack.reduction._pass_phase import MAIN_LOBE_EDGE, SIDE_LOBE_EDGE, SMALLEST_SIGMA_RAD, USABLE_SIGMA

__all__ = ["MAIN_LOBE_EDGE", "SIDE_LOBE_EDGE", "SMALLEST_SIGMA_RAD", "USABLE_SIGMA"]
