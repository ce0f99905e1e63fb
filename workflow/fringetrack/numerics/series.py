"""Small tools for sampled series."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import grey_closing

from fringetrack.arrays import Bools, Floats, Ints

MAD_TO_SIGMA = 1.4826


def robust_sigma(values: Floats) -> float:
    """Standard deviation about zero, from the median; for complex values, that of each part."""
    if np.iscomplexobj(values):
        return float(np.median(np.abs(values)) / np.sqrt(np.log(4)))
    return float(MAD_TO_SIGMA * np.median(np.abs(values)))


def running_median(values: Floats, half_width: int) -> Floats:
    padded = np.pad(values, half_width, mode="reflect" if len(values) > half_width else "edge")
    return np.median(sliding_window_view(padded, 2 * half_width + 1), axis=1)


def running_mean(values: Floats, half_width: int) -> Floats:
    """Mean over a window that shortens at the ends."""
    sums, index = np.r_[0, np.cumsum(values)], np.arange(len(values))
    low, high = np.maximum(index - half_width, 0), np.minimum(index + half_width + 1, len(values))
    return (sums[high] - sums[low]) / (high - low)


def _bridged(level: Floats, samples: int) -> Floats:
    """With the dips filled that are shorter than `samples`. Nothing lies beyond its ends, so its flanks stay low."""
    return grey_closing(np.pad(level, samples), max(samples, 1))[samples : samples + len(level)]


def runs(mask: Bools) -> list[tuple[int, int]]:
    """(first, one past the last) of each unbroken run of True."""
    edges = np.flatnonzero(np.diff(np.r_[False, mask, False]))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _top(level: Floats, share: float) -> slice:
    """The unbroken run about the peak that has this share of it."""
    return next(slice(*run) for run in runs(level >= share * level.max()) if run[0] <= level.argmax() < run[1])


def group_means(group: Ints, values: Floats, weights: Floats | None = None) -> Floats:
    """Means along the first axis over runs of equal `group`; zero where a run has no weight."""
    starts = np.flatnonzero(np.r_[True, np.diff(group) != 0])
    weights = np.ones(len(group)) if weights is None else weights.astype(float)
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    totals = np.add.reduceat(weights, starts)
    return np.add.reduceat(values * weights, starts) / np.where(totals > 0, totals, 1)


def hat_basis(time_s: Floats, knots_s: Floats) -> Floats:
    """Columns that interpolate in straight lines between the knots, shape (samples, knots)."""
    return np.stack([np.interp(time_s, knots_s, row) for row in np.eye(len(knots_s))], axis=1)


def polynomial_basis(time_s: Floats, degree: int, span_s: Floats | None = None) -> Floats:
    """Legendre polynomials over the samples' own span, or that of `span_s`, shape (samples, degree + 1)."""
    first_s, last_s = (time_s if span_s is None else span_s)[[0, -1]]
    return np.polynomial.legendre.legvander((time_s - (first_s + last_s) / 2) / ((last_s - first_s) / 2 or 1.0), degree)


def variance_inflation(residuals: Floats) -> float:
    """How many times correlation raises the variance of a mean: autocorrelations summed while positive."""
    power = float(np.vdot(residuals, residuals).real)
    total = 1.0
    for lag in range(1, min(len(residuals) // 4, 200) + 1):
        correlation = float(np.vdot(residuals[:-lag], residuals[lag:]).real) / power if power else 0.0
        if correlation <= 0:
            break
        total += 2 * correlation
    return total
