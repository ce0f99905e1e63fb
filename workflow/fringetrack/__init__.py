"""Satellite tracks from the recordings of a small radio interferometer. Start with `reduce` or `open_results`."""

import sys
from typing import TYPE_CHECKING, Any

from fringetrack._compat import Finder as _Finder

if TYPE_CHECKING:
    from fringetrack._api.sessions import Results, Session, open_results, reduce

__version__ = "0.3.0"
__all__ = ["Results", "Session", "open_results", "reduce"]

sys.meta_path.insert(0, _Finder)


def __getattr__(name: str) -> Any:
    """The science is loaded when it is first asked for, so that importing stays quick."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("fringetrack._api.sessions"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
