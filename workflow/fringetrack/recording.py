"""One observing session in memory, whatever file it came from."""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from fringetrack._radio.spectrum import Emission, Waterfall
from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.errors import InputError
from fringetrack.settings import Facts, Instrument, SiteSettings, Stretch
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.beam import FWHM_PER_WAVELENGTH_OVER_DIAMETER
from fringetrack.sky.frames import enu_from_az_el
from fringetrack.sky.setup import Setup

# A step this many times the usual one has lost at least a sample.
GAP_STEPS = 1.6
# Past this, a dish is under a wavelength across and has no lobes to speak of.
WIDEST_BEAM_RAD = 1.2


class Flag(IntFlag):
    """Why a sample is not used."""

    MISSING = 1
    CLIPPED = 2
    PADDING = 4
    MARKED_BAD = 8
    AFTER_GAP = 16
    SWITCHING = 32
    IMPULSE = 64


@dataclass(frozen=True)
class Recording:
    """Samples as recorded. `visibility` is COS + i·SIN, shape (samples, baselines), like `flags`.

    With `phase_only` its modulus is 1, and with a `single_output` it is real. `file_instrument` is set
    where the file describes its own geometry. `emissions` are the emitters that a file with many channels
    showed, and `visibility` is then the continuum without them. One antenna has no baselines, and only `emissions`.
    `site` is where the file says that it was made.
    """

    start_unix_s: float
    time_s: Floats
    baseline_names: tuple[str, ...]
    visibility: Complexes
    flags: Ints
    attenuation_db: Floats
    internal_phase_rad: Floats | None
    phase_only: bool
    facts: Facts
    file_instrument: Instrument | None = None
    single_output: bool | None = None
    emissions: tuple[Emission, ...] | None = None
    waterfall: Waterfall | None = None
    site: SiteSettings | None = None


def usual_step_s(time_s: Floats) -> float:
    return float(np.median(np.diff(time_s)))


def after_gap(time_s: Floats) -> Bools:
    return np.r_[False, np.diff(time_s) > GAP_STEPS * usual_step_s(time_s)]


def inside(time_s: Floats, stretch: Stretch) -> Bools:
    # Stamps such as Julian dates come rounded, and must not fall out of a stretch that ends on them.
    slack_s = 1e-3
    return (time_s >= stretch.from_s - slack_s) & (time_s <= stretch.to_s + slack_s)


def make_setup(instrument: Instrument, facts: Facts, start_unix_s: float, baseline_names: tuple[str, ...]) -> Setup:
    """The instrument with one recording's facts applied."""
    site, source = instrument.site.to_site(), facts.to_source()
    frequency_mhz = facts.frequency_mhz or instrument.frequency_mhz
    if frequency_mhz is None:
        raise InputError("nothing gives its frequency; put `frequency_mhz` in the configuration or its sidecar")
    emitter_mhz = facts.emitter_frequency_mhz or frequency_mhz
    fwhm_rad = None
    if instrument.beam_fwhm_deg:
        fwhm_rad = (
            float(np.radians(instrument.beam_fwhm_deg)) * (instrument.frequency_mhz or frequency_mhz) / emitter_mhz
        )
    elif instrument.dish_diameter_m:
        fwhm_rad = FWHM_PER_WAVELENGTH_OVER_DIAMETER * LIGHT_M_S / (emitter_mhz * 1e6) / instrument.dish_diameter_m
    source, fwhm_rad = (source, fwhm_rad) if baseline_names else (None, None)
    aimed = source is not None or facts.pointing is not None
    shaped = bool(fwhm_rad and (instrument.beam_fwhm_deg or fwhm_rad < WIDEST_BEAM_RAD))
    integration, pointing = instrument.integration, facts.pointing
    return Setup(
        site=site,
        start_unix_s=start_unix_s + instrument.clock_offset_s,
        baseline_names=baseline_names,
        baselines_enu_m=np.array([instrument.baselines[name].to_enu_m(site) for name in baseline_names]).reshape(-1, 3),
        wavelength_m=LIGHT_M_S / (frequency_mhz * 1e6),
        emitter_wavelength_m=LIGHT_M_S / (emitter_mhz * 1e6),
        bandwidth_hz=(instrument.bandwidth_mhz or 0.0) * 1e6,
        beam_fwhm_rad=fwhm_rad if aimed and shaped else None,
        unaimed_dishes=shaped and not aimed,
        rc_time_constant_s=integration.seconds if integration and integration.kind == "rc" else None,
        boxcar_s=integration.seconds if integration and integration.kind == "boxcar" else 0.0,
        timing_sigma_s=instrument.timing_sigma_s,
        source=source,
        pointing_enu=enu_from_az_el(*np.radians([pointing.az_deg, pointing.el_deg])) if pointing else None,
        # Evenly anywhere in the band, unless it is stated.
        carrier_sigma=None
        if facts.emitter_frequency_mhz
        else (instrument.bandwidth_mhz or 0) / frequency_mhz / 12**0.5,
    )


def recording_setup(recording: Recording, instrument: Instrument) -> Setup:
    """Geometry that the file carries wins over the configuration's, which still gives the clock and the beam."""
    if (own := recording.file_instrument) is not None:
        from_config: dict[str, object] = {
            "timing_sigma_s": instrument.timing_sigma_s,
            "clock_offset_s": instrument.clock_offset_s,
            "beam_fwhm_deg": instrument.beam_fwhm_deg
            and instrument.beam_fwhm_deg * own.wavelength_m / instrument.wavelength_m,
            "dish_diameter_m": own.dish_diameter_m or instrument.dish_diameter_m,
        }
        if (
            own.antennas and instrument.antennas
        ) or not own.baselines:  # samples say only how they were tuned and correlated
            from_config |= {
                "site": instrument.site,
                "site_assumed": instrument.site_assumed,
                "baselines": instrument.baselines,
                "dish_diameter_m": instrument.dish_diameter_m,
            }
        instrument = own.model_copy(update=from_config)
    if recording.site and (instrument.site_assumed or not recording.baseline_names):
        instrument = instrument.model_copy(update={"site": recording.site})
    elif instrument.site_assumed:
        raise InputError("nothing gives its site; put `site` under `instrument` in the configuration")
    if not (recording.baseline_names or own) and recording.emissions:
        instrument = instrument.model_copy(update={"frequency_mhz": recording.emissions[0].spectrum.nominal_hz / 1e6})
    return make_setup(instrument, recording.facts, recording.start_unix_s, recording.baseline_names)
