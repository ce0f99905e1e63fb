"""A pass as a CCSDS Tracking Data Message, version 2, in KVN."""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.formats._elements.omm import kvn_text
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.frames import az_el_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import iso_utc_times

# IEEE 521's bands, by their upper edges in GHz.
_BANDS = {"HF": 0.03, "VHF": 0.3, "UHF": 1, "L": 2, "S": 4, "C": 8, "X": 12, "Ku": 18, "K": 27, "Ka": np.inf}


def _stamps(setup: Setup, time_s: Floats) -> list[str]:
    return [stamp.rstrip("Z") for stamp in iso_utc_times(setup.start_unix_s, time_s)]


def _records(keyword: str, stamps: list[str], values: Floats, pattern: str) -> list[tuple[str, str]]:
    """One for each time tag (§3.4.11), although samples may be under a millisecond apart."""
    firsts = dict(zip(stamps[::-1], values[::-1], strict=True))
    return [(stamp, f"{keyword} = {stamp} {value:{pattern}}") for stamp, value in firsts.items()]


def _segment(setup: Setup, comments: list[str], metadata: dict[str, str], data: list[tuple[str, str]]) -> list[str]:
    """With the records in order of time (§3.4.10)."""
    site = setup.site
    place = (
        f"Site: latitude {site.latitude_deg:.6f} deg, east longitude {site.longitude_deg:.6f} deg, height "
        f"{site.height_m:.1f} m"
    )
    return [
        "META_START",
        *(f"COMMENT {kvn_text(comment)}" for comment in (*comments, place)),
        "TIME_SYSTEM = UTC",
        *(f"{key} = {kvn_text(value)}" for key, value in metadata.items()),
        "META_STOP",
        "DATA_START",
        *(line for _, line in sorted(data, key=lambda record: record[0])),
        "DATA_STOP",
    ]


def _band(setup: Setup) -> str:
    return next(name for name, top_ghz in _BANDS.items() if setup.emitter_hz < 1e9 * top_ghz)


def _one_way(satellite: str) -> dict[str, str]:
    return {"PARTICIPANT_1": "SITE", "PARTICIPANT_2": satellite, "MODE": "SEQUENTIAL", "PATH": "2,1"}


def _doppler(setup: Setup, pass_phase: PassPhase, satellite: str) -> list[str]:
    if (spectrum := pass_phase.spectrum) is None or not (known := np.isfinite(spectrum.shift_hz)).any():
        return []
    offset_hz = round(spectrum.nominal_hz)
    # A table of frequencies does not say how long each was integrated.
    integration = (
        {"INTEGRATION_INTERVAL": f"{setup.boxcar_s:.6f}", "INTEGRATION_REF": "MIDDLE"} if setup.boxcar_s else {}
    )
    metadata = _one_way(satellite) | {"RECEIVE_BAND": _band(setup), **integration, "FREQ_OFFSET": f"{offset_hz}.0"}
    received_hz = spectrum.shift_hz[known] + (spectrum.nominal_hz - offset_hz)
    comment = (
        "Measured on the receiver's own oscillator, with a median error of "
        f"{np.median(spectrum.sigma_hz[known]):.2g} Hz."
    )
    return _segment(
        setup,
        [comment],
        metadata,
        _records("RECEIVE_FREQ_1", _stamps(setup, pass_phase.time_s[known]), received_hz, ".3f"),
    )


def _angles(setup: Setup, pass_phase: PassPhase, satellite: str, direction_enu: Vectors) -> list[str]:
    stamps, angles_deg = (
        _stamps(setup, pass_phase.time_s[pass_phase.core]),
        np.degrees(az_el_rad(direction_enu[pass_phase.core])).round(6),
    )
    angles_deg[0] %= 360  # rounding must not leave the range, which ends below 360
    data = [record for k, own in enumerate(angles_deg, 1) for record in _records(f"ANGLE_{k}", stamps, own, ".6f")]
    comment = (
        "Points on a track fitted to the phases: as seen at reception, unrefracted and not independent. See "
        "track.csv for errors."
    )
    return _segment(setup, [comment], _one_way(satellite) | {"ANGLE_TYPE": "AZEL"}, data)


def _delays(setup: Setup, pass_phase: PassPhase, satellite: str, b: int) -> list[str]:
    """DOR is the arrival time on path 2 less that on path 1: here at the baseline's foot less at its tip."""
    used, name, period_s = pass_phase.piece[:, b] == 0, setup.baseline_names[b], setup.emitter_wavelength_m / LIGHT_M_S
    delay_s = pass_phase.phase_rad[used, b] / (2 * np.pi) * period_s
    comments = [
        f"Phase delay, ambiguous by whole multiples of {period_s:.9e} s; the same multiple holds throughout."
        if pass_phase.calibrated[b]
        else f"Uncalibrated phase delay, with an unknown constant offset. One turn is {period_s:.9e} s.",
        "Baseline from participant 3 to participant 2, east north up in m: {:.4f} {:.4f} {:.4f}".format(
            *setup.baselines_enu_m[b]
        ),
    ]
    metadata = {
        "PARTICIPANT_1": satellite,
        "PARTICIPANT_2": f"{name} TIP",
        "PARTICIPANT_3": f"{name} FOOT",
        "MODE": "SINGLE_DIFF",
        "PATH_1": "1,2",
        "PATH_2": "1,3",
        "RECEIVE_BAND": _band(setup),
    }
    stamps = _stamps(setup, pass_phase.time_s[used])
    # A delay says nothing of a phase without the frequency (§3.5.3.2).
    data = _records("TRANSMIT_FREQ_1", stamps[:1], np.array([setup.emitter_hz]), ".1f") + _records(
        "DOR", stamps, delay_s, ".9e"
    )
    return _segment(setup, comments, metadata, data)


def format_tdm(setup: Setup, found: PassPhase, norad_id: int | None, direction_enu: Vectors | None) -> str:
    """Angles where a track is given; otherwise each baseline's delay. Then the Doppler shift, if it was measured.

    The creation date is the pass's end."""
    satellite = "UNKNOWN" if norad_id is None else str(norad_id)
    lines = [
        "CCSDS_TDM_VERS = 2.0",
        f"CREATION_DATE = {_stamps(setup, found.time_s[-1:])[0]}",
        "ORIGINATOR = FRINGETRACK",
    ]
    if direction_enu is not None:
        lines += _angles(setup, found, satellite, direction_enu)
    else:
        lines += [line for b in range(len(setup.baseline_names)) for line in _delays(setup, found, satellite, b)]
    return "\n".join(lines + _doppler(setup, found, satellite)) + "\n"
