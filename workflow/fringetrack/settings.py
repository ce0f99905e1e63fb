"""Everything that a user can set, and what counts as a possible value."""

import difflib
import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from fringetrack.arrays import Vector
from fringetrack.sky.baselines import LIGHT_M_S, enu_from_lmn, enu_from_xyz
from fringetrack.sky.calibrators import Source, find_source
from fringetrack.sky.frames import Site


def _typed_number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    if not isinstance(value, str):
        return value
    if re.fullmatch(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*", value):
        raise ValueError(f"the comma in {value!r} could mark decimals or thousands; write a decimal point or no mark")
    return value.replace("−", "-").replace(",", ".").strip()


Number = Annotated[float, BeforeValidator(_typed_number), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-360, le=360)]
Frequency = Annotated[Number, Field(gt=0, le=1e6)]
Triple = tuple[Number, Number, Number]


def time_zone(name: str) -> tzinfo:
    """An IANA zone in any letter case, or a fixed offset such as +03:00 or UTC+3."""
    if name.upper() in ("UTC", "GMT", "UT", "Z"):
        return UTC
    if offset := re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?", name, re.IGNORECASE):
        return timezone(int(offset[1] + "1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = {zone.lower(): zone for zone in available_timezones()}
    if name.lower() in zones:
        return ZoneInfo(zones[name.lower()])
    nearest = difflib.get_close_matches(name.lower(), sorted(zones), n=1)
    hint = f"did you mean {zones[nearest[0]]}?" if nearest else "use an IANA name such as Europe/Moscow"
    raise ValueError(f"unknown time zone {name!r}; {hint}")


class Block(BaseModel):
    """A block of settings that refuses unknown keys and offers the nearest known one."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        tidied = {str(key).strip().lower(): value for key, value in given.items()}
        if len(tidied) < len(given):
            raise ValueError("a key is given twice, in different letter case")
        for key in tidied:
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(key, cls.model_fields, n=1)
                hint = f"did you mean {nearest[0]}?" if nearest else "known keys: " + ", ".join(cls.model_fields)
                raise ValueError(f"unknown key {key!r}; {hint}")
        # A key left without a value keeps its default.
        return {
            key: value for key, value in tidied.items() if value is not None or cls.model_fields[key].default is None
        }


class SiteSettings(Block):
    latitude_deg: Latitude
    longitude_deg: Longitude
    height_m: Annotated[Number, Field(ge=-500, le=9000)] = 0.0

    def to_site(self) -> Site:
        return Site(self.latitude_deg, self.longitude_deg, self.height_m)


class Integration(Block):
    kind: Literal["rc", "boxcar"]
    seconds: Positive


class Baseline(Block):
    """One of the three forms of the vector, and any channel constants known beforehand."""

    enu_m: Triple | None = None
    xyz_m: Triple | None = None
    lmn_m: Triple | None = None
    instrumental_phase_deg: Number | None = None
    instrumental_phase_sigma_deg: Positive = 2.0
    gain_ratio: Positive | None = None
    quadrature_error_deg: Annotated[Number, Field(gt=-60, lt=60)] | None = None

    @model_validator(mode="after")
    def _one_vector(self) -> Self:
        given = [vector for vector in (self.enu_m, self.xyz_m, self.lmn_m) if vector is not None]
        if len(given) != 1:
            raise ValueError("give exactly one of enu_m, xyz_m and lmn_m")
        if not 0 < np.linalg.norm(given[0]) <= 1e4:
            raise ValueError("the baseline's length must be above zero and at most 10 km")
        return self

    def to_enu_m(self, site: Site) -> Vector:
        if self.xyz_m is not None:
            return enu_from_xyz(np.array(self.xyz_m))
        return np.array(self.enu_m) if self.lmn_m is None else enu_from_lmn(site, np.array(self.lmn_m))


class _Antenna(Block):
    enu_m: Triple


class Instrument(Block):
    """With `antennas`, baselines run from the first to each other one, and the files may give the frequency.

    With no baseline it is one antenna, which measures frequency alone. With `site_assumed` the files must give the
    site.
    """

    site: SiteSettings
    frequency_mhz: Frequency | None = None
    bandwidth_mhz: NonNegative | None = None
    dish_diameter_m: Positive | None = None
    beam_fwhm_deg: Annotated[Number, Field(gt=0, le=180)] | None = None
    integration: Integration | None = None
    timing_sigma_s: NonNegative = 0.05
    clock_offset_s: Annotated[Number, Field(ge=-86400, le=86400)] = 0.0
    baselines: dict[str, Baseline] = {}
    antennas: Annotated[dict[str, _Antenna], Field(min_length=1)] | None = None
    site_assumed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _baselines_from_antennas(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        own = {str(key).strip().lower(): value for key, value in given.items()}
        if not (own.get("site") or own.get("baselines")):
            given = {key: value for key, value in given.items() if str(key).strip().lower() != "site"}
            given |= {"site": {"latitude_deg": 0, "longitude_deg": 0}, "site_assumed": True}
        if own.get("baselines") or not isinstance(own.get("antennas"), dict) or len(own["antennas"]) < 2:
            return given
        try:
            (first, foot), *others = (
                (name, _Antenna.model_validate(one).enu_m) for name, one in own["antennas"].items()
            )
        except ValidationError:
            return given
        return given | {
            "baselines": {f"{first}-{name}": {"enu_m": np.subtract(tip, foot).tolist()} for name, tip in others}
        }

    @property
    def wavelength_m(self) -> float:
        return LIGHT_M_S / ((self.frequency_mhz or np.nan) * 1e6)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.frequency_mhz is None and ((self.baselines and self.antennas is None) or self.beam_fwhm_deg):
            raise ValueError("frequency_mhz is required, unless there are antennas and no beam_fwhm_deg")
        if self.antennas and len(self.baselines) != len(self.antennas) - 1:
            raise ValueError("with antennas, leave baselines out, or give one from the first antenna to each other one")
        if (self.bandwidth_mhz or 0) >= 2 * (self.frequency_mhz or np.inf):
            raise ValueError("bandwidth_mhz reaches below zero frequency")
        if len({name.casefold() for name in self.baselines}) < len(self.baselines):
            raise ValueError("baselines: two names differ only in letter case")
        return self


class Position(Block):
    ra_deg: Longitude
    dec_deg: Latitude
    name: str | None = None


class Pointing(Block):
    az_deg: Longitude
    el_deg: Annotated[Number, Field(ge=0, le=90)]


class Stretch(Block):
    """Seconds from the recording's start, both ends included."""

    from_s: Number
    to_s: Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.to_s < self.from_s:
            raise ValueError("to_s is before from_s")
        return self


class Attenuation(Stretch):
    db: Annotated[Number, Field(ge=-100, le=100)]


class MarkedPass(Stretch):
    main_lobe: Stretch | None = None
    side_lobes: tuple[Stretch, ...] = ()

    @model_validator(mode="after")
    def _lobes_inside(self) -> Self:
        if self.side_lobes and self.main_lobe is None:
            raise ValueError("side_lobes need a main_lobe")
        for lobe in (self.main_lobe, *self.side_lobes):
            if lobe and not self.from_s <= lobe.from_s <= lobe.to_s <= self.to_s:
                raise ValueError("a lobe lies outside its pass")
        return self


class Selection(Block):
    """Which part of a UVH5 or UVFITS file to use."""

    baselines: dict[str, tuple[str, str]] | None = None
    polarization: str | None = None
    channels: tuple[Annotated[int, Field(ge=0)], Annotated[int, Field(ge=0)]] | None = None
    positions: Literal["antennas", "uvw"] | None = None


class _Samples(Block):
    """Voltage samples in raw files, which say nothing of themselves."""

    format: Literal["cu8", "ci8", "ci16", "cf32"] | None = None
    rate_hz: Positive | None = None
    channels: Annotated[int, Field(ge=1)] | None = None
    files: tuple[str, ...] | None = None
    integration_s: Annotated[Number, Field(ge=0.01, le=10)] | None = None


class Facts(Block):
    """What is known about one recording: from its sidecar, its header or the `session` block."""

    start: str | None = None
    step_s: Positive | None = None
    timezone: str = "UTC"
    date_order: Literal["dmy", "mdy"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    source: str | Position | None = None
    pointing: Pointing | None = None
    columns: tuple[str | None, ...] | None = None
    datasets: dict[str, str] | None = None
    select: Selection = Selection()
    attenuation: tuple[Attenuation, ...] = ()
    frequency_mhz: Frequency | None = None
    emitter_frequency_mhz: Frequency | None = None
    internal_phase_deg: Number | dict[str, Number] | None = None
    clip_level: Positive | None = None
    passes: tuple[MarkedPass, ...] | None = None
    bad: tuple[Stretch, ...] = ()
    notes: str | None = None
    samples: _Samples | None = None
    conjugate: bool = False
    iq_swapped: bool = False
    site_number: Annotated[int, Field(ge=0, le=9999)] | None = None
    time_scale: Positive = 1.0

    @field_validator("start", mode="before")
    @classmethod
    def _start_as_text(cls, start: Any) -> Any:
        return start.isoformat() if isinstance(start, date | datetime) else start

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        time_zone(name.strip())
        return name.strip()

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {name!r}; use a name such as utf-8, cp1251 or cp866") from None
        return name

    @field_validator("source", mode="before")
    @classmethod
    def _known_source(cls, source: Any) -> Any:
        if isinstance(source, dict):
            return Position.model_validate(source)
        if source is None or isinstance(source, Position):
            return source
        return None if str(source).strip().lower() in ("", "none", "null", "нет") else find_source(str(source)).name

    def to_source(self) -> Source | None:
        if isinstance(self.source, Position):
            ra_deg, dec_deg = self.source.ra_deg, self.source.dec_deg
            return Source(self.source.name or f"RA {ra_deg:.4f}°, Dec {dec_deg:+.4f}°", ra_deg, dec_deg)
        return None if self.source is None else find_source(self.source)


class Targets(Block):
    height_km: tuple[Annotated[Number, Field(ge=100)], Annotated[Number, Field(le=100_000)]] = (300.0, 2500.0)
    max_eccentricity: Annotated[Number, Field(ge=0, le=0.75)] = 0.03

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.height_km[0] > self.height_km[1]:
            raise ValueError("height_km must be [lowest, highest]")
        return self


class Detection(Block):
    threshold_sigma: Annotated[Number, Field(ge=4)] = 7.0
    drift_per_hour: Positive = 0.2


class FragmentSettings(Block):
    solver: Literal["batch", "newton", "scipy"] = "batch"


class BeamTrust(Block):
    """How far the real beam may be from the configured one, as 1σ fractions of its width."""

    width_sigma: Positive = 0.08
    pointing_sigma: Positive = 0.02
    edge_taper_db: Annotated[Number, Field(ge=-60, le=60)] | None = None

    @property
    def _taper(self) -> float | None:
        """That of `sky.beam`, for a parabola on a pedestal whose rim is `edge_taper_db` below its centre."""
        rim = None if self.edge_taper_db is None else 10 ** (-abs(self.edge_taper_db) / 20)
        return None if rim is None else (1 - rim) / (1 + rim)


class CatalogSettings(Block):
    path: str | None = None
    max_age_days: Positive = 14.0
    along_track_km: Positive = 2.0
    along_track_km_per_day: NonNegative = 1.0
    cross_track_km: Positive = 0.5
    cross_track_km_per_day: NonNegative = 0.1
    baseline_sigma_m: Positive | None = None
    unlisted_share: Annotated[Number, Field(gt=0, lt=1)] = 0.1
    min_probability: Annotated[Number, Field(gt=0.5, lt=1)] = 0.98


class CalibrationSettings(Block):
    path: str | None = None
    phase: Literal["shared", "constant", "per_recording"] = "shared"
    start_error_m: Positive | None = None


class _Change(Block):
    """From this moment on, these keys of the instrument are different."""

    since: str
    instrument: dict[str, Any]

    @field_validator("since", mode="before")
    @classmethod
    def _as_text(cls, since: Any) -> Any:
        return since.isoformat() if isinstance(since, date | datetime) else since


class Settings(Block):
    instrument: Instrument
    session: Facts = Facts()
    targets: Targets = Targets()
    detection: Detection = Detection()
    fragments: FragmentSettings = FragmentSettings()
    beam: BeamTrust = BeamTrust()
    catalog: CatalogSettings = CatalogSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    ignore: tuple[str, ...] = ()
    changes: tuple[_Change, ...] = ()
    instrument_assumed: bool = False
