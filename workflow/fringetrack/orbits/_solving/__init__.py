"""Orbit solutions without a catalogue: the scan, the fits and their minima."""
