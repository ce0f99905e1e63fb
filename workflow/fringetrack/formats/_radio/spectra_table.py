"""From spectra.h5 to a table like any other recording's, with the emitters that were found in it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.ndimage import median_filter

from fringetrack._radio.band import Band
from fringetrack._radio.emitters import FEWEST_ROWS, find_emitters, picture
from fringetrack._radio.faults import Break, find_breaks, find_lags, steady_gains, without_lags
from fringetrack._radio.spectrum import Emission, Waterfall
from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.errors import InputError
from fringetrack.formats._tables.columns import Column
from fringetrack.formats._tables.table import Table
from fringetrack.formats.yaml_files import validated
from fringetrack.settings import Instrument, Integration, SiteSettings
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.time import iso_utc
from fringetrack.store.versions import check_format_version

# A long recording is searched in stretches of this length, each with as much again on its two sides: a whole low pass.
STRETCH_S = 1200.0
# An antenna's power that stands this share above the band's floor, over several channels, is a signal.
HEARD, HEARD_CHANNELS = 0.1, 3
# Receivers of one kind differ in gain by a few decibels, and not by twenty.
SILENT = 0.01


def _cross(file: h5py.File, rows: Ints, gains: Floats | None) -> Complexes:
    """Real for one antenna."""
    span, own = slice(rows[0], rows[-1] + 1), rows - rows[0]
    stored, scale = (
        file["cross"][span][own].astype(np.float32),
        file["scale"][span][own, None] / (1 if gains is None else gains[rows]),
    )
    return (stored if stored.shape[-1] == 1 else stored.view(np.complex64))[..., 0] * scale[..., None].astype(
        np.float32
    )


def _lag_notes(band: Band, lags: Ints) -> Iterator[str]:
    for b, own in enumerate(lags.T):
        for first in (k for k in np.r_[0, np.flatnonzero(np.diff(own)) + 1] if own[k]):
            since = f" from {band.time_s[first]:.0f} s on" * bool(first)
            yield (
                f"Channels 0 and {b + 1} are {abs(own[first])} whole "
                f"samples apart{since}. That was measured and undone."
            )


def _break_note(one: Break) -> str:
    slips = [f"channel {b + 1} slipped by {abs(n)} samples against channel 0" for b, n in enumerate(one.slipped) if n]
    what = (
        f"about {one.lost_s:.1f} s of samples were lost with no mark"
        if one.lost_s
        else " and ".join(slips) or "the channels took new phases"
    )
    return f"After {one.at_s:.0f} s, {what}. That was measured on a satellite, and undone."


def _heard_but_not_shared(file: h5py.File, band: Band) -> list[int]:
    """The channels in which the first antenna's signal is as plain, but not correlated with it."""
    if band.real:
        return []
    power = file["mean_power"][()]
    excess = power / median_filter(power, (1, power.shape[1] // 2 + 1), mode="nearest") - 1
    excess = median_filter(excess, (1, 2 * HEARD_CHANNELS + 1), mode="nearest")
    shared = ((np.abs(band.left) ** 2).mean(0) * band.weight).mean(1) if len(band.left) else 0
    heard = np.minimum(excess[0], excess[1:]).max(1) > max(HEARD, 5 * np.median(np.abs(excess)))
    return (np.flatnonzero(heard & (shared < 1.5)) + 1).tolist()


def _search(
    file: h5py.File, instrument: Instrument
) -> tuple[Complexes, list[Emission], Waterfall | None, list[str], list[float]]:
    time_s, centre_hz, rate_hz = file["time_s"][()], file["centre_hz"][()], file.attrs["rate_hz"]
    usual_hz, channels = _commonest(centre_hz), file["cross"].shape[2]
    continuum, emissions = np.full(file["cross"].shape[:2], np.nan, complex), list[Emission]()
    lengths_m = np.array(
        [np.linalg.norm(one.to_enu_m(instrument.site.to_site())) for one in instrument.baselines.values()]
    )
    gains = steady_gains(file["level"][()]) if "level" in file else None
    notes = ["A receiver's gain changed in steps, which its noise showed. That was undone; turn its AGC off."] * (
        gains is not None
    )
    stretch = (time_s - time_s[0]) // max(STRETCH_S, np.ptp(time_s) * (np.ptp(time_s) < 2 * STRETCH_S) + 1)
    slips_s = list[float]()
    best: tuple[int, Waterfall | None] = -1, None
    for tuned_hz, number in np.unique(np.column_stack([centre_hz, stretch]), axis=0):
        own = (centre_hz == tuned_hz) & (stretch == number)
        near = np.abs(time_s - time_s[own][[0, -1]].mean()) < np.ptp(time_s[own]) / 2 + STRETCH_S / 2
        if len(rows := np.flatnonzero((centre_hz == tuned_hz) & near & (file["scale"][()] > 0))) < 2 * FEWEST_ROWS:
            continue
        band = Band(
            time_s[rows], tuned_hz + rate_hz * (np.arange(channels) / channels - 0.5), _cross(file, rows, gains)
        )
        # A long baseline's own delay, at a high rate, is no fault.
        if (
            not band.real
            and (lags := (found := find_lags(band)) * (np.abs(found) > lengths_m / LIGHT_M_S * rate_hz + 0.5)).any()
        ):
            notes += [note for note in _lag_notes(band, lags) if note not in notes]
            slips_s += band.time_s[1:][np.diff(lags, axis=0).any(1)].tolist()
            band = Band(band.time_s, band.frequency_hz, without_lags(_cross(file, rows, gains), lags))
        emitters, level = find_emitters(band)
        for one in emitters:
            if own[np.abs(time_s - np.average(one.time_s, weights=np.isfinite(one.spectrum.shift_hz) + 1e-9)).argmin()]:
                emissions.append(one)
        if tuned_hz == usual_hz:  # the continuum's phase means something at one frequency only
            continuum[rows[own[rows]]] = level[own[rows]]
        best = (len(emitters), picture(band)) if len(emitters) > best[0] else best
        if not emitters and not notes and (apart := _heard_but_not_shared(file, band)):
            notes.append(
                f"Channel {', '.join(map(str, apart))} hears the signal that channel 0 hears, but the two "
                "are not coherent, "
                "or are many samples apart. All channels must share one oscillator, one sample clock and one start."
            )
        del band  # before the next is read
    return continuum, emissions, best[1], notes, slips_s


def _commonest(values: Floats) -> float:
    unique, counts = np.unique(values, return_counts=True)
    return float(unique[counts.argmax()])


def read_spectra(path: Path, instrument: Instrument) -> Table:
    with h5py.File(path, "r", locking=False) as file:
        check_format_version(path, file.attrs.get("format_version"))
        if "error" in file.attrs:
            raise InputError(file.attrs["error"])
        continuum, emissions, waterfall, notes, slips_s = _search(file, instrument)
        time_s, given, power = (
            file["time_s"][()],
            dict(file.attrs),
            np.median(file.get("mean_power", np.ones((1, 1))), 1),
        )
        silent = tuple(
            name for name, own in zip(instrument.antennas or (), power, strict=False) if own <= SILENT * power.max()
        )
        notes += [
            f"Antenna {name} is dead: it has under {SILENT:.0%} of the loudest one's noise. Check its cable."
            for name in silent
        ]
        real, kept = file["cross"].shape[3] == 1, set(file)
        own: dict[str, Any] = {
            "frequency_mhz": _commonest(file["centre_hz"][()]) / 1e6,
            "bandwidth_mhz": float(given["rate_hz"]) / 1e6,
            "integration": Integration(kind="boxcar", seconds=float(given["step_s"])),
        }
    if instrument.beam_fwhm_deg and instrument.frequency_mhz:
        own["beam_fwhm_deg"] = instrument.beam_fwhm_deg * instrument.frequency_mhz / own["frequency_mhz"]
    if real:
        own, continuum = own | {"baselines": {}, "antennas": None}, continuum[:, :0]
    emissions, breaks = (
        find_breaks(emissions, 1e6 * own["frequency_mhz"], float(given["rate_hz"]), slips_s)
        if "mean_power" in kept
        else (emissions, [])
    )
    for one in breaks:
        time_s, notes = one.later_s(time_s), [*notes, _break_note(one)]
    instrument = instrument.model_copy(update=own)
    columns = [
        Column("integrations", "time", "s"),
        *(Column(name, "visibility", "", name) for name in instrument.baselines),
    ]
    table = Table(
        f"{given['described']} at {given['rate_hz']:g} samples a second",
        columns,
        dict(enumerate([time_s, *continuum.T])),
        np.zeros(len(time_s), int),
        instrument=instrument,
        notes=[*filter(None, given["notes"].split("\n")), *notes],
    )
    if "site" in given:
        table.site = validated(
            SiteSettings, dict(zip(("latitude_deg", "longitude_deg", "height_m"), given["site"].tolist(), strict=True))
        )
    if "start_unix_s" in given:
        # To the microsecond, since a millisecond is 7 m of track.
        whole_s, rest_s = divmod(given["start_unix_s"], 1)
        table.header["start"] = f"{iso_utc(whole_s)[:19]}{f'{min(rest_s, 0.999999):.6f}'[1:]}Z"
    return replace(table, emissions=emissions, waterfall=waterfall, silent=silent)
