"""Recordings kept as named arrays: npz and plain HDF5. Nothing is ever unpickled."""

import io
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats._files.limits import check_samples, check_size
from fringetrack.formats._files.stamps import parse_stamp
from fringetrack.formats._tables.columns import Column, understand
from fringetrack.formats._tables.table import Table
from fringetrack.formats.yaml_files import parse_yaml
from fringetrack.settings import Facts
from fringetrack.sky.time import DAY_S


def _text(value: Any) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def _fact(value: Any) -> object:
    text = _text(np.asarray(value).reshape(-1)[0])
    return parse_yaml(text) if text[:1] in "{[" else text


def _numbers(name: str, array: Any, column: Column) -> Any:
    if array.dtype.kind == "M":
        days, seconds = np.divmod((array - np.datetime64(0, "s")) / np.timedelta64(1, "s"), DAY_S)
        return np.column_stack([days, days, seconds, np.full(len(days), np.nan)])
    if array.dtype.kind in "SUO" and column.role in ("time", "utc", "date"):
        return np.array([parse_stamp(_text(cell)) for cell in array]).reshape(-1, 4)
    if array.dtype.kind not in "iuf" + "c" * (column.role == "visibility") or (
        column.role == "visibility" and array.dtype.kind != "c"
    ):
        wanted = "complex" if column.role == "visibility" else "real"
        raise InputError(f"array {name!r} holds {array.dtype}; save it as {wanted} numbers")
    return array.astype(complex if column.role == "visibility" else float)


def _picked_columns(arrays: dict[str, Any], facts: Facts) -> dict[str, Any]:
    """`datasets` may take a column of a wider array, as `vis[:, 5]`, or a row, as `vis[5, :]`."""
    picked = {}
    for path in (facts.datasets or {}).values():
        if (match := re.fullmatch(r"(.+?)\s*\[([\d\s:,]+)\]", path.strip("/"))) and match[1] in arrays:
            array, parts = arrays[match[1]], [part.strip() for part in match[2].split(",")]
            fits = len(parts) == array.ndim and parts.count(":") == 1
            if not fits or not all(
                p == ":" or (p.isdigit() and int(p) < n) for p, n in zip(parts, array.shape, strict=True)
            ):
                raise InputError(
                    f"`datasets` asks for {path!r}, but the array has shape {array.shape}; give one : and "
                    "numbers from 0"
                )
            check_samples(array.shape[parts.index(":")])
            picked[match[0]] = array[tuple(slice(None) if part == ":" else int(part) for part in parts)]
    return picked


def _table(
    kind: str,
    arrays: dict[str, Any],
    header: dict[str, object],
    facts: Facts,
    names: tuple[str, ...],
    unclosed: bool = False,
) -> Table:
    """`arrays` may be lazy: only those that are used are read. Those of an `unclosed` file are cut to the shortest."""
    arrays = arrays | _picked_columns(arrays, facts)
    for role, path in (facts.datasets or {}).items():
        if path.strip("/") not in arrays or understand(role, names).role is None:
            raise InputError(
                f"`datasets` maps {role} to {path!r}, but one of the two is unknown; it has {', '.join(arrays)}"
            )
    chosen = {path.strip("/"): role for role, path in (facts.datasets or {}).items()}
    columns, values = [], {}
    for path, array in arrays.items():
        title = chosen.get(path, "") if chosen else path.rpartition("/")[2]
        if array.size == 1 and title.lower() in Facts.model_fields:
            header[title.lower()] = _fact(array[()])
            continue
        unit = _text(getattr(array, "attrs", {}).get("units", ""))
        titles = [f"{title} ({unit})" if unit else title]
        if array.dtype.names:
            titles = list(array.dtype.names)
        elif array.ndim == 2 and facts.columns and array.shape[1] == len(facts.columns):
            titles = [listed or "" for listed in facts.columns]
        elif array.ndim == 2 and array.shape[1] == len(names) > 1:
            titles = [f"{title} {name}" for name in names]
        meanings = [understand(one, names) for one in titles]
        if not any(column.role for column in meanings):
            columns.append(Column(path))
            continue
        check_samples(array.shape[0] if array.ndim else 1)
        check_size(array.size * array.dtype.itemsize)
        whole = array[()]
        for k, column in enumerate(meanings):
            part = whole[titles[k]] if array.dtype.names else whole[:, k] if len(titles) > 1 else np.squeeze(whole)
            if column.role and part.ndim != 1:
                raise InputError(
                    f"array {path!r} has shape {array.shape}; pick a column for each baseline, as in "
                    f'`datasets: {{time: ..., visibility_{names[0]}: "{path}[:, 0]"}}`'
                )
            if column.role:
                values[len(columns)] = _numbers(path, part, column)
            columns.append(column)
    shortest = min(map(len, values.values()), default=0) if unclosed else None
    values = {k: array[:shortest] for k, array in values.items()}
    lengths = {len(array) for array in values.values()}
    if len(lengths) > 1:
        sizes = ", ".join(f"{columns[k].title} {len(array)}" for k, array in values.items())
        raise InputError(f"its arrays differ in length ({sizes}); save one value for each sample")
    notes = ["Its writer never closed it. The samples that had reached the disk were read."] * unclosed
    return Table(kind, columns, values, np.zeros(max(lengths, default=0), int), header=header, notes=notes)


