"""A recording with its truth: the sky on a fine time grid, through the dishes, the receiver and its filter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from fringetrack.arrays import Complexes, Floats, Vectors
from fringetrack.errors import ConfigError
from fringetrack.orbits.catalog import ElementSet
from fringetrack.recording import Recording, inside, make_setup
from fringetrack.settings import Instrument
from fringetrack.simulation._troubles import emitted, ionospheric_phase_rad
from fringetrack.simulation.dishes import Dish, random_dish
from fringetrack.simulation.satellites import seen_from_the_site, through_the_beam
from fringetrack.simulation.scenario import Faults, Scenario, SimulatedPass
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.frames import ARCMIN_PER_RAD, separation_rad
from fringetrack.sky.setup import Setup

FINE_STEP_S = 0.1
ATTENUATOR_DB = 20.0
# The operator switches in the attenuator above this many calibrators.
SWITCH_LEVEL = 18.0
FOLLOWED_FWHM = 4.0


@dataclass(frozen=True)
class TruePass:
    """`listed` is the catalogue's version of the orbit, and None for an object that it lacks."""

    elements: ElementSet
    listed: ElementSet | None
    closest_s: float
    time_s: Floats
    direction_enu: Vectors
    off_axis_rad: Floats


@dataclass(frozen=True)
class Simulated:
    """The constants have one value for each baseline. `setup` is the true instrument, faults included."""

    recording: Recording
    setup: Setup
    instrumental_phase_rad: Floats
    gain_ratio: Floats
    quadrature_error_rad: Floats
    passes: tuple[TruePass, ...]


def _wander(count: int, step_s: float, scale_s: float, rng: np.random.Generator) -> Floats:
    """Smooth noise of unit variance: white noise through two one-pole filters."""
    kept = np.exp(-step_s / scale_s)
    settle = int(8 * scale_s / step_s)
    smooth = lfilter([1.0], [1, -2 * kept, kept**2], rng.normal(size=count + settle))[settle:]
    return smooth / np.sqrt((1 + kept**2) / (1 - kept**2) ** 3)


def _beam(dishes: list[Dish | None], b: int, direction_enu: Vectors, axis_enu: Vectors) -> Complexes:
    first, second = dishes[0], dishes[b + 1]
    if first is None or second is None:
        return 1.0 * (direction_enu[:, 2] > 0)
    return first.voltage(direction_enu, axis_enu) * second.voltage(direction_enu, axis_enu).conj()


class _Sky:
    """Emitters added up on the fine grid, as the correlator sees them."""

    def __init__(self, setup: Setup, aimed: Setup, time_s: Floats, faults: Faults, rng: np.random.Generator) -> None:
        self.setup, self.time_s, self.faults, self.rng = setup, time_s, faults, rng
        self.axis_enu = aimed.beam_axis_enu(time_s)
        count = len(setup.baseline_names)
        self.dishes = [random_dish(setup.beam_fwhm_rad, self.axis_enu[0], faults, rng) for _ in range(count + 1)]
        self.visibility = np.zeros((len(time_s), count), complex)

    def add(
        self,
        direction_enu: Vectors,
        amplitude: Floats,
        wavelength_m: float,
        bandwidth_hz: float,
        scale_s: float,
        range_km: Floats | None = None,
    ) -> None:
        def scintillation(scale_s: float) -> Floats:
            step_s = self.time_s[1] - self.time_s[0]
            return self.faults.scintillation * _wander(len(self.time_s), step_s, scale_s, self.rng)

        amplitude = amplitude * np.exp(scintillation(scale_s) + scintillation(5 * scale_s) / 2)
        for b, baseline_m in enumerate(self.setup.baselines_enu_m):
            path_m = direction_enu @ baseline_m
            fringe = np.exp(1j * (2 * np.pi * path_m / wavelength_m + scintillation(scale_s)))
            if self.faults.tec_tecu:
                far_km = np.full(len(path_m), 1e9) if range_km is None else range_km
                foot, tip = (
                    ionospheric_phase_rad(self.faults, self.time_s, end, direction_enu, far_km, wavelength_m)
                    for end in (0 * baseline_m, baseline_m / 1e3)
                )
                fringe *= np.exp(1j * (tip - foot))
            beam = _beam(self.dishes, b, direction_enu, self.axis_enu) * np.sinc(bandwidth_hz * path_m / LIGHT_M_S)
            self.visibility[:, b] += np.nan_to_num(amplitude * beam * fringe)


