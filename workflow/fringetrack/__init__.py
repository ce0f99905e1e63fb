"""Satellite tracks from the SIN/COS recordings of a small radio interferometer."""

__version__ = "0.1.0"
