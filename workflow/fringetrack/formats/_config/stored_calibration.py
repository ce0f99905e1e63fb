"""A calibration.json read back, for sessions whose own calibrator does not serve."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from fringetrack.errors import ConfigError, StoreError
from fringetrack.settings import Number, Positive, Triple
from fringetrack.store.versions import read_record


class StoredBaseline(BaseModel):
    enu_m: Triple
    start_enu_m: Triple | None = None
    sky_phase_sigma_deg: Positive | None = None
    enu_covariance_m2: tuple[Triple, Triple, Triple] | None = None
    instrumental_phase_deg: Number | None = None
    instrumental_phase_sigma_deg: Positive | None = None
    gain_ratio: Positive | None = None
    gain_ratio_sigma: Positive | None = None
    quadrature_error_deg: Number | None = None
    quadrature_error_sigma_deg: Positive | None = None


class StoredCalibration(BaseModel):
    """What a session needs of a calibration.json. `name` is its folder's, for the report."""

    name: str
    wavelength_m: Positive
    baselines: dict[str, StoredBaseline]
    from_satellites_alone: bool = False
    clock_offset_s: Number | None = None
    clock_offset_sigma_s: Positive | None = None


def read_calibration(path: Path) -> StoredCalibration:
    """A calibration.json, or the folder that holds one."""
    path = path / "calibration.json" if path.is_dir() else path
    try:
        return StoredCalibration.model_validate({**read_record(path), "name": f"{path.parent.name}/{path.name}"})
    except StoreError as error:
        raise ConfigError(f"calibration.path: {error}") from None
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise ConfigError(f"calibration.path: {path} is not a calibration ({place} is wrong or missing)") from None
