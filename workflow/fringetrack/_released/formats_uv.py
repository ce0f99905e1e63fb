"""Released names of `fringetrack.formats.uv`."""

MOST_BASELINES_UNCHOSEN = 6
