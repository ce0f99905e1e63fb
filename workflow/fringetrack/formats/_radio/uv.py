"""UVH5 and UVFITS through pyuvdata, which is optional.

pyuvdata's visibility is exp(+2πi (r2 − r1)·s/λ), our own sign, so the baseline is r2 − r1.
"""

import io
import tempfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fringetrack._radio.band import Band
from fringetrack._radio.emitters import FEWEST_ROWS, find_emitters, picture
from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._files.libraries import quieten
from fringetrack.formats._files.limits import check_size
from fringetrack.formats._radio.uv_choice import (
    Pairs,
    choose_pairs,
    choose_polarization,
    positions_disagree,
    rows_of,
    weights,
    windows,
)
from fringetrack.formats._tables.columns import Column
from fringetrack.formats._tables.table import Table
from fringetrack.formats.yaml_files import validated
from fringetrack.settings import Facts, Instrument, Selection
from fringetrack.sky.time import DAY_S, UNIX_EPOCH_JD, _ahead_of_utc_s

# With fewer channels, an emitter cannot stand out from its neighbours.
_MANY_CHANNELS = 8
# In this time a low satellite moves by under an arcminute.
_HARMLESS_SPREAD_S = 0.02


def _load(content: bytes, kind: str, select: Selection) -> Any:
    try:
        from pyuvdata import UVData
    except ImportError:
        raise InputError(
            f"reading {kind.upper()} needs pyuvdata; install fringetrack with its `uv` extra: pip install '.[uv]', "
            "and run with --retry-failed"
        ) from None
    from astropy.utils import data as astropy_data
    from astropy.utils import iers

    quieten("pyuvdata")
    iers.conf.auto_download, iers.conf.auto_max_age, astropy_data.conf.allow_internet = False, None, False
    if kind == "uvh5":
        with h5py.File(io.BytesIO(content), "r") as file:
            check_size(16 * file["Data/visdata"].size)
    # A copy, so that what is read is what was checksummed and the archive is never opened by another library.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"recording.{kind}"
        path.write_bytes(content)
        try:
            data = UVData.from_file(str(path), file_type=kind, run_check=False)
            data.check(run_check_acceptability=False, allow_flip_conj=False)
            disagreement = None if select.positions else positions_disagree(data)
            if any(centre["cat_type"] != "unprojected" for centre in data.phase_center_catalog.values()):
                data.unproject_phase(use_ant_pos=select.positions != "uvw")
        except MemoryError:
            raise
        except Exception as error:  # pyuvdata raises every kind
            raise InputError(f"pyuvdata cannot read it ({error}); check that the file is whole") from None
    if disagreement:
        raise InputError(
            f"{disagreement}; say which is right with `select: {{positions: antennas}}` or `select: {{positions: uvw}}`"
        )
    return data


def _cubes(data: Any, weight: Floats, pairs: Pairs, polarization: int) -> tuple[Floats, Complexes, Floats, float]:
    """The Julian dates, the visibilities and their weights (times, baselines, channels), and the stamps' spread.

    Baselines may each have stamps of their own. Those within half an integration are one moment.
    """
    own_rows = [rows_of(data, pair) for pair in pairs.values()]
    stamps, days = [data.time_array[rows] for rows, _ in own_rows], np.zeros(0)
    steps = np.concatenate([np.diff(np.unique(own)) for own in stamps])
    reach = 0.51 * (np.median(steps) if len(steps) else 1.0)
    for own in stamps:
        days = np.union1d(days, own[np.abs(days[_nearest(days, own)] - own) > reach] if len(days) else own)
    cross, kept = (np.zeros((len(days), len(pairs), data.Nfreqs), kind) for kind in (complex, np.float32))
    offsets = np.full((len(days), len(pairs)), np.nan)
    for b, (rows, sense) in enumerate(own_rows):
        values, at = data.data_array[rows, :, polarization], _nearest(days, stamps[b])
        kept[at, b], offsets[at, b] = weight[rows, :, polarization], stamps[b] - days[at]
        cross[at, b] = np.where(kept[at, b] > 0, np.where(sense[:, None] > 0, values, values.conj()), 0)
    usual = np.nanmedian(offsets, 0)
    return _in_utc(days + usual.mean(), data.timesys), cross, kept, float(np.ptp(usual) * DAY_S)


def _nearest(days: Floats, stamps: Floats) -> Ints:
    return np.searchsorted((days[1:] + days[:-1]) / 2, stamps)


def _in_utc(days: Floats, system: str | None) -> Floats:
    system = (system or "UTC").strip().upper()
    try:
        return days - _ahead_of_utc_s((days[0] - UNIX_EPOCH_JD) * DAY_S, {"IAT": "TAI"}.get(system, system)) / DAY_S
    except KeyError:
        raise InputError(f"its times are in {system}, which is unknown; write them in UTC or TAI") from None


def _averaged(cross: Complexes, weight: Floats) -> Complexes:
    """A moment with most of its channels flagged is missing."""
    mean = (cross * weight).sum(2) / np.maximum(weight.sum(2), 1e-30)
    return np.where((weight > 0).mean(2) > 0.5, mean, np.nan)