def read_npz(content: bytes, facts: Facts, names: tuple[str, ...]) -> Table:
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as container:
            for member in container.infolist():
                with container.open(member) as file:
                    read_header = (
                        np.lib.format.read_array_header_1_0
                        if np.lib.format.read_magic(file) == (1, 0)
                        else np.lib.format.read_array_header_2_0
                    )
                    shape, _, dtype = read_header(file)
                    name = member.filename.removesuffix(".npy")
                    if dtype.hasobject and (understand(name, names).role or name in Facts.model_fields):
                        raise InputError(
                            f"array {name!r} holds Python objects, which are never unpickled; save numbers or text"
                        )
                    if not dtype.hasobject:
                        if np.prod(shape, dtype=float) * dtype.itemsize > member.file_size:
                            raise ValueError(f"{name} is shorter than its header says")
                        file.seek(0)
                        arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error, NotImplementedError, RuntimeError) as error:
        raise InputError(f"the npz file is damaged ({error}); save it again with numpy.savez") from None
    return _table("npz", arrays, {}, facts, names)


def is_uvh5(content: bytes) -> bool:
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            return "Header" in file and "Data/visdata" in file
    except (OSError, ValueError, RuntimeError, OverflowError):
        return False


@contextmanager
def _opened(content: bytes) -> Iterator[tuple[h5py.File, bool]]:
    """And whether its writer died. HDF5 opens such a file only by name, as one that is still being written."""
    # From its version 3, the superblock's twelfth byte has bit 0 set while it is open, and bit 2 for readers meanwhile.
    flags = content[11] if content[8:9] >= b"\3" and len(content) > 11 else 0
    if not flags & 4:
        with h5py.File(io.BytesIO(content), "r") as file:
            yield file, bool(flags)
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.h5")).write_bytes(content)
        with h5py.File(copy, "r", swmr=True, locking=False) as file:
            yield file, True


def read_hdf5(content: bytes, facts: Facts, names: tuple[str, ...]) -> Table:
    """Datasets at any depth; facts come from the root's attributes or from datasets of one value."""
    arrays: dict[str, Any] = {}

    def collect(path: str, item: Any) -> None:
        # Data kept in other files would escape the checksum.
        if isinstance(item, h5py.Dataset) and item.shape is not None and not (item.external or item.is_virtual):
            arrays[path] = item

    try:
        with _opened(content) as (file, unclosed):
            if "rf_data" in file or "digital_rf_version" in file.attrs:
                raise InputError(
                    "it is part of a Digital RF channel; convert that with the digital-rf package to one raw file, "
                    "describe it in a sidecar, and `ignore` this folder"
                )
            file.visititems(collect)
            header = {key.lower(): _fact(file.attrs[key]) for key in file.attrs if key.lower() in Facts.model_fields}
            return _table("HDF5", arrays, header, facts, names, unclosed)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RuntimeError, OverflowError) as error:
        raise InputError(f"the HDF5 file is damaged ({error}); copy it again once it is closed") from None
