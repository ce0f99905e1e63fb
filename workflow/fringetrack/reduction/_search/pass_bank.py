"""A matched filter for whole passes over antennas with no beam.

About its closest approach s₀, a satellite is at s = (s₀ + κ·x·e)/√(1 + x²), with x = ω(t − t₀) and e level. So
each baseline's phase is (u·x + w)/√(1 + x²), and a table in (ω, u, w, t₀) for each serves every heading.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from fringetrack.arrays import Complexes, Floats, Vector, Vectors
from fringetrack.sky.frames import ZENITH_ENU

# The orbit curves away with the ground, so the range grows more slowly than along a straight line: √(r/R).
KAPPA = 1.05
# Steps that keep the phase within about half a radian where the signal is strong.
U_STEP_RAD, W_STEP_RAD, LOG_RATE_STEP = 3.0, 10.0, 0.12
LOWEST_RAD, TIME_STRIDE = np.radians(20), 2
# The tables grow as the phase per angle squared. Beyond this, fringe rates differ enough to be followed apart.
LONGEST_RAD = 150.0


class Approach(NamedTuple):
    """The sample of closest approach, with the direction and its change in a sample."""

    sample: int
    direction_enu: Vector
    motion_enu: Vector


def _courses(size_rad: float) -> tuple[Vectors, Vectors]:
    """Every s₀ and κ·e. Speeds between the tables' steps in ω are reached through κ."""
    headings = np.arange(0, 2 * np.pi, U_STEP_RAD / size_rad)
    misses = np.arange(-np.cos(LOWEST_RAD), np.cos(LOWEST_RAD), W_STEP_RAD / size_rad)
    heading, miss, change = (grid.reshape(-1, 1) for grid in np.meshgrid(headings, misses, [-1 / 3, 0, 1 / 3]))
    level = np.hstack([np.sin(heading), np.cos(heading), 0 * heading])
    closest = miss * np.cross(ZENITH_ENU, level) + np.sqrt(1 - miss**2) * ZENITH_ENU
    return closest, KAPPA * np.exp(LOG_RATE_STEP * change) * level


def best_approaches(
    signal: Complexes, weight: Floats, wave_vectors_rad: Vectors, rates_rad: tuple[float, float], count: int
) -> list[Approach]:
    """The best for each of the `count` best ω. `signal` (samples, baselines) is even in time, and ω is per sample."""
    size_rad, samples = np.linalg.norm(wave_vectors_rad, axis=1).max(), len(signal)
    closest, along = _courses(size_rad)
    length = next_fast_len(int(1.5 * samples) // TIME_STRIDE + 1) * TIME_STRIDE
    lags = np.fft.fftfreq(length, 1 / length)
    data, found = fft((signal * weight[:, None]).astype(np.complex64), length, axis=0), []
    for rate_rad in np.exp(np.arange(np.log(rates_rad[0]), np.log(rates_rad[1]), LOG_RATE_STEP)):
        x = rate_rad * lags
        nearness = 1 / np.sqrt(1 + x * x)
        shape, score = nearness**4, np.zeros((len(closest), 1), np.float32)
        power = ifft(fft(weight, length) * fft(shape**2)).real[:samples:TIME_STRIDE]
        for b, wave_vector in enumerate(wave_vectors_rad):
            u, w = np.rint(along @ wave_vector / U_STEP_RAD), np.rint(closest @ wave_vector / W_STEP_RAD)
            us, ws = np.arange(u.min(), u.max() + 1), np.arange(w.min(), w.max() + 1)
            by_u = (shape * np.exp(1j * U_STEP_RAD * np.outer(us, x * nearness))).astype(np.complex64)
            by_w = np.exp(1j * W_STEP_RAD * np.outer(ws, nearness)).astype(np.complex64)
            table = np.abs(ifft(fft(by_u[:, None] * by_w).conj() * data[:, b])[..., :samples:TIME_STRIDE])
            score = score + table[(u - us[0]).astype(int), (w - ws[0]).astype(int)]
        score /= np.sqrt(power.clip(1e-6 * power.max())).astype(np.float32)
        course, place = np.unravel_index(score.argmax(), score.shape)
        found.append((score.max(), Approach(int(place) * TIME_STRIDE, closest[course], rate_rad * along[course])))
    return [approach for _, approach in sorted(found, key=lambda pair: -pair[0])[:count]]
