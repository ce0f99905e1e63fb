"""Satellite tracks from the recordings of a small radio interferometer. Start with `reduce` or `open_results`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fringetrack._front_door import Results, Session, open_results, reduce

__version__ = "0.2.0"
__all__ = ["Results", "Session", "open_results", "reduce"]


def __getattr__(name: str) -> Any:
    """The science is loaded when it is first asked for, so that importing stays quick."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from importlib import import_module

    return getattr(import_module("fringetrack._front_door"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
