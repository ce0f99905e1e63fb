"""From spectra.h5 to a table like any other recording's, with the emitters that were found in it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.fft import ifft
from scipy.ndimage import median_filter

from fringetrack._radio.band import Band
from fringetrack._radio.emitters import FEWEST_ROWS, find_emitters, picture
from fringetrack._radio.spectrum import Emission, Waterfall
from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._tables.columns import Column
from fringetrack.formats._tables.table import Table
from fringetrack.settings import Instrument, Integration
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.time import iso_utc
from fringetrack.store.versions import check_format_version

# A long recording is searched in stretches of this length, each with as much again on its two sides: a whole low pass.
STRETCH_S = 1200.0
# An antenna's power that stands this share above the band's floor, over several channels, is a signal.
HEARD, HEARD_CHANNELS = 0.1, 3
# Receivers of one kind differ in gain by a few decibels, and not by twenty.
SILENT = 0.01


def _cross(file: h5py.File, rows: Ints) -> Complexes:
    span = slice(rows[0], rows[-1] + 1)
    stored = file["cross"][span][rows - rows[0]].astype(np.float32).view(np.complex64)[..., 0]
    return stored * file["scale"][span][rows - rows[0], None, None].astype(np.float32)


def _lag_notes(band: Band, rate_hz: float, lengths_m: Floats) -> list[str]:
    """A delay turns the phase across the band. Only a wide emitter can show it."""
    strongest = np.argsort((np.abs(band.left[:, 0]) ** 2 * band.weight[0]).sum(1))[-60:]
    power = (np.abs(ifft(band.left[strongest] * np.sqrt(band.weight), norm="ortho")) ** 2).sum(0)
    notes = []
    for b, own in enumerate(power):
        lag = (int(own.argmax()) + len(own) // 2) % len(own) - len(own) // 2
        # Where the power varies with the lag by no more than noise does, there is only a carrier.
        clear = own.max() > 2 * np.median(own) and own.max() > 1.02 * own[0]
        if clear and abs(lag) > lengths_m[b] / LIGHT_M_S * rate_hz + 0.5:
            notes.append(
                f"Channels 0 and {b + 1} are about {abs(lag)} whole sample{'s' * (abs(lag) > 1)} apart, "
                "which bends the "
                "phases. Align them when recording, as with the receiver's noise source."
            )
    return notes


def _heard_but_not_shared(file: h5py.File, band: Band) -> list[int]:
    """The channels in which the first antenna's signal is as plain, but not correlated with it."""
    power = file["mean_power"][()]
    excess = power / median_filter(power, (1, power.shape[1] // 2 + 1), mode="nearest") - 1
    excess = median_filter(excess, (1, 2 * HEARD_CHANNELS + 1), mode="nearest")
    shared = ((np.abs(band.left) ** 2).mean(0) * band.weight).mean(1) if len(band.left) else 0
    heard = np.minimum(excess[0], excess[1:]).max(1) > max(HEARD, 5 * np.median(np.abs(excess)))
    return (np.flatnonzero(heard & (shared < 1.5)) + 1).tolist()


def _search(file: h5py.File, instrument: Instrument) -> tuple[Complexes, list[Emission], Waterfall | None, list[str]]:
    time_s, centre_hz, rate_hz = file["time_s"][()], file["centre_hz"][()], file.attrs["rate_hz"]
    usual_hz, channels = _commonest(centre_hz), file["cross"].shape[2]
    continuum, emissions = np.full(file["cross"].shape[:2], np.nan, complex), list[Emission]()
    lengths_m = np.linalg.norm(
        [one.to_enu_m(instrument.site.to_site()) for one in instrument.baselines.values()], axis=1
    )
    pictures, notes, stretch = (
        [],
        list[str](),
        (time_s - time_s[0]) // max(STRETCH_S, np.ptp(time_s) * (np.ptp(time_s) < 2 * STRETCH_S) + 1),
    )
    for tuned_hz, number in np.unique(np.column_stack([centre_hz, stretch]), axis=0):
        own = (centre_hz == tuned_hz) & (stretch == number)
        near = np.abs(time_s - time_s[own][[0, -1]].mean()) < np.ptp(time_s[own]) / 2 + STRETCH_S / 2
        if len(rows := np.flatnonzero((centre_hz == tuned_hz) & near & (file["scale"][()] > 0))) < FEWEST_ROWS:
            continue
        band = Band(time_s[rows], tuned_hz + rate_hz * (np.arange(channels) / channels - 0.5), _cross(file, rows))
        emitters, level = find_emitters(band)
        for one in emitters:
            if own[np.abs(time_s - np.average(one.time_s, weights=np.abs(one.visibility[:, 0]) ** 2)).argmin()]:
                emissions.append(one)
        if tuned_hz == usual_hz:  # the continuum's phase means something at one frequency only
            continuum[rows[own[rows]]] = level[own[rows]]
        pictures.append((len(emitters), picture(band)))
        notes += _lag_notes(band, rate_hz, lengths_m) if not notes else []
        if not emitters and not notes and (apart := _heard_but_not_shared(file, band)):
            notes.append(
                f"Channel {', '.join(map(str, apart))} hears the signal that channel 0 hears, but the two "
                "are not coherent, "
                "or are many samples apart. All channels must share one oscillator, one sample clock and one start."
            )
    return continuum, emissions, max(pictures, key=lambda pair: pair[0], default=(0, None))[1], notes


def _commonest(values: Floats) -> float:
    unique, counts = np.unique(values, return_counts=True)
    return float(unique[counts.argmax()])


def read_spectra(path: Path, instrument: Instrument) -> Table:
    with h5py.File(path, "r", locking=False) as file:
        check_format_version(path, file.attrs.get("format_version"))
        if "error" in file.attrs:
            raise InputError(file.attrs["error"])
        continuum, emissions, waterfall, notes = _search(file, instrument)
        time_s, given, power = file["time_s"][()], dict(file.attrs), np.median(file["mean_power"][()], 1)
        silent = tuple(
            name for name, own in zip(instrument.antennas or (), power, strict=False) if own <= SILENT * power.max()
        )
        notes += [
            f"Antenna {name} is dead: it has under {SILENT:.0%} of the loudest one's noise. Check its cable."
            for name in silent
        ]
        own: dict[str, Any] = {
            "frequency_mhz": _commonest(file["centre_hz"][()]) / 1e6,
            "bandwidth_mhz": float(given["rate_hz"]) / 1e6,
            "integration": Integration(kind="boxcar", seconds=float(given["step_s"])),
        }
    if instrument.beam_fwhm_deg and instrument.frequency_mhz:
        own["beam_fwhm_deg"] = instrument.beam_fwhm_deg * instrument.frequency_mhz / own["frequency_mhz"]
    columns = [
        Column("integrations", "time", "s"),
        *(Column(name, "visibility", "", name) for name in instrument.baselines),
    ]
    table = Table(
        f"{given['described']} at {given['rate_hz']:g} samples a second",
        columns,
        dict(enumerate([time_s, *continuum.T])),
        np.zeros(len(time_s), int),
        instrument=instrument.model_copy(update=own),
        notes=[*filter(None, given["notes"].split("\n")), *notes],
    )
    if "start_unix_s" in given:
        # To the microsecond, since a millisecond is 7 m of track.
        whole_s, rest_s = divmod(given["start_unix_s"], 1)
        table.header["start"] = f"{iso_utc(whole_s)[:19]}{f'{min(rest_s, 0.999999):.6f}'[1:]}Z"
    return replace(table, emissions=emissions, waterfall=waterfall, silent=silent)
