"""Keeps released names working at their old import paths, after the package itself has stopped using them."""

from collections.abc import Callable
from importlib import import_module
from typing import Any


def released_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`: it finds `fringetrack.a.b.name` in `fringetrack._released.a_b`."""

    def find(name: str) -> Any:
        if not name.startswith("_"):
            kept = import_module("fringetrack._released." + "_".join(module.split(".")[1:]))
            if name in vars(kept):
                return vars(kept)[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find
