"""What a real satellite and the ionosphere do to a signal, from their physics and apart from the fitted model."""

import numpy as np

from fringetrack.arrays import Floats, Vector, Vectors
from fringetrack.simulation.scenario import Faults, SimulatedPass
from fringetrack.sky.frames import EARTH_RADIUS_KM, unit

# A feed takes this share of the wrong polarisation, and a dipole's nulls are filled in to this share.
CROSS_POLAR, NULL_DEPTH = 0.02, 0.03
SHELL_KM, ELECTRON_RADIUS_M, ELECTRONS_PER_TECU_M2 = 350.0, 2.818e-15, 1e16
WAVE_LENGTH_KM, WAVE_PERIOD_S = 200.0, 1200.0


def emitted(wanted: SimulatedPass, time_s: Floats, rng: np.random.Generator) -> Floats:
    """The share of its full power that reaches the feeds."""
    power = np.ones(len(time_s))
    if wanted.faraday_period_s:  # Malus's law, for a plane of polarisation that turns
        power *= (
            CROSS_POLAR + (1 - CROSS_POLAR) * np.cos(np.pi * (time_s / wanted.faraday_period_s + rng.uniform())) ** 2
        )
    if wanted.tumble_period_s:  # a dipole that turns end over end
        power *= NULL_DEPTH + (1 - NULL_DEPTH) * np.sin(np.pi * (time_s / wanted.tumble_period_s + rng.uniform())) ** 2
    if wanted.key_period_s:
        power *= (time_s / wanted.key_period_s + rng.uniform()) % 1 < wanted.key_duty
    return power


def ionospheric_phase_rad(
    faults: Faults, time_s: Floats, antenna_km: Vector, direction: Vectors, range_km: Floats, wavelength_m: float
) -> Floats:
    """r_e·λ·∫N ds along the ray from one antenna, through a thin shell with a gradient and a travelling wave."""
    start_km = antenna_km + np.array([0, 0, EARTH_RADIUS_KM])
    ray = unit(direction * range_km[:, None] - antenna_km)
    depth_km = np.sqrt((ray @ start_km) ** 2 + (EARTH_RADIUS_KM + SHELL_KM) ** 2 - start_km @ start_km) - ray @ start_km
    pierced_km = start_km + depth_km[:, None] * ray
    east_km, north_km = pierced_km[:, 0], pierced_km[:, 1]
    wave = faults.tec_wave_tecu * np.sin(
        2 * np.pi * ((east_km + north_km) / np.sqrt(2) / WAVE_LENGTH_KM - time_s / WAVE_PERIOD_S)
    )
    vertical_tecu = faults.tec_tecu + faults.tec_gradient_tecu_km * (0.6 * east_km - 0.8 * north_km) + wave
    return ELECTRON_RADIUS_M * wavelength_m * ELECTRONS_PER_TECU_M2 * vertical_tecu / (unit(pierced_km) * ray).sum(1)
