"""UVH5 and UVFITS through pyuvdata, which is optional.

pyuvdata's visibility is exp(+2πi (r2 − r1)·s/λ), our own sign, so the baseline is r2 − r1.
"""

import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fringetrack.errors import InputError
from fringetrack.formats.columns import Column
from fringetrack.formats.limits import check_size
from fringetrack.formats.table import Table
from fringetrack.formats.yaml_files import validated
from fringetrack.settings import Facts, Instrument, Selection

MOST_BASELINES_UNCHOSEN = 6


def _load(content: bytes, kind: str) -> Any:
    try:
        from pyuvdata import UVData
    except ImportError:
        raise InputError(
            f"reading {kind.upper()} needs pyuvdata; install fringetrack with its `uv` extra: pip install '.[uv]', "
            "and run with --retry-failed"
        ) from None
    from astropy.utils import data as astropy_data
    from astropy.utils import iers

    iers.conf.auto_download, iers.conf.auto_max_age, astropy_data.conf.allow_internet = False, None, False
    if kind == "uvh5":
        with h5py.File(io.BytesIO(content), "r") as file:
            check_size(16 * file["Data/visdata"].size)
    # A copy, so that what is read is what was checksummed and the archive is never opened by another library.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / f"recording.{kind}"
        path.write_bytes(content)
        try:
            data = UVData.from_file(str(path), file_type=kind, run_check_acceptability=False)
            if any(centre["cat_type"] != "unprojected" for centre in data.phase_center_catalog.values()):
                data.unproject_phase()
        except MemoryError:
            raise
        except Exception as error:  # pyuvdata raises every kind
            raise InputError(f"pyuvdata cannot read it ({error}); check that the file is whole") from None
    return data


def _pairs(data: Any, select: Selection) -> dict[str, tuple[int, int]]:
    names = dict(zip(map(int, data.telescope.antenna_numbers), map(str, data.telescope.antenna_names), strict=True))
    present = [(int(a), int(b)) for a, b in data.get_antpairs() if a != b]
    known = ", ".join(f"[{names[a]}, {names[b]}]" for a, b in present[:20])
    if select.baselines is None:
        if not 0 < len(present) <= MOST_BASELINES_UNCHOSEN:
            raise InputError(
                f"it has {len(present)} baselines ({known}); choose some, as in `select: {{baselines: {{ew: [A, B]}}}}`"
            )
        return {f"{names[a]}-{names[b]}": (a, b) for a, b in present}
    numbers = {**{str(number): number for number in names}, **{name: number for number, name in names.items()}}
    pairs = {name: (numbers.get(a, -1), numbers.get(b, -1)) for name, (a, b) in select.baselines.items()}
    for name, pair in pairs.items():
        if pair not in present and pair[::-1] not in present:
            raise InputError(f"it has no baseline {list(select.baselines[name])}; choose from {known}")
    return pairs


def _polarization(data: Any, select: Selection) -> str:
    present = list(data.get_pols())
    wanted = select.polarization or next((name for name in present if name[0] == name[-1] or name == "pI"), present[0])
    try:
        data.get_flags(*data.get_antpairs()[0], wanted)
    except (KeyError, ValueError):
        raise InputError(f"it has no polarization {wanted!r}; choose from {', '.join(present)}") from None
    return wanted


def read_uv(content: bytes, kind: str, facts: Facts) -> Table:
    """The chosen channels averaged; a moment with most of them flagged is missing."""
    data, select = _load(content, kind), facts.select
    pairs, polarization = _pairs(data, select), _polarization(data, select)
    first, last = select.channels or (0, data.Nfreqs - 1)
    if not first <= last < data.Nfreqs:
        raise InputError(f"it has channels 0 to {data.Nfreqs - 1}; correct `select.channels`")
    channels = np.arange(first, last + 1)
    flagged = np.array(
        [data.get_flags(*pair, polarization, squeeze="none")[:, channels, 0].all(0) for pair in pairs.values()]
    )
    channels = channels[~flagged.any(0)]
    if not len(channels):
        raise InputError("every chosen channel is flagged; choose others with `select.channels`")

    days = np.unique(data.time_array)
    columns, values = [Column("time_array", "jd")], {0: days}
    for name, pair in pairs.items():
        visibility = data.get_data(*pair, polarization, squeeze="none")[:, channels, 0]
        good = ~data.get_flags(*pair, polarization, squeeze="none")[:, channels, 0] & np.isfinite(visibility)
        mean = np.where(good, visibility, 0).sum(1) / good.sum(1).clip(1)
        series = np.full(len(days), np.nan, complex)
        series[np.searchsorted(days, data.get_times(*pair))] = np.where(good.mean(1) > 0.5, mean, np.nan)
        values[len(columns)] = series
        columns.append(
            Column(f"{name}, {polarization}, channels {channels[0]} to {channels[-1]}", "visibility", "", name)
        )

    telescope = data.telescope
    enu_m = dict(zip(map(int, telescope.antenna_numbers), telescope.get_enu_antpos(), strict=True))
    place, diameters_m = telescope.location, telescope.antenna_diameters
    instrument = {
        "site": {"latitude_deg": place.lat.deg, "longitude_deg": place.lon.deg, "height_m": place.height.value},
        "frequency_mhz": data.freq_array[channels].mean() / 1e6,
        "bandwidth_mhz": np.abs(data.channel_width[channels]).sum() / 1e6,
        "dish_diameter_m": None if diameters_m is None else float(np.mean(diameters_m)) or None,
        "integration": {"kind": "boxcar", "seconds": float(np.median(data.integration_time))},
        "baselines": {name: {"enu_m": (enu_m[b] - enu_m[a]).tolist()} for name, (a, b) in pairs.items()},
    }
    return Table(kind.upper(), columns, values, np.zeros(len(days), int), instrument=validated(Instrument, instrument))
