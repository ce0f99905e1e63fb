"""Recordings with a known truth, made without the fitter's models."""
