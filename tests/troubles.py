"""Troubles that no reference set has. Each spoils a recording whose calibrator has strength 1.

Each takes the visibilities (samples, baselines), their times (samples, 1) in seconds, and a random generator.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d


def _noise(rng, shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def _phasor(rng, v):
    return np.exp(2j * np.pi * rng.random(v.shape[1]))


def _moments(rng, t, count):
    return rng.uniform(t[0, 0], t[-1, 0], count)


def lightning(v, t, rng):
    """Crashes of noise that die away in some seconds."""
    crashes = (
        rng.uniform(0.3, 4) * np.exp(-np.abs(t - at) / rng.uniform(2, 8)) * (t > at) for at in _moments(rng, t, 8)
    )
    return v + sum(crashes) * _noise(rng, v.shape)


def meteors(v, t, rng):
    """Echoes that rise at once and fade, drifting with the wind."""
    for at in _moments(rng, t, 6):
        echo = rng.uniform(0.5, 8) * np.exp(-np.abs(t - at) / rng.uniform(2, 10)) * (t > at)
        v = v + echo * _phasor(rng, v) * np.exp(1j * rng.normal(0, 0.15) * (t - at))
    return v


def beat(v, t, rng):
    """A leaking oscillator that beats with the receiver's, switched on for a minute or two."""
    on = np.abs(t - _moments(rng, t, 1)) < rng.uniform(20, 80)
    return v + on * rng.uniform(0.3, 3) * _phasor(rng, v) * np.exp(1j * rng.uniform(-2, 2) * t)


def hum(v, t, rng):
    """The mains, aliased into a ripple on one output."""
    return v + rng.uniform(0.05, 0.3) * np.sin(rng.uniform(0.3, 2.5) * t + 0.3 * np.sin(t / 100))


def noise_diode(v, t, rng):
    """A calibration signal, for a few seconds at regular times."""
    return v + ((t + rng.uniform(0, 60)) % rng.uniform(60, 180) < rng.uniform(3, 8)) * 2 * _phasor(rng, v)


def gain_steps(v, t, rng):
    """An automatic gain control that moves by a decibel or three."""
    return v * 10 ** sum(rng.choice([-1, 1]) * rng.uniform(0.1, 0.3) * (t > at) for at in _moments(rng, t, 3))


def thermostat(v, t, rng):
    """Gain and phase that cycle with the cabin's heater."""
    return v * np.exp((0.08 + 0.1j) * np.sin(2 * np.pi * (t / rng.uniform(60, 240) + rng.random())))


def gusts(v, t, rng):
    """Wind that pushes a dish off the source now and then."""
    dips = (rng.uniform(0.2, 0.7) * np.exp(-(((t - at) / rng.uniform(4, 15)) ** 2)) for at in _moments(rng, t, 5))
    return v * np.exp(-sum(dips))


def twinkling(v, t, rng):
    """Strong scintillation of everything."""
    wander = gaussian_filter1d(_noise(rng, v.shape), rng.uniform(1.5, 5), axis=0)
    return v * np.exp(0.22 * wander / wander.std())


def coarse_logger(v, t, rng):
    """Few bits."""
    return 0.12 * np.round(v / 0.12)


def stuck_logger(v, t, rng):
    """It repeats its last value for some seconds."""
    held = sum((t > at) & (t < at + rng.uniform(3, 12)) for at in _moments(rng, t, 8))[:, 0] > 0
    return v[np.maximum.accumulate(np.where(held, 0, np.arange(len(v))))]


def passing_car(v, t, rng):
    """Ignition noise that swells and fades as a satellite would."""
    humps = (rng.uniform(0.5, 3) * np.exp(-(((t - at) / rng.uniform(8, 25)) ** 2)) for at in _moments(rng, t, 3))
    hiss = gaussian_filter1d(_noise(rng, v.shape), 1.0, axis=0)
    return v + sum(humps) * hiss / hiss.std()


ADDED = [lightning, meteors, beat, noise_diode, passing_car]
TROUBLES = [*ADDED, hum, gain_steps, thermostat, gusts, twinkling, coarse_logger, stuck_logger]
