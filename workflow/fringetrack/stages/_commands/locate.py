"""One long recording → its fixed source's position, for `fringetrack locate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fringetrack.calibration.locate import locate
from fringetrack.errors import InputError
from fringetrack.formats._config.configurations import after_changes, changes_before
from fringetrack.formats._config.known_constants import known_constants
from fringetrack.formats._config.stored_calibration import read_calibration
from fringetrack.formats.recordings import read_recording
from fringetrack.recording import recording_setup
from fringetrack.reduction.channels import correct
from fringetrack.reduction.phase import extract_phases
from fringetrack.reduction.source import fit_source
from fringetrack.settings import Settings
from fringetrack.sky.frames import ARCMIN_PER_RAD
from fringetrack.store.versions import FORMAT_VERSION


def locate_source(file: Path, settings: Settings, calibration_path: Path | None) -> dict[str, Any]:
    """A calibration's baselines take the place of the configured ones."""
    path = calibration_path or (Path(settings.calibration.path) if settings.calibration.path else None)
    calibration, recording = read_calibration(path) if path else None, read_recording(file, settings).recording
    settings = after_changes(settings, changes_before(settings, recording.start_unix_s))
    setup, stored = recording_setup(recording, settings.instrument), calibration.baselines if calibration else {}
    pairs = zip(setup.baseline_names, setup.baselines_enu_m, strict=True)
    setup = replace(
        setup, baselines_enu_m=np.array([stored[name].enu_m if name in stored else own for name, own in pairs])
    )
    covariances_m2 = {name: np.array(one.enu_covariance_m2) for name, one in stored.items() if one.enu_covariance_m2}
    try:
        source = fit_source(recording, setup, settings.targets.height_km, settings.detection)
        phases = extract_phases(source, correct(source, None, settings.detection))
        found = locate(
            phases, known_constants(setup, recording.time_s, settings.instrument, calibration), covariances_m2
        )
    except InputError as error:
        raise error.in_file(str(file)) from None
    arcsec_per_rad = 60 * ARCMIN_PER_RAD
    return {
        "format_version": FORMAT_VERSION,
        "source": found.stated.name,
        "ra_deg": found.measured.ra_deg,
        "dec_deg": found.measured.dec_deg,
        "delta_ra_arcsec": found.east_rad / np.cos(np.radians(found.stated.dec_deg or 0)) * arcsec_per_rad,
        "delta_ra_cos_dec_arcsec": found.east_rad * arcsec_per_rad,
        "delta_dec_arcsec": found.north_rad * arcsec_per_rad,
        "sigma_major_arcsec": found.sigma_major_rad * arcsec_per_rad,
        "sigma_minor_arcsec": found.sigma_minor_rad * arcsec_per_rad,
        "position_angle_deg": np.degrees(found.position_angle_rad),
        "rms_deg": np.degrees(found.rms_rad),
        "warnings": found.warnings,
    }
