"""Released names of `fringetrack.orbits.solutions`."""

# Tracks count as distinct when they lie this share of a fringe apart, as an RMS over the main lobe.
DISTINCT_FRINGES = 0.3


MOST_SLICES = 100


VEERS_RAD = (-0.4, 0.4)
