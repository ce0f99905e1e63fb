"""A session's files for other programs: track.csv and the TDMs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.formats._export.strf_curve import format_dat
from fringetrack.formats._export.tdm import format_tdm
from fringetrack.report.results import PassResults, SessionResults
from fringetrack.sky.frames import ARCMIN_PER_RAD, az_el_rad, ha_dec_rad
from fringetrack.sky.setup import Setup
from fringetrack.sky.time import iso_utc_times
from fringetrack.sky.tracks import Tracks
from fringetrack.store.versions import FORMAT_VERSION

TDM_PATTERN = "pass-*.tdm"
TRACK_TITLES = (
    "pass,kind,solution,probability,time_utc,az_deg,el_deg,ha_deg,dec_deg,"
    "sigma_major_arcmin,sigma_minor_arcmin,position_angle_deg,format_version"
)


def _rows(setup: Setup, index: int, kind: str, tracks: Tracks, probability: Floats | None) -> Iterator[str]:
    stamps, direction = iso_utc_times(setup.start_unix_s, tracks.time_s), tracks.direction_enu
    angles_deg = np.degrees([*az_el_rad(direction), *ha_dec_rad(setup.site, direction)])
    ellipse = [
        tracks.sigma_major_rad * ARCMIN_PER_RAD,
        tracks.sigma_minor_rad * ARCMIN_PER_RAD,
        np.degrees(tracks.position_angle_rad),
    ]
    for k, values in enumerate(np.stack([*angles_deg, *ellipse], -1).tolist()):
        chance = "" if probability is None else f"{probability[k]:.6g}"
        pattern = f"{index},{kind},{k},{chance},%s,%.5f,%.5f,%.5f,%.5f,%.4g,%.4g,%.2f,{FORMAT_VERSION}"
        yield from (pattern % (stamp, *row) for stamp, row in zip(stamps, values, strict=True))


def _standing(results: SessionResults) -> list[PassResults]:
    return [one for one in results.passes if not (one.verdict and one.verdict.standing == "rejected")]


def track_csv(results: SessionResults | None) -> str:
    lines = [TRACK_TITLES]
    for one in _standing(results) if results else ():
        assert results is not None
        setup = results.phases.setup
        if one.stitched:
            lines += _rows(setup, one.index, "fragment", one.stitched.tracks, None)
        if one.orbits:
            lines += _rows(setup, one.index, "orbit", one.orbits.tracks, one.orbits.probability)
        if one.match:
            lines += _rows(setup, one.index, "catalog", one.match.tracks, np.array([one.match.probability]))
    return "\n".join(lines) + "\n"


def tdm_name(index: int) -> str:
    return TDM_PATTERN.replace("*", str(index))


def tdm_files(results: SessionResults, summary: dict[str, Any]) -> dict[str, str]:
    """Angles only for an identified or unique track. A Doppler curve is also written for strf."""
    files = {}
    for one in _standing(results):
        record = summary["passes"][one.index]
        sure = one.match or (one.orbits if record["verdict"] == "unique" else None)
        norad_id = (record["identification"] or {}).get("norad_id")
        direction_enu = sure.tracks.direction_enu[0] if sure else None
        files[tdm_name(one.index)] = format_tdm(results.phases.of(one.phase).setup, one.phase, norad_id, direction_enu)
        if one._doppler_residual_hz is not None:
            dat = format_dat(results.phases.setup, one.phase, results.ingested.recording.facts.site_number)
            files[f"pass-{one.index}.dat"] = dat
    return files
