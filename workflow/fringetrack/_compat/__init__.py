"""Keeps every released name working at its old import path, with a warning that names the new one."""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from fringetrack._compat.moved import PLACES


def _moved_name(module: str, name: str) -> Any:
    """The `__getattr__` of a module in `PLACES`."""
    places = (import_module(f"fringetrack.{place}") for place in PLACES[module.removeprefix("fringetrack.")].split())
    if name == "__all__" and sys.modules[module].__spec__.origin is None:  # type: ignore[union-attr]
        return [own for place in places for own in vars(place) if not own.startswith("_")]
    for place in () if name.startswith("_") else places:
        if name in vars(place):
            warnings.warn(f"{module}.{name} has moved to {place.__name__}.{name}", DeprecationWarning, stacklevel=2)
            return vars(place)[name]
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Loader(SourceFileLoader):
    """With no path, the module is gone and only forwards."""

    def exec_module(self, module: ModuleType) -> None:
        if self.path:
            super().exec_module(module)
        vars(module)["__getattr__"] = partial(_moved_name, self.name)


class Finder:
    """For `sys.meta_path`."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("fringetrack.") or name.removeprefix("fringetrack.") not in PLACES:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(name, spec.origin or "")
        return spec
