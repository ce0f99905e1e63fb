"""Released names only: see `fringetrack._released`."""

from fringetrack._compat import released_names

__getattr__ = released_names(__name__)
