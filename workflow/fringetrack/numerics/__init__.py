"""Fitting and smoothing tools that know nothing of the sky."""
