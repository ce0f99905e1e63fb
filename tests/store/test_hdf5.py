import errno
import re
from dataclasses import dataclass, replace

import h5py
import numpy as np
import pytest

from fringetrack.arrays import Floats
from fringetrack.errors import NewerFormatError, StoreError
from fringetrack.store import hdf5
from fringetrack.store.atomic import replacing


@dataclass(frozen=True)
class Result:
    phase_rad: Floats
    names: tuple[str | None, ...]
    note: str | None


PROVENANCE = hdf5.Provenance("phase", "ночь", "abc", "def", "{}")


@pytest.fixture
def path(tmp_path):
    hdf5.write(tmp_path / "phase.h5", PROVENANCE, Result(np.arange(3.0), ("a", None, "я"), None))
    hdf5._known.cache_clear()  # as in another process
    return tmp_path / "phase.h5"


def test_what_is_written_comes_back_with_units_and_provenance(path):
    result = hdf5.read(path, Result)
    assert (result.phase_rad.tolist(), result.names, result.note) == ([0, 1, 2], ("a", None, "я"), None)
    assert replace(hdf5.read_provenance(path), packages="") == PROVENANCE
    with h5py.File(path) as file:
        assert (file.attrs["format_version"], file["result/phase_rad"].attrs["units"]) == (1, "rad")


def test_each_reading_is_of_the_file_as_it_stands(path):
    hdf5.read(path, Result).phase_rad[0] = 7
    assert hdf5.read(path, Result).phase_rad[0] == 0
    with h5py.File(path, "r+") as file:
        file["result/phase_rad"][0] = 5
    assert hdf5.read(path, Result).phase_rad[0] == 5


@pytest.mark.parametrize("order", "CF")
def test_the_writer_reads_what_another_process_would(tmp_path, order):
    path, given = tmp_path / "phase.h5", Result(np.arange(6.0).reshape(2, 3, order=order), ("a\0b", None), "\udcff")
    hdf5.write(path, PROVENANCE, given)
    given.phase_rad[0] = 7
    here = hdf5.read(path, Result), hdf5.read_provenance(path)
    hdf5._known.cache_clear()
    assert repr(here) == repr((hdf5.read(path, Result), hdf5.read_provenance(path)))
    assert here[0].phase_rad.flags.c_contiguous  # the order in memory changes how sums round


def test_a_newer_file_is_refused_by_name(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(NewerFormatError, match=f"{re.escape(str(path))} has format version 2"):
        hdf5.read(path, Result)


def test_the_layout_is_checked(path):
    with h5py.File(path, "r+") as file:
        del file["result/phase_rad"]
    with pytest.raises(StoreError, match="/result/phase_rad is missing"):
        hdf5.read(path, Result)


def test_a_file_cut_short_is_not_taken_as_whole(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(StoreError, match="damaged"):
        hdf5.read_provenance(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path):
    before = path.read_bytes()
    with pytest.raises(OSError, match="full"), replacing(path) as file:
        file.write(b"half")
        raise OSError("full")
    assert [(file.name, file.read_bytes()) for file in path.parent.iterdir()] == [("phase.h5", before)]


def test_a_full_disk_names_the_file(tmp_path):
    with pytest.raises(OSError, match=r"No space.*a\.csv"), replacing(tmp_path / "a.csv"):
        raise OSError(errno.ENOSPC, "No space left on device")
    assert list(tmp_path.iterdir()) == []
