"""Calibrator tracks and named passes as one linear problem."""