def _true_setup(aimed: Setup, faults: Faults) -> Setup:
    source = aimed.source
    if source and (faults.source_north_arcmin or faults.source_east_arcmin):
        source = source.displaced(
            faults.source_north_arcmin / ARCMIN_PER_RAD, faults.source_east_arcmin / ARCMIN_PER_RAD
        )
    return replace(
        aimed,
        source=source,
        baselines_enu_m=aimed.baselines_enu_m + faults.baseline_error_m,
        start_unix_s=aimed.start_unix_s + faults.clock_error_s,
    )


def _add_pass(sky: _Sky, elements: ElementSet, listed: ElementSet | None, wanted: SimulatedPass) -> TruePass:
    setup, time_s, at_s = sky.setup, sky.time_s, wanted.at_s
    direction_enu, range_km = seen_from_the_site(setup, elements, time_s)
    off_axis_rad, at = separation_rad(direction_enu, sky.axis_enu), int(np.abs(time_s - at_s).argmin())
    if not direction_enu[at, 2] > 0:
        raise ConfigError(f"the pass at {at_s:g} s is below the horizon; choose another start time or source")
    # Only this crossing is heard, and not the same object's next revolution.
    crossing = np.cumsum(~((direction_enu[:, 2] > 0) & (off_axis_rad < 2 * FOLLOWED_FWHM * (setup.beam_fwhm_rad or 1))))
    heard = (crossing == crossing[at]) & (direction_enu[:, 2] > 0)
    amplitude = heard * wanted.strength * emitted(wanted, time_s, sky.rng) * (range_km[at] / range_km) ** 2
    wavelength_m = setup.emitter_wavelength_m / (1 + 1e6 * wanted.carrier_offset_mhz / setup.emitter_hz)
    sky.add(direction_enu, amplitude, wavelength_m, 0.0, sky.rng.uniform(1, 3), range_km)
    near = np.flatnonzero(heard & (off_axis_rad < FOLLOWED_FWHM * (setup.beam_fwhm_rad or 1)))
    closest_s = float(time_s[near[off_axis_rad[near].argmin()]]) if len(near) else at_s
    near = near[:: max(len(near) // 300, 1)]
    return TruePass(elements, listed, closest_s, time_s[near], direction_enu[near], off_axis_rad[near])


def _filtered(setup: Setup, fine_s: Floats, signal: Complexes, time_s: Floats) -> Complexes:
    step_s = fine_s[1] - fine_s[0]
    if setup.rc_time_constant_s:
        kept = np.exp(-step_s / setup.rc_time_constant_s)
        # Each fine sample stands for the half step on either side of it.
        signal, fine_s = lfilter([1 - kept], [1, -kept], signal, axis=0), fine_s + step_s / 2
    elif (width := round(setup.boxcar_s / step_s)) > 1:
        signal, fine_s = lfilter(np.ones(width) / width, [1], signal, axis=0), fine_s - (width - 1) * step_s / 2
    return np.stack([np.interp(time_s, fine_s, column) for column in signal.T], 1)


def simulate(instrument: Instrument, scenario: Scenario, orbits: tuple[ElementSet, ...] = ()) -> Simulated:
    """`orbits`, where given, are the true ones of the scenario's first passes, in the place of made-up ones."""
    rng, faults, count = np.random.default_rng(scenario.seed), scenario.faults, len(instrument.baselines)
    aimed = make_setup(instrument, scenario.session, scenario.start.timestamp(), tuple(instrument.baselines))
    setup = _true_setup(aimed, faults)
    time_s = np.arange(0, scenario.duration_s, scenario.step_s).round(6)
    fine_step_s = scenario.step_s / np.clip(np.ceil(scenario.step_s / FINE_STEP_S), 1, 10)
    margin = int(10 * max(setup.rc_time_constant_s or 0, setup.boxcar_s) / fine_step_s) + 2
    fine_s = (np.arange(-margin, round(time_s[-1] / fine_step_s) + margin) + 0.5) * fine_step_s

    sky = _Sky(setup, aimed, fine_s, faults, rng)
    if setup.source is not None:
        sky.add(
            setup.source_enu(fine_s), np.ones(len(fine_s)), setup.wavelength_m, setup.bandwidth_hz, rng.uniform(2, 6)
        )
    passes = []
    for k, wanted in enumerate(scenario.passes):
        true, listed = (orbits[k], orbits[k]) if k < len(orbits) else through_the_beam(setup, wanted, rng)
        passes.append(_add_pass(sky, true, listed if wanted.norad_id else None, wanted))

    strong = np.abs(sky.visibility[:, 0]) > SWITCH_LEVEL * (np.inf if scenario.attenuation == "none" else 1)
    fine_db = np.zeros(len(fine_s))
    for true_pass in passes:
        if len(held := np.flatnonzero(strong & (np.abs(fine_s - true_pass.closest_s) < np.ptp(true_pass.time_s) / 4))):
            fine_db[held[0] : held[-1]] = ATTENUATOR_DB * (np.ptp(fine_s[held]) > 8 * scenario.step_s)

    def drawn(given: float | None, low: float, high: float) -> Floats:
        values = rng.uniform(low, high, count)
        return values if given is None else np.full(count, given)

    def complex_noise(*shape: int) -> Complexes:
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    phase_rad, gain_ratio = (
        np.radians(drawn(faults.instrumental_phase_deg, -180, 180)),
        drawn(faults.gain_ratio, 0.85, 1.15),
    )
    quadrature_rad = np.radians(drawn(faults.quadrature_error_deg, -8, 8))
    signal: Complexes = sky.visibility * 10 ** (-fine_db[:, None] / 10) * np.exp(1j * phase_rad)
    if faults.phase_drift_deg:  # over an hour or so, as cables warm and cool
        knots_s = np.arange(fine_s[0], fine_s[-1] + 120, 60.0)
        signal *= np.exp(
            1j
            * np.radians(faults.phase_drift_deg)
            * np.interp(fine_s, knots_s, _wander(len(knots_s), 60.0, 1800.0, rng))
        )[:, None]
    signal.imag = gain_ratio * np.abs(signal) * np.sin(np.angle(signal) + quadrature_rad)
    hours = (fine_s[:, None] - fine_s.mean()) / 3600
    drift = complex_noise(count) * np.sin(hours) + complex_noise(count) * (1 - np.cos(hours))
    signal += faults.zero_level * complex_noise(count) + faults.zero_drift_per_hour * drift
    signal += faults.noise / np.sqrt(fine_step_s) * complex_noise(len(fine_s), count)
    for at_s in scenario.impulses_s:
        signal[(fine_s >= at_s) & (fine_s < at_s + scenario.step_s)] += 5 * np.exp(2j * np.pi * rng.uniform(size=count))

    for gap in scenario.gaps:
        time_s = time_s[~inside(time_s, gap)]
    logged_db = fine_db[np.searchsorted(fine_s, time_s) - 1] * (scenario.attenuation == "logged")
    visibility = _filtered(setup, fine_s, signal, time_s)
    flags = np.zeros(visibility.shape, np.uint8)
    recording = Recording(
        scenario.start.timestamp(),
        time_s,
        setup.baseline_names,
        visibility,
        flags,
        logged_db,
        None,
        False,
        scenario.session,
    )
    return Simulated(recording, setup, phase_rad, gain_ratio, quadrature_rad, tuple(passes))
