"""The fringetrack command."""
