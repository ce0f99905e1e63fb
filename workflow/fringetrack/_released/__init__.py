"""Names that were released and that the package no longer calls. They work as they did, and take no new features.

The names of `fringetrack.a.b` are in the module `a_b`; `fringetrack._compat` leads there.
"""
