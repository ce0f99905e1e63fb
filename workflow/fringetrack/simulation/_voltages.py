"""What a coherent SDR would sample: each antenna's own path to each satellite, noise, a DC spike and a birdie."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Complexes, Floats, Ints
from fringetrack.recording import make_setup
from fringetrack.settings import Facts
from fringetrack.simulation._troubles import emitted
from fringetrack.simulation.observe import TruePass
from fringetrack.simulation.satellites import seen_from_the_site, through_the_beam
from fringetrack.simulation.scenario import SimulatedPass, _Sampled
from fringetrack.sky.baselines import LIGHT_M_S
from fringetrack.sky.setup import Setup

KNOT_STEP_S, COUNTS_PER_SIGMA = 0.02, 14.0
BIRDIE, DC_SPIKE = 0.2, 0.15
# Each antenna has one reflector: this strong, and this many metres away.
REFLECTION, REFLECTOR_M = 0.03, 1.5


@dataclass(frozen=True)
class Voltages:
    """`samples` has shape (samples, antennas, 2)."""

    samples: Ints
    setup: Setup
    cables_rad: Floats
    passes: tuple[TruePass, ...]


def _modulation_rad(wanted: SimulatedPass, time_s: Floats, rng: np.random.Generator) -> Floats | float:
    """Minimum-shift keying, which leaves no carrier."""
    if not wanted.baud:
        return 0.0
    count = int(time_s[-1] * wanted.baud) + 2
    return np.interp(time_s * wanted.baud, np.arange(count), np.cumsum(rng.choice([-np.pi / 2, np.pi / 2], count)))


def _phasors(angle_rad: Floats) -> Complexes:
    angle_rad = (angle_rad % (2 * np.pi)).astype(np.float32)
    return np.cos(angle_rad) + 1j * np.sin(angle_rad)


def simulate_voltages(scenario: _Sampled) -> Voltages:
    instrument, rng, station = (
        scenario.instrument,
        np.random.default_rng(scenario.seed),
        np.random.default_rng(scenario.station_seed),
    )
    setup = make_setup(instrument, Facts(), scenario.start.timestamp(), tuple(instrument.baselines))
    places_m = np.array([one.enu_m for one in (instrument.antennas or {}).values()] or [(0.0, 0.0, 0.0)])
    cables_rad, reflectors_m = (
        station.uniform(-np.pi, np.pi, len(places_m)),
        station.normal(0, REFLECTOR_M, places_m.shape),
    )
    time_s, knots_s = (
        np.arange(round(scenario.duration_s * scenario.rate_hz)) / scenario.rate_hz,
        np.arange(0, scenario.duration_s + 1, KNOT_STEP_S),
    )
    volts = rng.standard_normal((len(places_m), len(time_s), 2), np.float32).view(np.complex64)[..., 0]
    passes, nearest = [], np.rint(time_s / KNOT_STEP_S).astype(int)
    for wanted in scenario.passes:
        true, listed = through_the_beam(setup, wanted, rng)
        direction, range_km = seen_from_the_site(setup, true, knots_s)
        offset_hz = 1e6 * wanted.carrier_offset_mhz
        wavelength_m = LIGHT_M_S / (setup.emitter_hz + offset_hz)
        turned_rad = 2 * np.pi * (offset_hz * time_s - np.interp(time_s, knots_s, 1e3 * range_km / wavelength_m))
        wave = _phasors(turned_rad + _modulation_rad(wanted, time_s, rng))
        # `strength` is its power over that of the noise in the whole band, at its nearest.
        size = (
            np.sqrt(2 * wanted.strength * direction[:, 2].clip(0) * emitted(wanted, knots_s, rng))
            * range_km.min()
            / range_km
        )
        for own, place_m, cable_rad, reflector_m in zip(volts, places_m, cables_rad, reflectors_m, strict=True):
            nearer_m = 1e3 * range_km - np.linalg.norm(1e3 * range_km[:, None] * direction - place_m, axis=1)
            echo = 1 + REFLECTION * np.exp(2j * np.pi * direction @ reflector_m / wavelength_m)
            own += (
                wave
                * (size * echo * np.exp(1j * (2 * np.pi * nearer_m / wavelength_m + cable_rad))).astype(np.complex64)[
                    nearest
                ]
            )
        up = np.flatnonzero(direction[:, 2] > np.sin(np.radians(20)))[:: round(2 / KNOT_STEP_S)]
        passes.append(
            TruePass(
                true, listed if wanted.norad_id else None, wanted.at_s, knots_s[up], direction[up], np.zeros(len(up))
            )
        )
    birdie = BIRDIE * _phasors(2 * np.pi * 0.37 * np.arange(len(time_s)))
    volts += birdie * np.exp(2j * np.pi * rng.random((len(volts), 1))).astype(np.complex64) + np.complex64(DC_SPIKE)
    samples = np.rint(COUNTS_PER_SIGMA * volts.T.copy()[..., None].view(np.float32)).clip(-128, 127).astype(np.int8)
    return Voltages(samples, setup, cables_rad, tuple(passes))
