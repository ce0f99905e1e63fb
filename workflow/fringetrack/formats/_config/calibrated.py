"""The instrument as a calibration from satellites has measured it."""

import numpy as np

from fringetrack.formats._config.stored_calibration import StoredCalibration
from fringetrack.settings import Instrument


def as_calibrated(instrument: Instrument, calibration: StoredCalibration | None) -> Instrument:
    """Antennas that see the whole sky need the calibration's baselines and clock too, and not its phase on one axis."""
    if calibration is None or not calibration.from_satellites_alone:
        return instrument
    vectors = {name: {"enu_m": one.enu_m, "xyz_m": None, "lmn_m": None} for name, one in calibration.baselines.items()}
    changes: dict = {
        "baselines": {name: one.model_copy(update=vectors.get(name)) for name, one in instrument.baselines.items()}
    }
    if calibration.clock_offset_s is not None and (calibration.clock_offset_sigma_s or np.inf) < max(
        instrument.timing_sigma_s, abs(calibration.clock_offset_s - instrument.clock_offset_s) / 3
    ):
        changes |= {"clock_offset_s": calibration.clock_offset_s, "timing_sigma_s": calibration.clock_offset_sigma_s}
    return instrument.model_copy(update=changes)


def if_unmoved(instrument: Instrument, calibration: StoredCalibration | None) -> StoredCalibration | None:
    """A calibration holds for the baselines that it started from or ended at, and not once they have moved."""
    stored, site = calibration.baselines if calibration else {}, instrument.site.to_site()
    for name in stored.keys() & instrument.baselines.keys():
        known_m = filter(None, (stored[name].enu_m, stored[name].start_enu_m))
        if not any(np.allclose(instrument.baselines[name].to_enu_m(site), own, atol=2e-3) for own in known_m):
            return None
    return calibration
