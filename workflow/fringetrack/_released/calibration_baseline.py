"""Released names of `fringetrack.calibration.baseline`."""

# Phases of separate recordings that disagree by more than this, in units of their errors, are not one phase.
WORST_DISAGREEMENT = 5.0
