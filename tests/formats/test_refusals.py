import gzip
import io
import resource
import zipfile

import h5py
import numpy as np
import pytest

from commands import fringetrack
from fringetrack.errors import InputError
from reading import COS, SIN, read, table

HEAD = "# start: 1997-04-19T23:59:45Z\n"
MOSCOW = "timezone: Europe/Moscow"


def stamped(prefix):
    return table("time,sin,cos", [(f"{prefix}:{k:02d}" for k in range(30)), SIN, COS])


REFUSALS = {
    "empty": (b"", None, "night.csv: it is empty; remove it"),
    "binary": (np.random.default_rng(0).bytes(3000), None, "night.csv: it is a binary file.*save it as"),
    "prose": ("Dear colleague,\nthe receiver is down again.\n", None, "night.csv: no rows of numbers.*ignore"),
    "no start": (table(), None, "night.csv: it has no start time; add"),
    "no header": (HEAD + table(None), None, "night.csv, line 2: .* no header; name them"),
    "day or month": (stamped("03/04/1997 10:00"), None, "line 2: .*day first or month first.*date_order"),
    "hour that came twice": (stamped("1997-10-26 02:30"), MOSCOW, "line 2: this time came twice.*UTC offset"),
    "hour that never was": (stamped("1997-03-30 02:30"), MOSCOW, "line 2: this time does not exist"),
    "no date": (stamped("10:00"), None, "times have no date"),
    "phase's unit": (HEAD + table("time_s,phase", [range(30), np.arange(30) / 9]), None, "degrees or radians"),
    "misspelt key": (HEAD + table(), "sorce: Cas A", "night.yaml: unknown key 'sorce'; did you mean source"),
    "misspelt source": (HEAD + table(), "source: Cygnys A", "night.yaml: .*did you mean Cyg A"),
    "broken sidecar": (HEAD + table(), "source: Cas A\n  bad: [", "night.yaml, line 2: this is not valid YAML"),
    "cut gzip": (gzip.compress((HEAD + table()).encode())[:-30], None, "gzip stream is damaged"),
}


@pytest.mark.parametrize(("content", "sidecar", "message"), REFUSALS.values(), ids=REFUSALS)
def test_the_file_the_cause_and_the_remedy_are_named(content, sidecar, message):
    with pytest.raises(InputError, match=message):
        read(content, sidecar)


def test_npz_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(file := io.BytesIO(), time_s=np.arange(30), cos=COS, sin=np.array([Trap()] * 30))
    with pytest.raises(InputError, match="never unpickled"):
        read(file.getvalue())
    assert not (tmp_path / "unpickled").exists()


def huge_gzip(path):
    path.write_bytes(gzip.compress(b"0,0,0\n" * 2**20) * 2000)


def huge_zip(path, member):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as container, container.open(member, "w") as file:
        for _ in range(300):
            file.write(bytes(2**20))


def huge_hdf5(path):
    with h5py.File(path, "w") as file:
        for name in ("time_s", "sin", "cos"):
            file.create_dataset(name, (10**11,), float, chunks=(1000,))


def many_rows(path):
    path.write_bytes((HEAD + "time_s,sin,cos\n").encode() + b"0,0,0\n" * 31_000_000)


def huge_text(path):
    with path.open("wb") as file:
        file.truncate(5 * 2**30)


@pytest.mark.parametrize(
    "make",
    [
        huge_gzip,
        huge_hdf5,
        huge_text,
        many_rows,
        lambda p: huge_zip(p, "sin.npy"),
        lambda p: huge_zip(p, "xl/workbook.xml"),
    ],
    ids=["gzip", "hdf5", "text", "rows", "npz", "xlsx"],
)
def test_files_past_the_limits_are_refused_under_a_cap_on_memory_and_time(tmp_path, make):
    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (400 * 2**20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    make(tmp_path / "huge")
    assert "limit" in fringetrack("inspect", tmp_path / "huge", status=1, preexec_fn=capped).stderr
