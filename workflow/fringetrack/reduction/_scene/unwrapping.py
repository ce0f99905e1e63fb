"""Unwrapping against the fringe rate, which holds where `np.unwrap` slips."""

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import running_mean
from fringetrack.recording import GAP_STEPS
from fringetrack.sky.frames import wrap_rad

# Pure noise reaches this coherence over a window once in 1,500 tries; 35° of phase noise still passes.
COHERENT = 0.7
COHERENCE_HALF_WIDTH = 7
RATE_HALF_WIDTH = 4
# A break is bridged only if the rate predicts the phase beyond it this well.
SAFE_JUMP_RAD = np.pi / 2
LONGEST_BRIDGE_SAMPLES = 16


def phase_steps(time_s: Floats, signal: Complexes, good: Bools, step_s: float) -> Complexes:
    """Unit phasors of the turn since the sample before; zero where the two are not good neighbours."""
    product = signal[1:] * signal[:-1].conj()
    usable = good[1:] & good[:-1] & (np.diff(time_s) < GAP_STEPS * step_s)
    steps = np.zeros_like(signal)
    steps[1:] = (product.T * usable).T / (np.abs(product) + 1e-300)
    return steps


def coherence(time_s: Floats, signal: Complexes, good: Bools, step_s: float) -> Floats:
    """Near 1 where the phase turns steadily and near 0 for noise, shape (samples, baselines)."""
    steps = phase_steps(time_s, signal, good, step_s)
    counted = [np.maximum(running_mean(np.abs(column), COHERENCE_HALF_WIDTH), 1 / 3) for column in steps.T]
    return np.abs(np.stack([running_mean(column, COHERENCE_HALF_WIDTH) for column in steps.T], 1)) / np.array(counted).T


def fringe_rate_rad_s(time_s: Floats, signal: Complexes, good: Bools, step_s: float) -> Floats:
    """Smoothed rate between each sample and the one before, carried across gaps and nulls."""
    steps = phase_steps(time_s, signal, good, step_s)
    known = steps != 0
    if not known.any():
        return np.zeros(len(time_s))
    turn_rad = np.unwrap(np.angle(running_mean(steps, RATE_HALF_WIDTH)[known]))
    turn_rad -= 2 * np.pi * np.round(np.median(turn_rad) / (2 * np.pi))
    return np.interp(time_s, time_s[known], turn_rad) / step_s


def unwrap(time_s: Floats, signal: Complexes, good: Bools, step_s: float) -> tuple[Floats, Ints]:
    """One baseline's phase, NaN where not good, and each sample's piece, −1 where not good.

    Within a piece no turn has been lost. Between pieces the count of turns is only a best guess.
    """
    phase_rad, piece = np.full(len(time_s), np.nan), np.full(len(time_s), -1)
    if not good.any():
        return phase_rad, piece
    guide_rad = np.cumsum(fringe_rate_rad_s(time_s, signal, good, step_s) * np.diff(time_s, prepend=time_s[0]))[good]
    slow = np.exp(1j * (np.angle(signal[good]) - guide_rad))
    # Unwrapping the smoothed remainder keeps one wild sample from costing a turn.
    smooth_rad = np.unwrap(np.angle(running_mean(slow, 2)))
    scatter_rad = wrap_rad(np.angle(slow) - smooth_rad)
    phase_rad[good] = guide_rad + smooth_rad + scatter_rad
    jump_rad = np.abs(np.diff(smooth_rad + scatter_rad))
    apart = np.diff(time_s[good]) / step_s
    unsafe = (apart > LONGEST_BRIDGE_SAMPLES) | (jump_rad > SAFE_JUMP_RAD)
    piece[good] = np.r_[0, np.cumsum(unsafe)]
    return phase_rad, piece
