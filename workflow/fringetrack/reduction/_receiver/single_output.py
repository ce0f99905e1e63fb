"""A receiver with one real output, COS = A cos φ + zero. The calibrator's known fringe still gives its phase a sign."""

import numpy as np
from scipy.linalg import block_diag

from fringetrack.arrays import Complexes, Floats
from fringetrack.numerics.least_squares import solve_linear
from fringetrack.numerics.series import variance_inflation
from fringetrack.reduction._receiver.background import Layout, unit_fringe
from fringetrack.reduction._receiver.samples import Samples


def fit_real_background(
    layout: Layout, samples: Samples, baseline: int, weights: Floats, rate_scale: float = 1.0
) -> tuple[Floats, Complexes, complex, float]:
    """The zero level and the complex calibrator at every sample, the latter's gain, and the σ of its phase."""
    fringe, root = unit_fringe(layout, samples, baseline, rate_scale), np.sqrt(layout.binned(weights))
    data = layout.binned(samples.visibility[:, baseline].real, weights)
    seen = layout.binned(samples.gain * fringe, weights) * layout.envelope
    design = np.column_stack([layout.zero_basis, seen.real, -seen.imag])
    level = float(np.sqrt(np.sum((root * data) ** 2) / (np.sum(root**2) or 1))) or 1.0
    root = root / (root.max() or 1) / level
    prior = block_diag(layout.zero_prior / level, 0.3 / level * np.eye(2))
    for _ in range(2):
        rows = np.vstack([design * root[:, None], prior])
        solution, covariance = solve_linear(rows, np.r_[data * root, np.zeros(len(prior))])
        residual = ((data - design @ solution) * root)[root > 0]
        if len(residual):  # a recording with no noise is still taken to have six digits
            root = root / np.hypot(
                np.sqrt(np.mean(residual**2) * variance_inflation(residual)), 1e-6 * level * root.max()
            )
    gain = complex(*solution[-2:])
    across = np.array([-gain.imag, gain.real]) / (abs(gain) ** 2 + 1e-300)
    sigma_rad = float(np.sqrt(across @ covariance[-2:, -2:] @ across)) if layout.in_beam.any() else np.inf
    return (
        layout.sampled(layout.zero_basis @ solution[:-2]),
        gain * layout.sampled(layout.envelope) * fringe,
        gain,
        sigma_rad,
    )
