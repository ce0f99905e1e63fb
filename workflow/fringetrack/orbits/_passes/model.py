"""The measurement model of one satellite pass, as orbit solutions, identification and calibration all use it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fringetrack._model.fitting import Fits, Observed, Problem
from fringetrack._model.measurement import Prediction, Term
from fringetrack._model.terms import (
    HELD,
    Baselines,
    Carrier,
    Doppler,
    InstrumentalPhase,
    Ionosphere,
    LightTime,
    OscillatorWander,
)
from fringetrack.arrays import Bools, Floats, Vectors
from fringetrack.numerics.series import polynomial_basis
from fringetrack.orbits._passes.series import BEAM_SHAPE, Measurements, Series
from fringetrack.reduction.phase import PassPhase
from fringetrack.sky.setup import Setup

# A Gaussian in two dimensions leaves this share outside its 95% ellipse.
OUTSIDE = 0.05
# A narrow-band receiver is usually set to the satellites that it is meant to hear.
TUNED = 0.8
# A reflector d away ripples the phase 2πd/λ times a radian: these are half a wavelength and one and a half.
RIPPLES_PER_RAD = (np.pi, 3 * np.pi)
# A first guess at its size: a reflection that is 25 dB down at each antenna.
MULTIPATH_RAD = 0.056
# Over a pass, in parts per million: from a crystal in an oven to a bare one that leaves the Earth's shadow.
CARRIER_WANDERS = np.geomspace(0.002, 0.3, 5)
BARE_DRIFT_PER_S = 4e-9


def _wander(setup: Setup, pass_phase: PassPhase, time_s: Floats) -> Term:
    """With no phase to lean on, all rests on the carrier, which bends far less than it drifts."""
    shapes = polynomial_basis(time_s, 3, pass_phase.time_s)[:, 1:] * [3, 1, 0.5]
    return OscillatorWander(1e-6 * setup.emitter_hz * shapes.T, CARRIER_WANDERS[-1])


def satellite_terms(setup: Setup, pass_phase: PassPhase, time_s: Floats) -> list[Term]:
    """Every effect on a satellite's phase and frequency. A new one is a line here."""
    baselines_m, wavelength_m = setup.baselines_enu_m, setup.emitter_wavelength_m
    return [
        Baselines(baselines_m, wavelength_m),
        LightTime(),
        InstrumentalPhase(len(baselines_m), HELD),
        Carrier(setup.carrier_sigma or 0.0),
        Ionosphere(baselines_m, wavelength_m),
        *([Doppler(setup.emitter_hz, time_s - pass_phase.peak_s)] if pass_phase.spectrum else []),
        *([] if pass_phase.turns else [_wander(setup, pass_phase, time_s)]),
    ]


def carrier_choices(setup: Setup, pass_phase: PassPhase) -> dict[float, float]:
    """The carrier's σ, widest first, with its chance: it lies anywhere in the band, or the receiver was tuned to it."""
    anywhere = max(setup.carrier_sigma or 0.0, HELD)
    return {anywhere: 1.0} if pass_phase.spectrum or anywhere == HELD else {anywhere: 1 - TUNED, HELD: TUNED}


def observations(measured: Measurements) -> list[Observed]:
    """In the order of `Measurements.every_series`."""

    def log_amplitude(seen: Prediction) -> Floats:
        return np.log(seen.amplitude() ** 2 + measured.amplitude_floor**2) / 2

    quantities: list[Callable[[Prediction], Floats]] = [
        *(partial(Prediction.phase_rad, baseline=b) for b in range(len(measured.phases))),
        *[log_amplitude] * (measured.amplitude is not None),
        *[Prediction.frequency_shift_hz] * (measured.frequency is not None),
    ]
    return [Observed(one, s.index, s.values, s.white) for one, s in zip(quantities, measured.every_series, strict=True)]


def _with_multipath(series: Series, direction: Vectors) -> Series:
    """Reflections put a pattern on the sky, which an antenna with no dish sees: a Gaussian process in direction."""
    apart = 2 - 2 * direction[series.index] @ direction[series.index].T
    shapes, typical = series.shapes.copy(), series.typical_variances.copy()
    # They take the places of the slowest scintillation, and of the dish's pattern.
    for place, ripple in zip((BEAM_SHAPE - 1, BEAM_SHAPE), RIPPLES_PER_RAD, strict=True):
        shapes[place], typical[place] = np.exp(-apart * ripple**2 / 2), MULTIPATH_RAD**2 / 2
    return replace(series, shapes=shapes, typical_variances=typical)


def with_learnt_noise(
    measured: Measurements, problem: Problem, best: Fits, freedom: Floats, setup: Setup
) -> Measurements:
    """The noise estimated about one fit, whose parameters could have moved by `freedom`. A poor fit widens errors."""
    if setup.beam_fwhm_rad is None and measured.phases:
        direction = problem.model.predict(problem.values(best)).direction_enu[0]
        measured = replace(measured, phases=tuple(_with_multipath(one, direction) for one in measured.phases))
    pairs = zip(measured.every_series, problem.misfits(best), strict=False)
    series = [one.refitted(misfit[0], slopes[0] * freedom) for one, (misfit, slopes) in pairs]
    count = len(measured.phases)
    return replace(
        measured,
        phases=tuple(series[:count]),
        amplitude=measured.amplitude and series[count],
        frequency=measured.frequency and series[-1],
    )


def mixture(parameters: Floats, covariance: Floats, weights: Floats, tuned: Bools) -> tuple[int, Floats]:
    """The member that stands for several fits of one track, and a covariance about it whose 95% ellipse holds 95%.

    Fits with the carrier `tuned` make a narrow peak on the broad one of the others. The peak then holds the median
    unless it is the lighter, and the tails are the broad part's: of share p, it puts p·exp(−χ²/2) outside an ellipse.
    """
    weights = weights / weights.sum()
    broad = weights[~tuned].sum()
    best = int(np.argmax(weights * (tuned if broad < 0.5 else ~tuned)))
    if broad > OUTSIDE and tuned.any():
        needed = max(np.log(OUTSIDE / broad) / np.log(OUTSIDE), broad)
        weights = weights * np.where(tuned, (1 - needed) / max(1 - broad, 1e-12), needed / broad)
    change = parameters - parameters[best]
    return best, np.tensordot(weights, covariance + change[:, :, None] * change[:, None], 1)
