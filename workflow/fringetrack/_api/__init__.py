"""fringetrack from Python."""