def _activity(series: Complexes) -> float:
    """How far a window's signal rises above its usual size."""
    size = np.abs(np.nan_to_num(series - np.nanmedian(series.real, 0) - 1j * np.nanmedian(series.imag, 0))).mean(1)
    return float(np.percentile(size, 99) / (np.median(size) + 1e-300))


def _continuum(table: Table, time_s: Floats, frequency_hz: Floats, cross: Complexes, weight: Floats) -> Complexes:
    """One window's. The narrow emitters that it shows are added to the table instead."""
    mean = _averaged(cross, weight)
    whole = np.isfinite(mean).all(1)
    if len(frequency_hz) < _MANY_CHANNELS or whole.sum() < 2 * FEWEST_ROWS:
        return mean
    # The search needs even channels. Flagged cells and holes take the window's mean, and so hold no emitter.
    places = np.rint((frequency_hz - frequency_hz[0]) / np.diff(frequency_hz).min()).astype(int)
    even = np.repeat(mean[whole][..., None], places[-1] + 1, 2).astype(np.complex64)
    even[..., places] = np.where(weight[whole] > 0, cross[whole], mean[whole][..., None])
    band = Band(time_s[whole], np.linspace(frequency_hz[0], frequency_hz[-1], places[-1] + 1), even)
    emissions, continuum = find_emitters(band)
    if emissions:
        table.emissions += emissions
        table.waterfall, mean[whole] = picture(band), continuum
    return mean


def _instrument(data: Any, pairs: Pairs, channels: Ints, select: Selection) -> Instrument:
    """The site and the dishes are those of the chosen antennas, wherever the array's reference point is."""
    from astropy.coordinates import EarthLocation
    from pyuvdata.utils import ENU_from_ECEF

    telescope, vectors_m = data.telescope, {}
    chosen = np.isin(telescope.antenna_numbers, list(pairs.values()))
    reference_m = np.array([part.to_value("m") for part in telescope.location.geocentric])
    middle_m = reference_m + telescope.antenna_positions[chosen].mean(0) * (select.positions != "uvw")
    place = EarthLocation.from_geocentric(*middle_m, unit="m")
    antennas_m = ENU_from_ECEF(reference_m + telescope.antenna_positions, center_loc=place)
    enu_m = dict(zip(map(int, telescope.antenna_numbers), antennas_m, strict=True))
    for name, (a, b) in pairs.items():
        rows, sense = rows_of(data, (a, b))
        vectors_m[name] = data.uvw_array[rows[0]] * sense[0] if select.positions == "uvw" else enu_m[b] - enu_m[a]
    diameters_m = None if telescope.antenna_diameters is None else telescope.antenna_diameters[chosen]
    instrument = {
        "site": {"latitude_deg": place.lat.deg, "longitude_deg": place.lon.deg, "height_m": place.height.value},
        "frequency_mhz": data.freq_array[channels].mean() / 1e6,
        "bandwidth_mhz": np.abs(data.channel_width[channels]).sum() / 1e6,
        "dish_diameter_m": None if diameters_m is None else float(np.mean(diameters_m)) or None,
        "integration": {"kind": "boxcar", "seconds": float(np.median(data.integration_time))},
        "baselines": {name: {"enu_m": vector_m.tolist()} for name, vector_m in vectors_m.items()},
    }
    return validated(Instrument, instrument)


def read_uv(content: bytes, kind: str, facts: Facts) -> Table:
    """Narrow emitters are taken from every window, and the continuum from the one in which most happens."""
    select = facts.select
    weight = weights(data := _load(content, kind, select))
    polarization = choose_polarization(data, weight, select)
    pairs, notes = choose_pairs(data, weight[..., [polarization]], select)
    first, last = select.channels or (0, data.Nfreqs - 1)
    if not first <= last < data.Nfreqs:
        raise InputError(f"it has channels 0 to {data.Nfreqs - 1}; correct `select.channels`")
    days, cross, weight, spread_s = _cubes(data, weight, pairs, polarization)
    if spread_s > _HARMLESS_SPREAD_S:
        notes.append(
            f"Its baselines' stamps are {spread_s:.2g} s apart, and their mean was used for all, which bends a track."
        )
    channels = first + np.flatnonzero(weight[..., first : last + 1].any(0).all(0))
    if not len(channels):
        raise InputError("every chosen channel is flagged; choose others with `select.channels`")

    table = Table(kind.upper(), [Column("time_array", "jd")], {0: days}, np.zeros(len(days), int), notes=notes)
    parts, time_s = windows(data, channels), (days - days[0]) * DAY_S
    series = [_continuum(table, time_s, data.freq_array[own], cross[..., own], weight[..., own]) for own in parts]
    best = int(np.argmax([_activity(one) for one in series]))
    channels, table.instrument = parts[best], _instrument(data, pairs, parts[best], select)
    for name, values in zip(pairs, series[best].T, strict=True):
        table.values[len(table.columns)] = values
        title = f"{name}, {data.get_pols()[polarization]}, channels {channels.min()} to {channels.max()}"
        table.columns.append(Column(title, "visibility", "", name))
    if len(parts) > 1:
        table.notes.append(
            f"It has {len(parts)} windows. The calibrator and broad-band satellites were sought in the one at "
            f"{table.instrument.frequency_mhz:.6g} MHz; choose another with `select.channels`."
        )
    return table
