"""A pass as a CCSDS Tracking Data Message, version 2, in KVN."""

import numpy as np

from fringetrack.arrays import Floats, Vectors
from fringetrack.formats.omm import kvn_text
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.frames import az_el_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import iso_utc_times


def _stamps(setup: Setup, time_s: Floats) -> list[str]:
    return [stamp.rstrip("Z") for stamp in iso_utc_times(setup.start_unix_s, time_s)]


def _segment(comments: list[str], metadata: dict[str, str], data: list[str]) -> list[str]:
    return [
        "META_START",
        *(f"COMMENT {kvn_text(comment)}" for comment in comments),
        "TIME_SYSTEM = UTC",
        *(f"{key} = {kvn_text(value)}" for key, value in metadata.items()),
        "META_STOP",
        "DATA_START",
        *data,
        "DATA_STOP",
    ]


def _angles(setup: Setup, pass_phase: PassPhase, satellite: str, direction_enu: Vectors) -> list[str]:
    site, (azimuth_deg, elevation_deg) = setup.site, np.degrees(az_el_rad(direction_enu[pass_phase.core]))
    data = [
        f"ANGLE_{k} = {stamp} {angle:.6f}"
        for stamp, *angles in zip(
            _stamps(setup, pass_phase.time_s[pass_phase.core]), azimuth_deg, elevation_deg, strict=True
        )
        for k, angle in enumerate(angles, 1)
    ]
    comments = [
        "Points on a track fitted to the phases: geometric, unrefracted and not independent. See track.csv for errors.",
        f"Site: latitude {site.latitude_deg:.6f} deg, east longitude {site.longitude_deg:.6f} deg, "
        f"height {site.height_m:.1f} m",
    ]
    metadata = {
        "PARTICIPANT_1": "SITE",
        "PARTICIPANT_2": satellite,
        "MODE": "SEQUENTIAL",
        "PATH": "2,1",
        "ANGLE_TYPE": "AZEL",
    }
    return _segment(comments, metadata, data)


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
    }
    stamps = _stamps(setup, pass_phase.time_s[used])
    return _segment(
        comments, metadata, [f"DOR = {stamp} {delay:.9e}" for stamp, delay in zip(stamps, delay_s, strict=True)]
    )


def format_tdm(setup: Setup, found: PassPhase, norad_id: int | None, direction_enu: Vectors | None) -> str:
    """Angles where a track is given; otherwise each baseline's delay. The creation date is the pass's end."""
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
    return "\n".join(lines) + "\n"
