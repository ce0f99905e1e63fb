"""From samples as recorded to samples that each describe one short moment."""

from dataclasses import dataclass

import numpy as np

from fringetrack.arrays import Bools, Complexes, Floats, Ints
from fringetrack.numerics.series import group_means
from fringetrack.recording import Flag, Recording, after_gap, usual_step_s
from fringetrack.sky.setup import Setup

SAMPLES_PER_TURN = 5
SAMPLES_PER_BEAM = 15
# Even a slow target must leave enough samples to see the background by.
FEWEST_SAMPLES = 200


@dataclass(frozen=True)
class Samples:
    """Filter-free samples. `gain` is the attenuator's factor; `averaged` counts recorded samples in each."""

    time_s: Floats
    step_s: float
    averaged: int
    visibility: Complexes
    flags: Ints
    gain: Floats
    internal_phase_rad: Floats

    @property
    def good(self) -> Bools:
        return self.flags == 0

    @property
    def good_anywhere(self) -> Bools:
        return np.asarray(self.good.any(1))


def rc_lag_s(step_s: float, time_constant_s: float) -> float:
    """How long before its stamp a deconvolved sample is centred."""
    kept = np.exp(-step_s / time_constant_s)
    return float(time_constant_s - step_s * kept / (1 - kept))


def filter_response(setup: Setup, samples: Samples, exponent_per_s: Complexes) -> Complexes:
    """What averaging over one sample does to a signal that varies as exp(exponent · t)."""
    if (tau_s := setup.rc_time_constant_s) and samples.averaged == 1:
        step_s, decay = samples.step_s, exponent_per_s + 1 / tau_s + 1e-12j
        shape = np.expm1(-decay * step_s) / (decay * tau_s * np.expm1(-step_s / tau_s))
        return shape * np.exp(exponent_per_s * rc_lag_s(step_s, tau_s))
    width_s = samples.step_s if samples.averaged > 1 else min(setup.boxcar_s, samples.step_s)
    return np.sinc(exponent_per_s * width_s / (2j * np.pi))


def flag_switches(flags: Ints, gain: Floats) -> Ints:
    """The attenuator moves at an unknown moment between two samples, so neither is trusted."""
    changed = np.diff(gain) != 0
    return flags | ((np.r_[changed, False] | np.r_[False, changed]) * np.uint8(Flag.SWITCHING))[:, None]


def _undo_rc(recording: Recording, step_s: float, time_constant_s: float) -> tuple[Complexes, Ints]:
    kept = np.exp(-step_s / time_constant_s)
    visibility, flags = recording.visibility.copy(), recording.flags.copy()
    visibility[1:] -= kept * recording.visibility[:-1]
    visibility /= 1 - kept
    flags[1:] |= recording.flags[:-1]
    flags[after_gap(recording.time_s)] |= np.uint8(Flag.AFTER_GAP)
    flags[0] |= np.uint8(Flag.AFTER_GAP)
    return visibility, flags


def prepare_samples(recording: Recording, setup: Setup, fastest_rad_s: float) -> Samples:
    """Undo the RC filter, and average samples that come faster than the fastest target needs."""
    time_s, step_s = recording.time_s, usual_step_s(recording.time_s)
    visibility, flags = recording.visibility, recording.flags
    if setup.rc_time_constant_s and recording.phase_only:
        time_s = time_s - setup.rc_time_constant_s  # without amplitudes only the filter's delay can be undone
    elif setup.rc_time_constant_s:
        visibility, flags = _undo_rc(recording, step_s, setup.rc_time_constant_s)
        time_s = time_s - rc_lag_s(step_s, setup.rc_time_constant_s)
    visibility = np.where(flags == 0, visibility, 0)
    gain = 10 ** (-recording.attenuation_db / 10)
    internal_rad = recording.internal_phase_rad
    if internal_rad is None:
        internal_rad = np.broadcast_to(0.0, visibility.shape)

    finest_rad = min(
        2 * np.pi / setup.phase_per_angle.max() / SAMPLES_PER_TURN, (setup.beam_fwhm_rad or 1) / SAMPLES_PER_BEAM
    )
    count = max(min(int(finest_rad / fastest_rad_s / step_s), len(time_s) // FEWEST_SAMPLES), 1)
    if count > 1:
        block = np.rint((time_s - time_s[0]) / step_s).astype(int) // count
        first = np.flatnonzero(np.r_[True, np.diff(block) != 0])
        mostly_good = group_means(block, (flags == 0).astype(np.float32)) > 0.75
        visibility, time_s = group_means(block, visibility, flags == 0), group_means(block, time_s)
        flags = np.where(mostly_good, 0, np.bitwise_or.reduceat(flags, first)).astype(np.uint8)
        gain, internal_rad = gain[first], internal_rad[first]
    return Samples(time_s, step_s * count, count, visibility, flag_switches(flags, gain), gain, np.array(internal_rad))
