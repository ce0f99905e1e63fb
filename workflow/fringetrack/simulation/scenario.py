"""What to simulate. A fault that is left out is drawn at random from the scenario's seed."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, Field, field_validator, model_validator

from fringetrack.settings import Block, Facts, Instrument, NonNegative, Number, Positive, Stretch, Triple


class SimulatedPass(Block):
    """A satellite that is nearest the beam's axis at `at_s`, `miss_deg` to the left of it.

    `heading_deg` is its course over the ground, from north through east. `strength` is its on-axis
    amplitude in calibrators. The catalogue's orbit is `late_s` ahead of the true one and `across_km` beside it.
    The periods are from one fade or burst to the next. `baud` keys the carrier away, in voltage samples.
    """

    at_s: Number
    height_km: Annotated[Number, Field(ge=200, le=60_000)] = 1000.0
    heading_deg: Number = 0.0
    miss_deg: Annotated[Number, Field(ge=-60, le=60)] = 0.0
    strength: Positive = 100.0
    eccentricity: Annotated[Number, Field(ge=0, le=0.5)] = 0.002
    norad_id: Annotated[int, Field(ge=1, lt=300_000)] | None = None
    name: str = ""
    late_s: Number = 0.0
    across_km: Number = 0.0
    carrier_offset_mhz: Number = 0.0
    faraday_period_s: Positive | None = None
    tumble_period_s: Positive | None = None
    key_period_s: Positive | None = None
    key_duty: Annotated[Number, Field(gt=0, le=1)] = 0.4
    baud: Positive | None = None


class Faults(Block):
    """Amplitudes are in units of the calibrator's; `scintillation` is both a fraction and radians."""

    instrumental_phase_deg: Number | None = None
    gain_ratio: Positive | None = None
    quadrature_error_deg: Number | None = None
    zero_level: NonNegative = 0.3
    zero_drift_per_hour: NonNegative = 0.1
    noise: NonNegative = 0.005
    scintillation: NonNegative = 0.035
    beam_width_factor: Positive = 1.0
    mispointing_fwhm: NonNegative = 0.02
    baseline_error_m: Triple = (0.0, 0.0, 0.0)
    source_north_arcmin: Number = 0.0
    source_east_arcmin: Number = 0.0
    clock_error_s: Number = 0.0
    edge_taper_db: NonNegative | None = None
    ellipticity: Annotated[Number, Field(ge=0, le=0.3)] = 0.0
    phase_drift_deg: NonNegative = 0.0
    tec_tecu: NonNegative = 0.0
    tec_gradient_tecu_km: Number = 0.0
    tec_wave_tecu: NonNegative = 0.0


class Scenario(Block):
    start: datetime
    duration_s: Annotated[Number, Field(gt=0, le=7 * 86400)] = 1200.0
    step_s: Annotated[Number, Field(ge=0.01)] = 1.0
    seed: Annotated[int, Field(ge=0)] = 0
    session: Facts = Facts(source="Cas A")
    baselines: tuple[str, ...] | None = None
    passes: tuple[SimulatedPass, ...] = ()
    attenuation: Literal["logged", "unlogged", "none"] = "logged"
    impulses_s: tuple[Number, ...] = ()
    gaps: tuple[Stretch, ...] = ()
    faults: Faults = Faults()

    @field_validator("start")
    @classmethod
    def _utc_by_default(cls, start: datetime) -> datetime:
        return start if start.tzinfo else start.replace(tzinfo=UTC)


class _Sampled(Block):
    """Voltage samples of antennas that see the whole sky. One `station_seed` gives the same cables and reflectors."""

    instrument: Instrument
    start: AwareDatetime
    duration_s: Annotated[Number, Field(gt=0, le=3600)] = 300.0
    rate_hz: Annotated[Number, Field(gt=0, le=1e5)] = 12e3
    seed: Annotated[int, Field(ge=0)] = 0
    station_seed: Annotated[int, Field(ge=0)] = 0
    passes: tuple[SimulatedPass, ...] = ()

    @field_validator("instrument")
    @classmethod
    def _has_antennas(cls, instrument: Instrument) -> Instrument:
        if not instrument.frequency_mhz or (instrument.baselines and not instrument.antennas):
            raise ValueError("samples need frequency_mhz, and antennas or none at all for a single one")
        return instrument


class Campaign(Block):
    """An archive: recordings by name, and how many other objects to put in its catalogue.

    `returns` says, for a recording, how many more are made when its first satellite next crosses the same beam.
    """

    instrument: Instrument | None = None
    recordings: dict[str, Scenario] = Field(default_factory=dict)
    other_objects: Annotated[int, Field(ge=0, le=39_000)] = 0
    sampled: dict[str, _Sampled] = Field(default_factory=dict)
    returns: dict[str, Annotated[int, Field(ge=0, le=1000)]] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.recordings or self.sampled):
            raise ValueError("give at least one entry under recordings or sampled")
        return self
