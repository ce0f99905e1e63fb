"""Frozen dataclasses to HDF5 and back. The classes' annotations are the layout, and are checked on reading.

An array is a dataset and a scalar an attribute. A dataclass is a group, and a tuple a group whose members
are named 0, 1, 2... Settings are JSON text. None is left out. Units are read from the ends of names.
"""

import dataclasses
import io
import json
import types
from copy import deepcopy
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, Union, get_args, get_origin, get_type_hints

import h5py
import numpy as np
from pydantic import BaseModel

from fringetrack import __version__
from fringetrack.errors import StoreError
from fringetrack.store.atomic import replacing
from fringetrack.store.versions import FORMAT_VERSION, check_format_version

T = TypeVar("T")
LARGEST_KEPT_BYTES = 2**20

_UNITS = {
    "_unix_s": "s since 1970-01-01 UTC",
    "_rad_s": "rad/s",
    "_km_s": "km/s",
    "_rad2": "rad2",
    "_m2": "m2",
    "_rad": "rad",
    "_deg": "deg",
    "_km": "km",
    "_hz": "Hz",
    "_db": "dB",
    "_days": "d",
    "_m": "m",
    "_s": "s",
}
_AS_RECORDED = {"visibility", "zero", "calibrator", "satellite", "amplitude"}
_MIXED = {"parameters", "covariance", "values", "shift", "mean_elements"}
_SCALARS = (bool, int, float, str)


@dataclass(frozen=True)
class Provenance:
    """How a file came to be. `fingerprint` covers its input, settings and code, and those of earlier stages.

    The two times bound the recording, once it has been read. `catalogs` marks the catalogue files that were at hand.
    """

    stage: str
    session: str
    input_sha256: str
    fingerprint: str
    settings: str
    error: str | None = None
    first_unix_s: float | None = None
    last_unix_s: float | None = None
    code_version: str = __version__
    packages: str = ""
    catalogs: str | None = None


@cache
def package_versions() -> str:
    names = ("astropy", "astropy-iers-data", "h5py", "matplotlib", "numpy", "pyerfa", "scipy", "sgp4")
    return json.dumps({name: version(name) for name in names})


def unit_of(name: str) -> str:
    if name in _AS_RECORDED or name in _MIXED:
        return "as recorded" if name in _AS_RECORDED else "mixed"
    return next((unit for ending, unit in _UNITS.items() if name.endswith(ending)), "1")


@cache
def field_types(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def without_none(kind: Any) -> tuple[Any, bool]:
    """The type itself, and whether None is allowed in its place."""
    if get_origin(kind) in (Union, types.UnionType):
        return next(option for option in get_args(kind) if option is not type(None)), True
    return kind, False


def _put(group: h5py.Group, key: str, name: str, kind: Any, value: Any) -> None:
    kind = without_none(kind)[0]
    if value is None:
        return
    if isinstance(value, BaseModel):
        group.attrs[key] = value.model_dump_json(exclude_defaults=True)
    elif kind is str:
        group.attrs[key] = value.encode("utf-8", "backslashreplace").decode().replace("\0", " ")
    elif kind in _SCALARS:
        group.attrs[key] = kind(value)
    elif dataclasses.is_dataclass(value):
        _put_fields(group.create_group(key), value)
    elif isinstance(value, tuple):
        members = group.create_group(key)
        members.attrs["length"] = len(value)
        for k, member in enumerate(value):
            _put(members, str(k), name, get_args(kind)[0], member)
    else:
        array = np.asarray(value)
        # Columns that are mostly one value would otherwise fill most of a long recording's files.
        squeeze = array.size > 50_000 and not array[::97].any()
        dataset = group.create_dataset(key, data=array, compression="gzip" if squeeze else None, track_times=False)
        dataset.attrs["units"] = unit_of(name)


def _put_fields(group: h5py.Group, record: Any) -> None:
    for name, kind in field_types(record.__class__).items():
        _put(group, name, name, kind, getattr(record, name))


def _get(group: h5py.Group, key: str, kind: Any) -> Any:
    kind, optional = without_none(kind)
    is_settings = isinstance(kind, type) and issubclass(kind, BaseModel)
    found = group.attrs.get(key) if kind in _SCALARS or is_settings else group.get(key)
    if found is None:
        if optional:
            return None
        raise ValueError(f"{group.name.rstrip('/')}/{key} is missing")
    if is_settings:
        return kind.model_validate_json(found)
    if kind in _SCALARS:
        return kind(found)
    is_group = dataclasses.is_dataclass(kind) or get_origin(kind) is tuple
    if isinstance(found, h5py.Group) != is_group:
        raise ValueError(f"{found.name} should be a {'group' if is_group else 'dataset'}")
    if get_origin(kind) is tuple:
        return tuple(_get(found, str(k), get_args(kind)[0]) for k in range(found.attrs["length"]))
    return _get_fields(found, kind) if is_group else found[()]


def _get_fields(group: h5py.Group, kind: Any) -> Any:
    return kind(**{name: _get(group, name, field) for name, field in field_types(kind).items()})


@lru_cache(maxsize=24)
def _known(content: bytes) -> dict[Any, Any]:
    """What a small file holds, by class. Several stages read each, and h5py takes longer than most of them do."""
    return {}


def write(path: Path, provenance: Provenance, result: Any | None) -> None:
    """The same arguments always give the same bytes. With no result, the provenance should hold the error."""
    # Built in memory: HDF5 reports a full disk poorly, and this way it never locks a shared file.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        _put_fields(file, dataclasses.replace(provenance, packages=package_versions()))
        if result is not None:
            _put_fields(file.create_group("result"), result)
    with replacing(path) as target:
        target.write(image.getbuffer())


def _parse(path: Path, kind: Any, stream: BinaryIO) -> Any:
    # From a stream HDF5 takes no lock, and so cannot clash with a notebook that has the file open.
    with h5py.File(stream, "r") as file:
        check_format_version(path, file.attrs.get("format_version"))
        if kind is Provenance:
            return _get_fields(file, Provenance)
        if "result" not in file and "error" in file.attrs:
            raise StoreError(f"{path} holds no result, because the session failed: {file.attrs['error']}")
        return _get(file, "result", kind)


def read(path: Path, kind: type[T]) -> T:
    """A stage's result, checked against the layout of `kind`."""
    try:
        with path.open("rb") as stream:
            if path.stat().st_size > LARGEST_KEPT_BYTES:
                return _parse(path, kind, stream)
            content = stream.read()
        if kind not in (known := _known(content)):
            known[kind] = _parse(path, kind, io.BytesIO(content))
        return deepcopy(known[kind])
    except FileNotFoundError:
        raise StoreError(f"{path} does not exist; `fringetrack run` makes it") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise StoreError(f"{path} is damaged ({error}); delete it and run again") from error


def read_provenance(path: Path) -> Provenance:
    return read(path, Provenance)
