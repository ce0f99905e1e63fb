"""A Doppler curve as a pass with no baselines: from one antenna, or of a satellite that is seldom heard."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fringetrack._radio.spectrum import Emission, Spectrum, at_rows
from fringetrack.arrays import Floats, Ints
from fringetrack.numerics.series import robust_sigma, running_median

FEWEST_POINTS, OUTLIER_SIGMA = 5, 6.0
# Longer than any silence within a low pass, and shorter than a revolution.
LONGEST_SILENCE_S = 1200.0
# A point's error is no less than this share of the carrier: the rounding of the coarsest table.
LEAST_SIGMA = 3e-9
# A line in a waterfall that leaves a straight track's curve by this share of its spread is a local oscillator.
WANDERING = 0.2


def straight_pass(time_s: Floats, shift_hz: Floats) -> tuple[float, Floats]:
    """The time t₀ of closest approach, and a straight track's curve: f₀ − A·x/√(1 + x²) with x = (t − t₀)/T."""
    span_s, every = np.ptp(time_s), len(time_s) // 200 + 1
    closest_s, scale_s = (
        one.ravel()
        for one in np.meshgrid(time_s[0] + span_s * np.linspace(-0.5, 1.5, 81), span_s * np.geomspace(0.03, 4, 16))
    )

    def design(at_s: Floats, chosen: Ints | slice) -> Floats:
        x = (at_s - closest_s[chosen, None]) / scale_s[chosen, None]
        return np.stack([1 + 0 * x, x / np.hypot(1, x)], -1)

    rows, values = design(time_s[::every], slice(None)), shift_hz[::every]
    terms = np.linalg.solve(rows.swapaxes(1, 2) @ rows + 1e-12 * np.eye(2), rows.swapaxes(1, 2) @ values[:, None])
    best = np.abs((rows @ terms)[..., 0] - values).sum(1).argmin(keepdims=True)
    return float(closest_s[best[0]]), (design(time_s, best) @ terms[best])[0, :, 0]


def curves_of(emission: Emission) -> Iterator[tuple[Floats, Spectrum, float]]:
    """For each pass in it: the times, the spectrum with errors and no wild points, and the closest approach."""
    heard = np.flatnonzero(np.isfinite(emission.spectrum.shift_hz))
    for rows in np.split(heard, np.flatnonzero(np.diff(emission.time_s[heard]) > LONGEST_SILENCE_S) + 1):
        if len(rows) < FEWEST_POINTS:
            continue
        time_s, spectrum = emission.time_s[rows], at_rows(emission.spectrum, rows)
        closest_s, model_hz = straight_pass(time_s, spectrum.shift_hz)
        left_hz = spectrum.shift_hz - model_hz
        if spectrum.sigma_hz.all() and robust_sigma(left_hz) > max(
            WANDERING * spectrum.shift_hz.std(), 3 * np.median(spectrum.sigma_hz)
        ):
            continue
        # Against its neighbours, so that neither the model's misfit nor the oscillator's wander counts.
        scatter_hz = max(robust_sigma(np.diff(left_hz, 2)) / np.sqrt(6), LEAST_SIGMA * spectrum.nominal_hz)
        sigma_hz = spectrum.sigma_hz if spectrum.sigma_hz.all() else np.full(len(rows), scatter_hz)
        tame = np.abs(left_hz - running_median(left_hz, 4)) < OUTLIER_SIGMA * np.maximum(sigma_hz, scatter_hz)
        tame |= len(rows) < 4 * FEWEST_POINTS
        middle_hz = float(np.interp(closest_s, time_s, model_hz))
        spectrum = replace(
            spectrum,
            nominal_hz=spectrum.nominal_hz + middle_hz,
            shift_hz=spectrum.shift_hz - middle_hz,
            sigma_hz=sigma_hz,
        )
        yield time_s[tame], at_rows(spectrum, tame), float(np.clip(closest_s, time_s[0], time_s[-1]))
