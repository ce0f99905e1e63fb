"""Channel constants from the configuration or a named calibration, as the reduction takes them."""

import numpy as np

from fringetrack.arrays import Floats
from fringetrack.formats._config.stored_calibration import StoredBaseline, StoredCalibration
from fringetrack.reduction.channels import STATED_SIGMA, Constant, KnownConstants
from fringetrack.settings import Baseline, Instrument
from fringetrack.sky.baselines import geometric_phase_rad
from fringetrack.sky.setup import Setup

# Cables are many wavelengths long, so an instrumental phase holds only at the frequency where it was measured.
SAME_WAVELENGTH = 1e-4


def _constants(
    given: Baseline | StoredBaseline, origin: str, with_phase: bool, added_rad: float = 0.0
) -> KnownConstants:
    phase_deg, gain, quadrature_deg = given.instrumental_phase_deg, given.gain_ratio, given.quadrature_error_deg
    phase_sigma_rad = np.radians(
        getattr(given, "sky_phase_sigma_deg", None) or given.instrumental_phase_sigma_deg or 2.0
    )
    gain_sigma = max(getattr(given, "gain_ratio_sigma", None) or STATED_SIGMA, STATED_SIGMA / 10)
    quadrature_sigma_rad = np.radians(getattr(given, "quadrature_error_sigma_deg", None) or 0) or STATED_SIGMA
    return KnownConstants(
        Constant(np.radians(phase_deg) + added_rad, phase_sigma_rad, origin)
        if phase_deg is not None and with_phase
        else None,
        None if gain is None else Constant(gain, gain_sigma, origin),
        None if quadrature_deg is None else Constant(np.radians(quadrature_deg), quadrature_sigma_rad, origin),
    )


def known_constants(
    setup: Setup, time_s: Floats, instrument: Instrument, calibration: StoredCalibration | None
) -> dict[str, KnownConstants]:
    """Constant by constant, a named calibration wins over the configuration."""
    known, axis_enu = {}, setup.beam_axis_enu(np.array([time_s.mean()]))[0]

    def holds(wavelength_m: float) -> bool:
        return abs(wavelength_m / setup.wavelength_m - 1) < SAME_WAVELENGTH

    for name, baseline_m in zip(setup.baseline_names, setup.baselines_enu_m, strict=True):
        options = [KnownConstants()]
        if name in instrument.baselines:
            options.insert(
                0,
                _constants(
                    instrument.baselines[name],
                    "configuration",
                    holds(instrument.wavelength_m) or not instrument.frequency_mhz,
                ),
            )
        if calibration and (stored := calibration.baselines.get(name)):
            # The stored phase goes with the calibrated baseline. This keeps it right on the beam's axis with another.
            added_rad = float(geometric_phase_rad(stored.enu_m - baseline_m, axis_enu, setup.wavelength_m))
            options.insert(
                0, _constants(stored, f"calibration {calibration.name}", holds(calibration.wavelength_m), added_rad)
            )
        known[name] = KnownConstants(
            *(next(filter(None, each), None) for each in zip(*(vars(o).values() for o in options), strict=True))
        )
    return known
