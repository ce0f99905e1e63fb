"""Released names of `fringetrack.orbits.improvement`."""

STEPS = 6
