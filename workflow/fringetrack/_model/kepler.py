"""Two-body motion from a starting state (Battin, Mathematics and Methods of Astrodynamics, §4.3).

Lengths are in units of the starting radius and speeds in units of the circular speed there: `tau` is
the time, `radial` the starting radial speed, and `alpha` the inverse of the semi-major axis.
"""

import numpy as np

from fringetrack._model.dual import Quantity, chain, value_of
from fringetrack.errors import ConvergenceError

SOLVED_RAD = 1e-11
# Halving a bracket of 4 rad reaches the tolerance in 39 steps, and Newton's steps do better.
MOST_STEPS = 60


def anomaly_change_rad(tau: Quantity, radial: Quantity, alpha: Quantity) -> Quantity:
    """ΔE from Kepler's equation, ΔM = ΔE − e cos E₀ sin ΔE + e sin E₀ (1 − cos ΔE). NaN for an open orbit.

    Newton's method is kept inside the bracket |ΔE − ΔM| ≤ 2e, so it converges at any eccentricity.
    """
    root = np.sqrt(alpha)
    given = tau * (alpha * root), 1 - alpha, radial * root
    mean_rad, e_cos, e_sin = map(value_of, given)
    reach_rad = 2 * np.hypot(e_cos, e_sin) + SOLVED_RAD
    low, high = mean_rad - reach_rad, mean_rad + reach_rad
    change = np.clip(mean_rad / (1 - e_cos), low, high)
    for _ in range(MOST_STEPS):
        sin, cos = np.sin(change), np.cos(change)
        slope, miss = 1 - e_cos * cos + e_sin * sin, change - e_cos * sin + e_sin * (1 - cos) - mean_rad
        if not (np.abs(miss) > SOLVED_RAD * (1 + np.abs(mean_rad))).any():
            return chain(change, *zip((1 / slope, sin / slope, (cos - 1) / slope), given, strict=True))
        low, high = np.where(miss < 0, change, low), np.where(miss > 0, change, high)
        newton = change - miss / slope
        change = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
    raise ConvergenceError("Kepler's equation did not converge")


def position_coefficients(change_rad: Quantity, tau: Quantity, alpha: Quantity) -> tuple[Quantity, Quantity]:
    """Lagrange's f and g of r = f·r₀ + g·v₀:  f = 1 − (1 − cos ΔE)/α,  g = τ − (ΔE − sin ΔE)/α^(3/2)."""
    return 1 - (1 - np.cos(change_rad)) / alpha, tau - (change_rad - np.sin(change_rad)) / alpha**1.5


def velocity_coefficients(change_rad: Quantity, radial: Quantity, alpha: Quantity) -> tuple[Quantity, Quantity]:
    """Their rates, of v = ḟ·r₀ + ġ·v₀:  ḟ = −sin ΔE/(r √α),  ġ = 1 − (1 − cos ΔE)/(r α)."""
    sine, versine = np.sin(change_rad) / np.sqrt(alpha), (1 - np.cos(change_rad)) / alpha
    radius = 1 + (1 - alpha) * versine + radial * sine
    return -sine / radius, 1 - versine / radius
