"""calibration.json, and the `instrument:` block that goes with it."""

from typing import Any

import numpy as np
import yaml

from fringetrack.arrays import Floats
from fringetrack.calibration.baseline import COMPONENTS, BaselineFit, Calibration
from fringetrack.formats._config.known_constants import SAME_WAVELENGTH
from fringetrack.formats._export.tables import constant_fields, plain
from fringetrack.settings import Instrument
from fringetrack.sky.baselines import LIGHT_M_S, lmn_from_enu
from fringetrack.store.versions import FORMAT_VERSION


def _baseline_record(fit: BaselineFit, calibration: Calibration) -> dict[str, Any]:
    def sigma_m(axes: Floats) -> Floats:
        return np.where(fit.determined(axes), fit.sigma_m(axes), np.nan)

    frames = {COMPONENTS: np.eye(3), ("L", "M", "N"): calibration.site.equatorial_axes_enu}
    return {
        "enu_m": fit.enu_m,
        "enu_sigma_m": sigma_m(np.eye(3)),
        "lmn_m": lmn_from_enu(calibration.site, fit.enu_m),
        "lmn_sigma_m": sigma_m(calibration.site.equatorial_axes_enu),
        "start_enu_m": fit.start_enu_m,
        "enu_covariance_m2": fit.covariance_m2,
        "undetermined": [
            name
            for names, axes in frames.items()
            for name, known in zip(names, fit.determined(axes), strict=True)
            if not known
        ],
        "undetermined_directions_enu": fit.undetermined_enu,
        **constant_fields("instrumental_phase", fit.instrumental_phase_rad, degrees=True),
        "phase_scatter_deg": fit.phase_scatter_rad and np.degrees(fit.phase_scatter_rad),
        "sky_phase_sigma_deg": fit.sky_phase_sigma_rad and np.degrees(fit.sky_phase_sigma_rad),
        **constant_fields("gain_ratio", fit.gain_ratio),
        **constant_fields("quadrature_error", fit.quadrature_error_rad, degrees=True),
    }


def calibration_record(calibration: Calibration, failed: dict[str, str]) -> dict[str, Any]:
    clock = calibration.clock_offset_s
    record = {
        "format_version": FORMAT_VERSION,
        "wavelength_m": calibration.wavelength_m,
        "baselines": {fit.name: _baseline_record(fit, calibration) for fit in calibration.baselines},
        "clock_offset_s": clock and clock.value,
        "clock_offset_sigma_s": clock and clock.sigma,
        "from_satellites_alone": not calibration.tracks,
        "recordings": [
            {
                "session": track.label,
                "baseline": track.baseline,
                **constant_fields("instrumental_phase", track.instrumental_phase_rad, degrees=True),
                "rms_before_deg": np.degrees(np.sqrt(np.mean(track.before_rad**2))),
                "rms_after_deg": np.degrees(np.sqrt(np.mean(track.after_rad**2))),
            }
            for track in calibration.tracks
        ],
        "satellites": [
            {"session": use.label, "norad_id": use.norad_id, "name": use.name} for use in calibration.satellites
        ],
        "failed": failed,
        "warnings": calibration.warnings,
    }
    return plain(record)


def instrument_block(record: dict[str, Any], start: Instrument) -> str:
    """The configured instrument with the calibration's values in it."""
    instrument = start.model_dump(mode="json", exclude_none=True)
    keys, note = ["gain_ratio", "quadrature_error_deg"], ""
    if start.frequency_mhz is None:
        instrument["frequency_mhz"] = round(LIGHT_M_S / record["wavelength_m"] / 1e6, 6)
    if start.frequency_mhz is None or abs(record["wavelength_m"] / start.wavelength_m - 1) < SAME_WAVELENGTH:
        keys = ["instrumental_phase_deg", "instrumental_phase_sigma_deg", *keys]
    else:
        measured_mhz = LIGHT_M_S / record["wavelength_m"] / 1e6
        note = (
            f"# The instrumental phases hold at {measured_mhz:g} MHz only. Name calibration.json to use them there.\n"
        )
    fits = {
        name: fit
        | {"instrumental_phase_sigma_deg": fit.get("sky_phase_sigma_deg") or fit["instrumental_phase_sigma_deg"]}
        for name, fit in record["baselines"].items()
    }
    instrument["baselines"] = {
        name: {"enu_m": [round(value, 4) for value in fit["enu_m"]]}
        | {key: float(f"{fit[key]:.5g}") for key in keys if fit[key] is not None}
        for name, fit in fits.items()
    }
    # A clock that is trusted more than the satellites can measure it, and agrees with them, is left alone.
    if record["clock_offset_s"] is not None and record["clock_offset_sigma_s"] < max(
        start.timing_sigma_s, abs(record["clock_offset_s"] - start.clock_offset_s) / 3
    ):
        instrument["clock_offset_s"] = round(record["clock_offset_s"], 3)
        instrument["timing_sigma_s"] = round(record["clock_offset_sigma_s"], 3)
    text = yaml.safe_dump({"instrument": instrument}, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return f"# format_version: {FORMAT_VERSION}\n{note}{text}"
